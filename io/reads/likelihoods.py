"""The likelihood of each fragment under each haplotype of a locus."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from seqvi.io.arrays import Array
from seqvi.io.jit import compiled
from seqvi.io.reads.pair_hmm import forward
from seqvi.io.reads.repeats import gap_probabilities
from seqvi.io.reads.table import (
    ANY_BASE,
    FIRST_MATE,
    PAIRED,
    REVERSE,
    SKIP,
    SOFT_CLIP,
    TO_CODES,
    USES_READ,
    USES_REFERENCE,
    Reads,
    Row,
    base_at,
    operation_at,
)

SLACK = 4  # diagonals beyond those that the alignment and the haplotype call for
_MAX_BASE_QUALITY, _MAX_MAPPING_QUALITY = 40, 60  # other errors than those that the scores count set these floors
_BASE_ERROR = np.minimum(10 ** (-np.minimum(np.arange(256), _MAX_BASE_QUALITY) / 10), 0.75)
_MAPPING_ERROR = np.minimum(10 ** (-np.minimum(np.arange(256), _MAX_MAPPING_QUALITY) / 10), 0.75)
_MAX_STRETCH = 2000  # read bases within a window


@dataclass(frozen=True)
class Window:
    """Reads are cut to [start, end) and must touch [core_start, core_end). The haplotypes begin at `origin`."""

    origin: int
    start: int
    end: int
    core_start: int
    core_end: int


@dataclass(frozen=True)
class Fragments:
    row: Array  # [fragment], the first mate's
    log_likelihood: Array  # [fragment, haplotype]
    at_sites: Array  # [end distance, base quality or strand; fragment; site]


def fragment_likelihoods(
    reads: Reads,
    chosen: Array,
    window: Window,
    haplotypes: Sequence[str],
    drift: Sequence[tuple[int, int]],
    sites: Sequence[int],
) -> Fragments:
    """`chosen` lists rows with mates side by side. `drift` bounds each haplotype's offset from the reference."""
    codes = np.frombuffer(bytearray("".join(haplotypes).encode().translate(TO_CODES)), np.uint8)
    bounds = np.cumsum([0, *map(len, haplotypes)])
    rows = np.empty(len(chosen), np.int64)
    log_likelihood = np.empty((len(chosen), len(haplotypes)))
    at_sites = np.full((3, len(chosen), len(sites)), -1, np.int32)
    edges = (window.origin, window.start, window.end, window.core_start, window.core_end)
    arrays = (codes, bounds, np.array(drift), np.array(sites), rows, log_likelihood, at_sites)
    count = _score(reads.records, reads.rows, chosen, edges, *arrays)
    return Fragments(rows[:count], log_likelihood[:count], at_sites[:, :count])


