"""The observations of every read-based model: how well each haplotype explains each read."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from seqvi.io.arrays import Array
from seqvi.io.errors import InputError
from seqvi.models.genotypes import MAX_HAPLOTYPES, check_ploidy, genotype_log_likelihood

LOG_RATIO_FLOOR = -600.0  # of a haplotype against a read's best; its exponential is still a normal float


@dataclass(frozen=True, init=False, eq=False)
class ReadLikelihoods:
    """Independent loci in padded arrays. Haplotype 0 is the reference.

    Args:
        log_likelihood: ln p(read | haplotype) as [locus, sample, read, haplotype]. Arrays of [locus, read, haplotype]
            or [read, haplotype] stand for one sample. NaN marks padding: a read that is NaN throughout, or the last
            haplotypes of a locus. It is stored finite, with 0 for an absent read and the read's lowest value for an
            absent haplotype.
        ploidy: One number, or one for each sample.
        carries: [locus, haplotype, variant], whether a haplotype differs from the reference by a variant. By default
            each haplotype after the first has one SNV of its own.
        is_indel: [locus, variant].
        mutability: [locus, variant], a variant's prior rate as a multiple of the heterozygosity of its kind.
        loci: Labels.
        samples: Labels.
        read_present: [locus, sample, read], in place of NaN.
        haplotype_present: [locus, haplotype], in place of NaN.
    """

    log_likelihood: Array
    ploidy: Array
    carries: Array
    is_indel: Array
    mutability: Array
    loci: Array
    samples: Array
    read_present: Array
    haplotype_present: Array

    def __init__(
        self,
        log_likelihood: ArrayLike,
        ploidy: ArrayLike = 2,
        *,
        carries: ArrayLike | None = None,
        is_indel: ArrayLike = False,
        mutability: ArrayLike = 1.0,
        loci: Sequence[Any] | Array | None = None,
        samples: Sequence[Any] | Array | None = None,
        read_present: ArrayLike | None = None,
        haplotype_present: ArrayLike | None = None,
    ) -> None:
        values = _four_axes(log_likelihood)
        count, sample_count, _, haplotypes = values.shape
        known = ~np.isnan(values)
        reads = _shaped("read_present", known.any(-1) if read_present is None else read_present, values.shape[:3], bool)
        if haplotype_present is None:
            haplotype_present = known.any((1, 2)) | ~np.asarray(known.any((1, 2, 3)))[:, None]
        present = _shaped("haplotype_present", haplotype_present, (count, haplotypes), bool)
        if not present[:, 0].all() or (present[:, 1:] > present[:, :-1]).any():
            raise InputError("read likelihoods: absent haplotypes must come last at each locus")
        ploidies = _shaped("ploidy", ploidy, (sample_count,), float)
        if not np.isfinite(ploidies).all() or (ploidies % 1).any():
            raise InputError("read likelihoods: each ploidy must be a whole number")
        for value in set(ploidies.tolist()):
            check_ploidy(int(value))
        carried = np.atleast_1d(np.eye(haplotypes)[:, 1:] if carries is None else np.asarray(carries))
        variants = (count, carried.shape[-1])
        rates = _shaped("mutability", mutability, variants, float)
        if not (np.isfinite(rates) & (rates > 0)).all():
            raise InputError("read likelihoods: every mutability must be a positive number")
        arrays = (
            _finite(values, reads, present),
            ploidies.astype(np.int64),
            _shaped("carries", carried, (count, haplotypes, variants[1]), bool) & present[..., None],
            _shaped("is_indel", is_indel, variants, bool),
            rates,
            _labels("locus", loci, count),
            _labels("sample", samples, sample_count),
            reads,
            present,
        )
        for field, array in zip(fields(self), arrays, strict=True):
            object.__setattr__(self, field.name, array)

    @cached_property
    def by_genotype(self) -> Array:
        """[locus, sample, genotype]: ln p(reads | genotype) with equal shares, at the first sample's ploidy."""
        return genotype_log_likelihood(self.log_likelihood, int(self.ploidy[0]))

    def at(self, loci: Array | slice) -> "ReadLikelihoods":
        """Some of the loci, without the padding that they do not need."""
        reads = slice(np.flatnonzero(self.read_present[loci].any((0, 1))).max(initial=0) + 1)
        haplotypes = slice(self.haplotype_present[loci].sum(-1).max())
        return ReadLikelihoods(
            self.log_likelihood[loci, :, reads, haplotypes],
            self.ploidy,
            carries=self.carries[loci, haplotypes],
            is_indel=self.is_indel[loci],
            mutability=self.mutability[loci],
            loci=self.loci[loci],
            samples=self.samples,
            read_present=self.read_present[loci, :, reads],
            haplotype_present=self.haplotype_present[loci, haplotypes],
        )

    def subset(self, rng: np.random.Generator, elements: int) -> "ReadLikelihoods":
        """Itself, or random loci (at least one) that hold about `elements` likelihoods."""
        count = max(elements // self.log_likelihood[0].size, 1)
        return self if len(self.loci) <= count else self.at(np.sort(rng.choice(len(self.loci), count, replace=False)))

    def replicated(self, shifts: Array) -> Array:
        """The log likelihoods of simulated reads, from the values [locus, sample, read] of a `Read` site."""
        counts = self.haplotype_present.sum(-1)[:, None, None, None]
        shifts = shifts.reshape(self.read_present.shape).astype(np.int64)
        index = (np.arange(self.haplotype_present.shape[1]) - shifts[..., None]) % counts
        values = np.take_along_axis(self.log_likelihood, index, -1)
        return np.where(self.haplotype_present[:, None, None], values, values.min(-1, keepdims=True))


def _four_axes(log_likelihood: ArrayLike) -> Array:
    try:
        values = np.asarray(log_likelihood, dtype=np.float64)
    except (ValueError, TypeError):
        raise InputError("read likelihoods: give a rectangular array of numbers, padded with NaN") from None
    if not 2 <= values.ndim <= 4 or not values.size:
        raise InputError("read likelihoods: give [read, haplotype], or that after [locus] or [locus, sample]")
    if values.shape[-1] > MAX_HAPLOTYPES:
        raise InputError(f"read likelihoods: the last axis has more than {MAX_HAPLOTYPES} haplotypes; keep fewer")
    return values if values.ndim == 4 else values.reshape(-1, 1, *values.shape[-2:])


def _finite(values: Array, reads: Array, haplotypes: Array) -> Array:
    real = reads[..., None] & haplotypes[:, None, None]
    best = np.where(reads, np.where(real, values, -np.inf).max(-1), 0.0)
    if not np.isfinite(best).all():
        locus, sample, read = np.argwhere(~np.isfinite(best))[0]
        problem = "needs a log likelihood for every haplotype, finite for at least one and never +inf"
        raise InputError(f"read likelihoods: read {read} of sample {sample} at locus {locus} {problem}")
    floored = np.where(real, np.maximum(values, best[..., None] + LOG_RATIO_FLOOR), best[..., None])
    return np.where(real, floored, floored.min(-1, keepdims=True))


def _shaped(name: str, value: ArrayLike, shape: tuple[int, ...], kind: type) -> Array:
    try:
        return np.broadcast_to(np.asarray(value, dtype=kind), shape).copy()
    except (ValueError, TypeError):
        raise InputError(f"read likelihoods: {name} must be numbers that fit the shape {shape}") from None


def _labels(what: str, given: Sequence[Any] | Array | None, count: int) -> Array:
    labels = np.arange(count) if given is None else np.asarray(given)
    if labels.shape != (count,):
        raise InputError(f"read likelihoods: give one label for each {what}, {count} in all")
    return labels
