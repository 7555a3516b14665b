"""The exact posterior of each site's rate: theta is integrated out in closed form, and mu by quadrature."""

from collections.abc import Callable

import numpy as np
from scipy import special

from seqvi.inference.model import Unsupported
from seqvi.inference.problem import Problem, Settings, Solution
from seqvi.inference.quadrature import NODES, Grid, posterior_by_quadrature
from seqvi.inference.rare_variant.likelihood import Cells, flat
from seqvi.io.arrays import Array
from seqvi.models.distributions import Beta, Delta
from seqvi.models.empirical import Tabulated
from seqvi.models.priors import Prior


def solve(problem: Problem, settings: Settings) -> Solution:
    data, priors = problem.data, problem.priors
    if not isinstance(priors.precision, Delta):
        raise Unsupported("exact needs a fixed precision, such as precision=Delta(10000); use svi or nuts")
    cells = Cells.of(data, priors.precision.value)
    reads, others = cells.effective_counts()
    conjugate = isinstance(priors.mu, Beta)
    like = Beta(flat(data, priors.mu.a), flat(data, priors.mu.b)) if conjugate else Beta(np.full(len(reads), 0.5), 1.0)
    log_prior = _log_density(priors.mu) if not conjugate else None

    def log_joint(grid: Grid, rows: Array) -> Array:
        a, b = like.a[rows], like.b[rows]
        prior = log_prior(grid) if log_prior else grid.log_kernel(a, b) - special.betaln(a, b)[:, None]
        return np.asarray(prior + cells[rows].log_likelihood(grid))

    guess = Beta(like.a + reads, like.b + others)
    rates, log_evidence = posterior_by_quadrature(log_joint, guess, NODES if conjugate else 4 * NODES)
    shape = data.depth.shape[1:]
    mu = Tabulated(rates.mean.reshape(shape), rates.sd.reshape(shape), rates.logits.reshape(*shape, -1))
    return Solution({"mu": mu}, float(log_evidence.sum()))


def _log_density(prior: Prior) -> Callable[[Grid], Array]:
    import torch

    from seqvi.models.pyro_priors import to_pyro
    from seqvi.models.runtime import isolated

    if hasattr(prior, "__name__"):
        raise Unsupported("exact cannot integrate over hyperpriors; use svi or nuts")
    distribution = to_pyro(prior)
    ends = torch.tensor([1e-300, 1 - 1e-16], dtype=torch.float64)
    if distribution.batch_shape.numel() > 1 or not distribution.support.check(ends).all():
        raise Unsupported("exact needs one prior for mu that covers all of (0, 1); use svi or nuts")

    def log_density(grid: Grid) -> Array:
        with isolated(0):
            return np.asarray(distribution.log_prob(torch.tensor(grid.x).clamp(*ends)).numpy())

    return log_density
