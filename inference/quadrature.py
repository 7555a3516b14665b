"""Quadrature over the whole unit interval, for many one-dimensional integrals at once.

Nodes are evenly spaced in t, with logit x = centre + scale sinh t. They are dense where a Beta has its bulk and reach
as far as its tails, however small its concentrations, and the trapezoid rule converges exponentially on them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from seqvi.io.arrays import Array
from seqvi.models.distributions import Beta
from seqvi.models.empirical import QUANTILE_SCORES, Tabulated

NODES = 41
_MAX_ADAPTATIONS = 12


@dataclass(frozen=True)
class Grid:
    """Nodes along a last axis. `log_widths` are their weights for an integral over x."""

    logits: Array
    log_spacing: Array  # the weights for an integral over logit x

    @cached_property
    def log_x(self) -> Array:
        return np.asarray(special.log_expit(self.logits))

    @cached_property
    def log_complement(self) -> Array:
        return np.asarray(special.log_expit(-self.logits))

    @cached_property
    def x(self) -> Array:
        return np.asarray(np.exp(self.log_x))

    @property
    def log_widths(self) -> Array:
        return np.asarray(self.log_spacing + self.log_x + self.log_complement)

    def log_kernel(self, a: Array, b: Array) -> Array:
        """ln of x^(a - 1) (1 - x)^(b - 1), for parameters without the node axis."""
        return np.asarray((a[..., None] - 1) * self.log_x + (b[..., None] - 1) * self.log_complement)

    def weights(self, q: Beta) -> Array:
        """Normalised weights for expectations under `q`."""
        return special.softmax(self.log_kernel(q.a, q.b) + self.log_widths, axis=-1)


def grid_for(like: Beta, nodes: int = NODES, tails: Beta | None = None) -> Grid:
    """A grid for densities shaped roughly as `like`, reaching as far as the tails of `tails` if that is given."""
    ends = like if tails is None else tails
    a, b = like.a[..., None], like.b[..., None]
    width = np.sqrt(1 / (a + 1) + 1 / (b + 1))
    low, high = (np.arcsinh(4.5 + 15 / (count[..., None] * width)) for count in (ends.a, ends.b))
    step = (low + high) / (nodes - 1)
    t = step * np.arange(nodes) - low
    return Grid(np.log((a + 0.5) / (b + 0.5)) + 2 * width * np.sinh(t), np.log(2 * width * step * np.cosh(t)))


def posterior_by_quadrature(
    log_joint: Callable[[Grid, Array], Array], guess: Beta, nodes: int = NODES
) -> tuple[Tabulated, Array]:
    """Posteriors on (0, 1) and their log evidences, for a flat batch of problems.

    `log_joint(grid, rows)` gives the log density in x at the nodes of the problems numbered `rows`. Where `guess`
    proves to be a poor likeness, the grid is moved and that problem is done again.
    """
    a, b = guess.a.copy(), guess.b.copy()
    mean, sd, log_evidence = (np.empty(len(a)) for _ in range(3))
    logits = np.empty((len(a), len(QUANTILE_SCORES)))
    rows = np.arange(len(a))
    for _ in range(_MAX_ADAPTATIONS):
        like = Beta(a[rows], b[rows])
        grid = grid_for(like, nodes)
        log_mass = log_joint(grid, rows) + grid.log_widths
        peak = log_mass.max(-1, keepdims=True)
        mass = np.exp(log_mass - peak)
        total = mass.sum(-1, keepdims=True)
        mass /= total
        log_evidence[rows] = (peak + np.log(total))[:, 0]
        mean[rows] = (mass * grid.x).sum(-1)
        sd[rows] = np.sqrt((mass * (grid.x - mean[rows, None]) ** 2).sum(-1))
        logits[rows] = quantiles_on_grid(grid.logits, mass, QUANTILE_SCORES)

        poor, better = refitted(like, mean[rows], sd[rows])
        a[rows], b[rows], rows = better.a, better.b, rows[poor]
        if not len(rows):
            break
    return Tabulated(mean, sd, logits), log_evidence


def refitted(like: Beta, mean: Array, sd: Array) -> tuple[Array, Beta]:
    """Where the grid for `like` was a poor one for the moments that it found, and the Beta to try next."""
    shift = abs(mean - like.mean)
    poor = (shift > 1.5 * sd) | (sd < 0.5 * like.sd) | (sd > 1.5 * like.sd)
    # A peak that falls between nodes has no measurable width, so the grid narrows by steps.
    spread = np.maximum(sd, 0.2 * np.maximum(like.sd, shift))
    centre = np.clip(mean, 1e-15, 1 - 1e-15)
    concentration = np.maximum(centre * (1 - centre) / spread**2 - 1, 0.1)
    return poor, Beta(np.maximum(centre * concentration, 1e-4), np.maximum((1 - centre) * concentration, 1e-4))


def quantiles_on_grid(nodes: Array, mass: Array, scores: Array) -> Array:
    """The quantiles at normal `scores` of trapezoid masses that sum to 1: [row, node] to [row, score]."""
    # The Euler-Maclaurin term makes the running integral fourth-order accurate.
    below = mass.cumsum(-1) - mass / 2 - np.gradient(mass, axis=-1) / 12
    reached = np.maximum.accumulate(special.ndtri(np.clip(below, 1e-12, 1 - 1e-12)), axis=-1)
    left = np.clip((reached[:, None, :] < scores[:, None]).sum(-1) - 1, 0, nodes.shape[-1] - 2)
    z0, z1, x0, x1 = (np.take_along_axis(values, left + step, -1) for values in (reached, nodes) for step in (0, 1))
    return np.asarray(x0 + (x1 - x0) * np.clip((scores - z0) / np.maximum(z1 - z0, 1e-12), 0, 1))