@compiled
def _score(
    data: Array,
    reads: Array,
    chosen: Array,
    edges: tuple[int, int, int, int, int],
    codes: Array,
    bounds: Array,
    drift: Array,
    sites: Array,
    rows: Array,
    log_likelihood: Array,
    at_sites: Array,
) -> int:
    """Fill in the last three arguments, and return the number of fragments."""
    origin, start, end, core_start, core_end = edges
    haplotypes = len(bounds) - 1
    opening, extension, own = np.empty(len(codes)), np.empty(len(codes)), np.empty(haplotypes)
    for h in range(haplotypes):
        part = slice(bounds[h], bounds[h + 1])
        gap_probabilities(codes[part], opening[part], extension[part])
    positions, bases = np.empty(_MAX_STRETCH, np.int64), np.empty(_MAX_STRETCH, np.uint8)
    errors, work = np.empty(_MAX_STRETCH), np.empty((2, 2 * _MAX_STRETCH + 2 * len(codes)))
    count, awaited, mate_start, mate_end = 0, False, 0, 0
    for row in chosen:
        read = reads[row]
        offset, size = _cut(data, read, start, end, core_start, positions)
        if size == 0 or positions[0] >= core_end or positions[size - 1] < core_start:
            continue
        low = high = positions[0] - origin
        flawless = 1.0
        for i in range(size):
            bases[i] = base_at(data, read.bases, offset + i)
            errors[i] = 0.75 if bases[i] == ANY_BASE else _BASE_ERROR[data[read.qualities + offset + i]]
            flawless *= 1 - errors[i]
            low, high = min(low, positions[i] - origin - i), max(high, positions[i] - origin - i)
        mismapped, best = _MAPPING_ERROR[read.mapping_quality], -math.inf
        for h in range(haplotypes):
            part = slice(bounds[h], bounds[h + 1])
            band = low + drift[h, 0] - SLACK, high + drift[h, 1] + SLACK
            p = forward(bases[:size], errors[:size], codes[part], opening[part], extension[part], *band, work)
            own[h] = math.log((1 - mismapped) * p / max(flawless, 1e-300) + mismapped)
            best = max(best, own[h])

        if awaited and _are_mates(reads[rows[count - 1]], read):
            awaited = False
            _add_mate(
                log_likelihood[count - 1], own, best, positions[0] <= mate_end and mate_start <= positions[size - 1]
            )
        else:
            awaited, mate_start, mate_end = True, positions[0], positions[size - 1]
            rows[count] = row
            for h in range(haplotypes):
                log_likelihood[count, h] = own[h] - best
            count += 1
        fits = best > math.log(2 * mismapped)  # a clip that fits no haplotype covers nothing
        for site in range(len(sites)):
            if positions[0] <= sites[site] <= positions[size - 1] and (fits or read.start <= sites[site] < read.end):
                i = 0
                while positions[i] < sites[site]:
                    i += 1
                quality = data[read.qualities + offset + i]
                if quality > at_sites[1, count - 1, site]:
                    at_sites[0, count - 1, site] = max(min(sites[site] - read.start, read.end - 1 - sites[site]), 0)
                    at_sites[1, count - 1, site] = quality
                    at_sites[2, count - 1, site] = read.flag & REVERSE != 0
    return count


@compiled
def _are_mates(first: Row, second: Row) -> bool:
    same = first.name == second.name and first.sample == second.sample
    return bool(same and first.flag & second.flag & PAIRED and (first.flag ^ second.flag) & FIRST_MATE)


@compiled
def _add_mate(fragment: Array, own: Array, best: float, overlapping: bool) -> None:
    """Mates that overlap saw one molecule, so only the stronger case against each haplotype counts."""
    peak = -math.inf
    for h in range(len(own)):
        fragment[h] = min(fragment[h], own[h] - best) if overlapping else fragment[h] + own[h] - best
        peak = max(peak, fragment[h])
    for h in range(len(own)):
        fragment[h] -= peak


@compiled
def _cut(data: Array, read: Row, start: int, end: int, core_start: int, positions: Array) -> tuple[int, int]:
    """The first of a read's bases within [start, end), and their number; `positions` gets where each lies.

    Soft clips are laid along the reference, and inserted bases lie at the base after them. Of a spliced read, only
    the first exon that reaches the core is taken.
    """
    position, offset, first, size = read.start, 0, 0, 0
    for index in range(read.operations):
        operation, length = operation_at(data, read.cigar, index)
        moves = USES_REFERENCE >> operation & 1
        if operation == SKIP:
            if size and positions[size - 1] >= core_start:
                break
            size = 0
        elif USES_READ >> operation & 1:
            usable = length
            if operation == SOFT_CLIP:
                usable, moves = read.trail if offset else read.lead, 1
                position -= 0 if offset else length
            steps = range(max(start - position, 0), min(usable, end - position)) if moves else range(length)
            for step in steps:
                if start <= position + step * moves < end and size < len(positions):
                    first = first if size else offset + step
                    positions[size] = position + step * moves
                    size += 1
            offset += length
        position += length * moves
    return first, size
