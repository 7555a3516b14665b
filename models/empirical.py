"""Posteriors that belong to no family: known by their draws, or by a table of their quantiles."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from seqvi.io.arrays import Array
from seqvi.models.distributions import Distribution

QUANTILE_SCORES = np.array([-4, -3, -2.4, -1.959963984540054, -1.3, -0.65, 0, 0.65, 1.3, 1.959963984540054, 2.4, 3, 4])
"""The normal scores at which `Tabulated` holds quantiles. They include the ends of the 95% interval."""


@dataclass(frozen=True, eq=False, repr=False)
class Draws(Distribution):
    """Draws along the last axis. They are handed out in order, so sites drawn together stay together."""

    values: Array

    @property
    def mean(self) -> Array:
        return np.asarray(self.values.mean(-1))

    @property
    def sd(self) -> Array:
        return np.asarray(self.values.std(-1))

    def quantile(self, level: float) -> Array:
        return np.asarray(np.quantile(self.values, level, axis=-1))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return np.moveaxis(self.values[..., np.arange(count) * self.values.shape[-1] // count], -1, 0)


@dataclass(frozen=True, eq=False, repr=False)
class Tabulated(Distribution):
    """A distribution on (0, 1): its two moments, and its logit at each of QUANTILE_SCORES along a last axis."""

    expectation: Array
    deviation: Array
    logits: Array
    support = "unit interval"

    @property
    def mean(self) -> Array:
        return self.expectation

    @property
    def sd(self) -> Array:
        return self.deviation

    def quantile(self, level: float) -> Array:
        return np.asarray(self._at_scores(np.full((1, *self.expectation.shape), special.ndtri(level)))[0])

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self._at_scores(rng.standard_normal((count, *self.expectation.shape)))

    def _at_scores(self, scores: Array) -> Array:
        """Logits are close to linear in the normal score, so they are interpolated on that scale."""
        left = np.clip(np.searchsorted(QUANTILE_SCORES, scores) - 1, 0, len(QUANTILE_SCORES) - 2)
        share = (scores - QUANTILE_SCORES[left]) / np.diff(QUANTILE_SCORES)[left]
        low, high = (np.take_along_axis(self.logits[None], (left + step)[..., None], -1)[..., 0] for step in (0, 1))
        return np.asarray(special.expit(low + share * (high - low)))
