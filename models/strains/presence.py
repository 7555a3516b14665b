"""Walks as the output files hold them."""

from dataclasses import dataclass

import numpy as np

from seqvi.io.arrays import Array
from seqvi.models.distributions import Distribution


@dataclass(frozen=True, eq=False, repr=False)
class Presence(Distribution):
    """The probability that each strain passes each unitig. Draws are of these marginals, so they are not walks."""

    probability: Array
    support = "presence"
    discrete = True

    @property
    def mean(self) -> Array:
        return self.probability

    @property
    def sd(self) -> Array:
        return np.asarray(np.sqrt(self.probability * (1 - self.probability)))

    def quantile(self, level: float) -> Array:
        return (self.probability > 1 - level).astype(np.float64)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return np.asarray(rng.random((count, *self.probability.shape)) < self.probability, dtype=np.int8)
