"""Beta and Dirichlet draws as ratios of Gamma draws.

torch's own gradient of a Beta draw is a fitted approximation, and is far enough out for Beta(1.5, 25000) to move SVI's
optimum by a whole sd. Its gradient of a Gamma draw is accurate everywhere.
"""

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

_LIMITS = torch.finfo(torch.float64)


class RatioBeta(dist.Beta):  # type: ignore[misc]
    def rsample(self, sample_shape: tuple[int, ...] = ()) -> Any:
        return _shares(self._dirichlet.concentration, sample_shape)[..., 0]


class RatioDirichlet(dist.Dirichlet):  # type: ignore[misc]
    def rsample(self, sample_shape: tuple[int, ...] = ()) -> Any:
        return _shares(self.concentration, sample_shape)


def _shares(concentration: Tensor, sample_shape: tuple[int, ...]) -> Tensor:
    gammas = torch._standard_gamma(concentration.expand(*sample_shape, *concentration.shape))
    return (gammas / gammas.sum(-1, keepdim=True)).clamp(_LIMITS.tiny, 1 - _LIMITS.eps / 2)
