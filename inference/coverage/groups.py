"""Bins of one segment with nearly the same value, merged so that the search for an optimum is quick.

Bins of a group share one assignment factor. That only narrows the family, so the ELBO of the groups is still a lower
bound for the bins, and a close one.
"""

from dataclasses import dataclass

import numpy as np

from seqvi.io.arrays import Array
from seqvi.models.coverage.data import Bins

_FINEST, _COARSEST = 128, 8  # cells in one sd of the noise
_AFFORDABLE = 6000  # groups
_CELL_BITS = 40


@dataclass(frozen=True)
class Groups:
    """In order of segment, then of value. `sizes` counts the bins of each segment."""

    values: Array
    segment: Array
    weight: Array
    variance: Array
    sizes: Array

    def per_segment(self, terms: Array) -> Array:
        return np.bincount(self.segment, terms, len(self.sizes))


def cells_of(values: Array, centre: float, width: float) -> Array:
    """Cell numbers that are not negative and fit in `_CELL_BITS`."""
    half = 2 ** (_CELL_BITS - 1)
    return np.asarray(np.rint(np.clip((values - centre) / width, 1 - half, half - 1)).astype(np.int64) + half)


def groups_of(data: Bins) -> Groups:
    """Cells are as fine as is affordable, since a component may be much narrower than its segment's spread."""
    cells = cells_of(data.values, data.scale.centre, data.scale.noise / _FINEST)
    keys, group = np.unique((data.segment.astype(np.int64) << _CELL_BITS) + cells, return_inverse=True)
    for halvings in range(1, (_FINEST // _COARSEST).bit_length()):
        if len(keys) > _AFFORDABLE:
            keys, merged = np.unique(keys >> halvings << halvings, return_inverse=True)
            group = merged[group]
    weight = np.bincount(group).astype(np.float64)
    means = np.bincount(group, data.values) / weight
    variance = np.bincount(group, (data.values - means[group]) ** 2) / weight
    return Groups(means, (keys >> _CELL_BITS).astype(np.int32), weight, variance, data.sizes)
