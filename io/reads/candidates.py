"""Choosing the differences that enough reads share to be worth a model's attention."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from seqvi.io.arrays import Array
from seqvi.io.reads.differences import variant_of
from seqvi.io.reads.locus import Variant
from seqvi.io.reads.options import Options
from seqvi.io.reads.repeats import reach
from seqvi.io.reads.table import Reads

_MIN_SURPRISE = 33.0  # Phred chance that errors alone gave a candidate
_ONE_OF_THREE = 10 * np.log10(3)  # an error must also pick this base


@dataclass(frozen=True, slots=True)
class Candidate:
    variant: Variant
    reach: int  # its end, if shifted as far right as it goes
    reads: Array  # the rows of the reads whose alignments show it
    given: bool = False


def propose(reads: Reads, differences: Array, reference: str, origin: int, options: Options) -> list[Candidate]:
    """Candidates in order of position. `reference` starts at `origin`."""
    if not len(differences):
        return []
    sample, name = (reads.rows[column][differences["read"]] for column in ("sample", "name"))
    order = np.lexsort((name, sample, differences["key"]))
    key, read, quality = (differences[column][order] for column in ("key", "read", "quality"))
    sample, name = sample[order], name[order]
    new_variant = _changes(key)
    new_sample = new_variant | _changes(sample)
    new_fragment = new_sample | _changes(name)

    # One entry for each sample that shows a variant.
    firsts = np.flatnonzero(new_sample)
    position = differences["position"][order[firsts]] + origin
    showing, fragments, weight = (
        np.add.reduceat(values, firsts, dtype=float)
        for values in (np.ones(len(key)), new_fragment, new_fragment * (quality + _ONE_OF_THREE))
    )
    depth = np.maximum(_depth(reads.rows, sample[firsts], position), showing)
    fractions = np.asarray(options.min_fraction)
    needed = depth * (fractions[sample[firsts]] if fractions.ndim else fractions)
    alone = (fragments >= options.min_reads) & (showing >= needed) & _surprising(weight, fragments, depth)

    # One entry for each variant.
    groups = np.flatnonzero(new_variant[firsts])
    showing, fragments, weight, needed = np.add.reduceat([showing, fragments, weight, needed], groups, axis=1)
    everyone = np.maximum(_depth(reads.rows, None, position[groups]), showing)
    together = (fragments > options.min_reads) & (showing >= needed) & _surprising(weight, fragments, everyone)
    bounds = np.append(firsts[groups], len(key))
    found = []
    for index in np.flatnonzero(np.logical_or.reduceat(alone, groups) | together).tolist():
        variant = variant_of(differences[order[bounds[index]]], reads, reference, origin)
        found.append(Candidate(variant, reach(variant, reference, origin), read[bounds[index] : bounds[index + 1]]))
    return sorted(found, key=lambda candidate: candidate.variant)


def join_adjacent(candidates: list[Candidate]) -> list[Candidate]:
    """Adjacent SNVs that the very same reads show are one MNV."""
    joined: list[Candidate] = []
    for candidate in candidates:
        if joined and _always_together(joined[-1], candidate):
            first, second = joined[-1].variant, candidate.variant
            both = Variant(first.position, first.ref + second.ref, first.alt + second.alt)
            joined[-1] = replace(candidate, variant=both)
        else:
            joined.append(candidate)
    return joined


def _always_together(first: Candidate, second: Candidate) -> bool:
    if first.variant.end != second.variant.position or first.variant.is_indel or second.variant.is_indel:
        return False
    return len(first.variant.ref) < 3 and np.array_equal(first.reads, second.reads)


def _changes(values: Array) -> Array:
    return np.append(True, values[1:] != values[:-1])


def _surprising(weight: Array, count: Array, depth: Array) -> Array:
    """Whether any `count` of `depth` reads would seldom make errors whose Phred qualities sum to `weight`."""
    log_choices = -np.log1p(depth) - special.betaln(count + 1, depth - count + 1)
    return np.asarray(weight - 10 * log_choices / np.log(10) >= _MIN_SURPRISE)


def _depth(rows: Array, sample: Array | None, position: Array) -> Array:
    """How many reads of a sample, or of all, span each position."""
    own, asked = (0, 0) if sample is None else (rows["sample"] << 40, sample << 40)
    started, ended = (
        np.searchsorted(np.sort(own + rows[edge]), asked + position, "right") for edge in ("start", "end")
    )
    return np.asarray(started - ended)
