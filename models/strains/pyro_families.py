"""The truncated Normal and the distribution over walks, as Pyro distributions."""

import math
from typing import Any, ClassVar

import numpy as np
import pyro.distributions as dist
import torch
from torch import Size, Tensor
from torch.distributions import constraints

from seqvi.io.graphs.lattice import Lattice
from seqvi.models.strains.truncated import excess_at, hazard
from seqvi.models.strains.walks import Walk, follow_best


class PyroTruncatedNormal(dist.TorchDistribution):  # type: ignore[misc]
    """A Normal cut off below zero."""

    arg_constraints: ClassVar[dict[str, Any]] = {"loc": constraints.real, "scale": constraints.positive}
    support = constraints.positive
    has_rsample = True

    def __init__(self, loc: Tensor, scale: Tensor, batch_shape: Size | None = None) -> None:
        self.loc, self.scale = torch.broadcast_tensors(loc, scale)
        super().__init__(self.loc.shape if batch_shape is None else batch_shape, validate_args=False)

    def expand(self, batch_shape: Size, _instance: Any = None) -> "PyroTruncatedNormal":
        return PyroTruncatedNormal(self.loc, self.scale, Size(batch_shape))

    def rsample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        """By inversion. Holding the survival probability fixed, d excess / d a = hazard(a) / hazard(a + excess) - 1."""
        cut = -self.loc / self.scale
        fixed = cut.detach().numpy()
        log_survival = -torch.empty(self.shape(sample_shape), dtype=torch.float64).exponential_()
        excess = excess_at(fixed, log_survival.numpy())
        slope = hazard(fixed) / np.maximum(hazard(fixed + excess), 1e-300) - 1
        return self.scale * (torch.as_tensor(excess) + torch.as_tensor(slope) * (cut - cut.detach()))

    def log_prob(self, value: Tensor) -> Tensor:
        cut, excess = -self.loc / self.scale, value / self.scale
        # Above 0, the density's exp(-a^2 / 2) is cancelled against the normaliser's by hand.
        below, above = torch.where(cut > 0, 0.0, cut), torch.where(cut > 0, cut, 0.0)
        log_mass = torch.special.log_ndtr(-below) + torch.special.erfcx(above / math.sqrt(2)).log()
        log_norm = log_mass + self.scale.log() + 0.5 * math.log(2 * math.pi)
        return torch.as_tensor(-((excess + below) ** 2) / 2 - above * excess - log_norm)


class PyroWalk(dist.TorchDistribution):  # type: ignore[misc]
    """A path through `lattice` that leaves each state by a softmax of its edges' `logits`, given as [..., edge].

    A value is 1 on the edges taken and 0 elsewhere.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.independent(constraints.boolean, 1)

    def __init__(self, lattice: Lattice, logits: Tensor, batch_shape: Size | None = None) -> None:
        self.lattice, self.logits = lattice, logits
        batch_shape = logits.shape[:-1] if batch_shape is None else batch_shape
        super().__init__(batch_shape, logits.shape[-1:], validate_args=False)

    def expand(self, batch_shape: Size, _instance: Any = None) -> "PyroWalk":
        return PyroWalk(self.lattice, self.logits, Size(batch_shape))

    @property
    def log_steps(self) -> Tensor:
        """ln P(edge | its tail)."""
        tail = torch.from_numpy(self.lattice.tail).expand_as(self.logits)
        per_state = self.logits.new_zeros(*self.logits.shape[:-1], len(self.lattice.node))
        peak = per_state.scatter_reduce(-1, tail, self.logits.detach(), "amax", include_self=False)
        shifted = self.logits - peak.gather(-1, tail)
        return shifted - per_state.scatter_add(-1, tail, shifted.exp()).gather(-1, tail).log()

    @property
    def mean(self) -> Tensor:
        """Each edge's marginal probability."""
        rows = self.log_steps.detach().reshape(-1, *self.event_shape).numpy()
        flow = np.array([Walk(self.lattice, row).flow for row in rows])
        return torch.from_numpy(flow).reshape(self.logits.shape).expand(self.shape())

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        gumbel = -torch.empty(self.shape(sample_shape), dtype=torch.float64).exponential_().log()
        return torch.from_numpy(follow_best(self.lattice, (self.logits.detach() + gumbel).numpy()))

    def log_prob(self, value: Tensor) -> Tensor:
        return (value * self.log_steps).sum(-1)


def visits_of(lattice: Lattice, path: Tensor) -> Tensor:
    """phi: how often a path, as [..., edge], passes each unitig."""
    counts = path.new_zeros(*path.shape[:-1], lattice.unitigs + 1)
    return counts.index_add(-1, torch.from_numpy(lattice.unitig[lattice.head]), path)[..., :-1]
