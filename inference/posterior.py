"""The result of every method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from seqvi.inference.model import Factors, Layout
from seqvi.inference.problem import Problem, Solution
from seqvi.io.arrays import Array
from seqvi.models.distributions import Categorical, Distribution

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, eq=False)
class Marginal:
    """One site's posterior. `dims` names and labels its axes; summaries are NaN where the site has no value."""

    distribution: Distribution
    dims: Mapping[str, Array]
    present: Array

    @property
    def mean(self) -> Array:
        return self._masked(self.distribution.mean)

    @property
    def sd(self) -> Array:
        return self._masked(self.distribution.sd)

    def quantile(self, level: float) -> Array:
        return self._masked(self.distribution.quantile(level))

    def interval(self, mass: float = 0.95) -> tuple[Array, Array]:
        """The central credible interval."""
        return self.quantile((1 - mass) / 2), self.quantile((1 + mass) / 2)

    def draws(self, count: int, seed: int | np.random.Generator = 0) -> Array:
        """Draws along a new first axis. A categorical site's draws are indices into its last axis."""
        values = self.distribution.sample(np.random.default_rng(seed), count)
        if isinstance(self.distribution, Categorical):
            return np.where(self.present.any(-1), values.argmax(-1), -1)
        return self._masked(values)

    def labels(self, chosen: Array | None = None) -> list[str]:
        """A label for each chosen element, in C order: its axes' labels joined by ``|``."""
        if not self.dims:
            return [""]
        indices = np.nonzero(self.present if chosen is None else chosen)
        columns = [map(str, labels[index].tolist()) for labels, index in zip(self.dims.values(), indices, strict=True)]
        return list(map("|".join, zip(*columns, strict=True)))

    def _masked(self, values: Array) -> Array:
        return values if self.present.all() else np.where(self.present, values, np.nan)


@dataclass(frozen=True, eq=False)
class Posterior:
    """Marginals by site name, as in ``posterior["mu"].mean``, and how the fit went.

    `elbo` is the log evidence for `exact`, the maximised objective for `em`, and None for `nuts`. `factors` holds the
    plain distribution of every latent site, including local ones that are not reported or stored.
    """

    model: str
    method: str
    sites: Mapping[str, Marginal] = field(repr=False)
    elbo: float | None
    trace: Sequence[float] = field(repr=False)
    iterations: int
    converged: bool
    seconds: float
    priors: Mapping[str, str]
    diagnostics: Mapping[str, Any]
    factors: Factors = field(default_factory=dict, repr=False)

    def __getitem__(self, site: str) -> Marginal:
        return self.sites[site]

    def to_datatree(self, draws: int = 1000, seed: int = 0) -> "xarray.DataTree":
        """Draws in ArviZ's layout. NUTS gives its own chains."""
        from seqvi.inference.storage import to_datatree

        return to_datatree(self, draws, seed)

    def summary(self) -> dict[str, Any]:
        figures = {name: getattr(self, name) for name in ("elbo", "iterations", "converged", "seconds")}
        return {**figures, **self.diagnostics}

    def latent_sites(self) -> list[str]:
        """The reported sites, less those that are only derived from the others."""
        return [name for name in self.sites if name in self.factors or not self.factors]

    def is_of(self, problem: Problem) -> bool:
        """Whether its sites have the problem's labels, in the same order."""
        pairs = ((site.dims, problem.layout[name].dims) for name, site in self.sites.items() if name in problem.layout)
        return all(np.array_equal(labels, dims[dim]) for own, dims in pairs for dim, labels in own.items())

    def reported(self) -> "Posterior":
        """Without the factors, and so smaller to send between processes."""
        return replace(self, factors={})


def posterior_of(problem: Problem, method: str, solution: Solution) -> Posterior:
    derive, sites = problem.model.derived, {}
    derived = derive(problem.data, problem.priors, solution.factors) if derive else {}
    for name, factor in {**solution.factors, **derived}.items():
        layout = problem.layout.get(name)
        if layout is None or layout.reported:
            sites[name] = marginal_of(name, factor.reported(), layout)
    return Posterior(
        problem.model.name,
        method,
        sites,
        None if solution.elbo is None else float(solution.elbo),
        [float(value) for value in solution.trace],
        int(solution.iterations),
        bool(solution.converged),
        solution.seconds or 0.0,
        problem.described_priors(),
        solution.diagnostics,
        solution.factors,
    )


def marginal_of(name: str, distribution: Distribution, layout: Layout | None) -> Marginal:
    shape = distribution.mean.shape
    layout = layout or Layout({f"{name}_dim_{axis}": range(size) for axis, size in enumerate(shape)})
    dims = {dim: np.asarray(labels) for dim, labels in layout.dims.items()}
    if set(spare := shape[len(dims) :]) == {1}:  # left by the plates that a site stands outside
        distribution, shape = distribution[(slice(None),) * len(dims) + (0,) * len(spare)], shape[: len(dims)]
    if tuple(map(len, dims.values())) != shape:
        raise ValueError(f"site {name} has shape {shape}, but its layout has {tuple(map(len, dims.values()))}")
    return Marginal(distribution, dims, np.broadcast_to(True if layout.present is None else layout.present, shape))
