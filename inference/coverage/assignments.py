"""The factor of the bins' assignments, and its sufficient statistics, which are all that the other factors need."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from seqvi.inference.coverage.groups import Groups
from seqvi.io.arrays import Array
from seqvi.models.coverage.data import Bins
from seqvi.models.distributions import Categorical

Points: TypeAlias = Bins | Groups
SIDES = ("common", "specific")
TINY = 1e-300  # stands for a count of 0 in a denominator
_NONE, _NO_ROWS = np.empty(0), np.empty((0, 0))


@dataclass(frozen=True)
class Moments:
    """For each component: its expected number of bins, their mean, and their summed squares about that mean."""

    count: Array
    mean: Array
    scatter: Array

    @property
    def sd(self) -> Array:
        return np.asarray(np.sqrt(self.scatter / np.maximum(self.count, TINY)))

    def __getitem__(self, index: Any) -> "Moments":
        return Moments(self.count[index], self.mean[index], self.scatter[index])

    def pooled(self) -> "Moments":
        """Over the first axis."""
        count = self.count.sum(0)
        mean = (self.count * self.mean).sum(0) / np.maximum(count, TINY)
        return Moments(count, mean, (self.scatter + self.count * (self.mean - mean) ** 2).sum(0))

    def where(self, chosen: Array, other: "Moments") -> "Moments":
        """These where `chosen`, and `other` elsewhere."""
        return Moments(*(np.where(chosen, getattr(self, name), getattr(other, name)) for name in vars(self)))


@dataclass(frozen=True)
class Tally:
    common: Moments  # [common]
    specific: Moments  # [segment, specific]
    common_bins: Array  # [segment]
    entropy: float

    def __getitem__(self, side: str) -> Moments:
        return self.common if side == "common" else self.specific


class Assignments(Categorical):
    """A Categorical with logits offset - precision (value - centre)^2 / 2, kept as those terms for each segment.

    A sweep needs only `tally`, so the array of [bin, component] is not built until someone asks for it.
    """

    points: Points
    terms: Array  # [segment, component, (offset, centre, precision)]
    tally: Tally
    log_normaliser: Array  # [segment], summed over its bins

    def __init__(self, points: Points, terms: Array, common: int) -> None:
        vars(self).update(points=points, terms=terms)
        sums, totals = self._run(slice(None))
        tally = _tally(sums, terms[..., 1], totals[:, 0].sum(), common)
        vars(self).update(tally=tally, log_normaliser=totals[:, 1])

    @cached_property
    def log_probs(self) -> Array:
        return self[:].log_probs

    def __getitem__(self, points: Any) -> Categorical:  # type: ignore[override]
        log_probs = np.empty((len(self.points.values[points]), self.terms.shape[1]))
        self._run(points, log_probs=log_probs)
        return Categorical(log_probs)

    def log_density(self) -> Array:
        """Each point's log normaliser."""
        log_density = np.empty(len(self.points.values))
        self._run(slice(None), log_density=log_density)
        return log_density

    def _run(self, chosen: Any, log_probs: Array = _NO_ROWS, log_density: Array = _NONE) -> tuple[Array, Array]:
        from seqvi.inference.coverage.kernel import assign  # Numba is slow to import

        points = self.points
        weight, variance = (
            (points.weight[chosen], points.variance[chosen]) if isinstance(points, Groups) else (_NONE, _NONE)
        )
        return assign(
            points.values[chosen], points.segment[chosen], weight, variance, self.terms, log_probs, log_density
        )


def terms_of(common: tuple[Array, Array, Array], specific: tuple[Array, Array, Array]) -> Array:
    """Each side's (offset, centre, precision), side by side. Both offsets are [segment, component]."""
    split = common[0].shape[1]
    terms = np.empty((len(common[0]), split + specific[0].shape[1], 3))
    for index in range(3):
        terms[:, :split, index], terms[:, split:, index] = common[index], specific[index]
    return terms


def terms_at(values: Mapping[str, Array]) -> Array:
    """The terms of ln p(y, z) itself, given a value for each other site."""

    def side_terms(side: str, share: Array) -> tuple[Array, Array, Array]:
        weight, precision = values.get(f"{side}_weight", 1.0), values[f"{side}_precision"]
        with np.errstate(divide="ignore"):
            offset = np.log(share[:, None] * weight) + np.log(precision / (2 * np.pi)) / 2
        return offset, values[f"{side}_mean"], precision

    return terms_of(side_terms("common", 1 - values["rho"]), side_terms("specific", values["rho"]))


def tally_of(points: Points, assignment: Categorical, common: int) -> Tally:
    """The statistics of any assignment factor, such as one that SVI found."""
    if isinstance(assignment, Assignments):
        return assignment.tally
    probs, segments = assignment.mean, len(points.sizes)

    def summed(terms: Array) -> Array:
        return np.stack([np.bincount(points.segment, column, segments) for column in (probs * terms).T], -1)

    centres = summed(points.values[:, None]) / np.maximum(summed(np.ones(1)), TINY)
    residuals = points.values[:, None] - centres[points.segment]
    sums = np.stack([summed(residuals**power) for power in range(3)], -1)
    return _tally(sums, centres, assignment.entropy().sum(), common)


def _tally(sums: Array, centres: Array, entropy: float, common: int) -> Tally:
    """From the sums of r, r (value - centre) and r (value - centre)^2, as [segment, component, 3]."""
    count = sums[..., 0]
    shift = sums[..., 1] / np.maximum(count, TINY)
    moments = Moments(count, centres + shift, np.maximum(sums[..., 2] - sums[..., 1] * shift, 0.0))
    return Tally(moments[:, :common].pooled(), moments[:, common:], count[:, :common].sum(1), float(entropy))
