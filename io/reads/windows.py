"""Grouping candidates into loci, by rules so local that the groups do not depend on where a tile ends."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

from seqvi.io.reads.candidates import Candidate

JOIN = 40  # candidates this near are called, and phased, together
_SPAN, _VARIANTS = 150, 8  # a larger locus is split at its widest gap, if it has one
_NARROW = 10  # reads cannot be judged well across a narrower gap, so a locus may be twice as large to avoid one
_BLOCK = 256


def windows(candidates: Sequence[Candidate], max_haplotypes: int) -> Iterator[slice]:
    """Runs of the sorted `candidates`, shorter if few haplotypes are allowed, so that no variant lacks one."""
    if not candidates:
        return
    starts = [candidate.variant.position for candidate in candidates]
    ends = list(accumulate((candidate.reach for candidate in candidates), max))
    # An indel's record begins at the base before it, so it needs that base to spare.
    gaps = [0, *(c.variant.position - c.variant.is_indel - end for c, end in zip(candidates[1:], ends, strict=False))]
    for index in range(1, len(starts)):
        if starts[index] == starts[index - 1]:
            gaps[index] = -1

    def split(first: int, last: int) -> Iterator[slice]:
        cut = max(range(first + 1, last), key=gaps.__getitem__, default=None)
        size = max((last - first) / _VARIANTS, (ends[last - 1] - starts[first]) / _SPAN)
        fits = cut is not None and size <= (1 if gaps[cut] >= _NARROW else 2)
        if cut is None or gaps[cut] < 0 or (fits and (max_haplotypes >= _VARIANTS or last - first < max_haplotypes)):
            yield slice(first, last)
        else:
            yield from split(first, cut)
            yield from split(cut, last)

    for first, last in pairwise([0, *_cuts(starts, gaps), len(candidates)]):
        yield from split(first, last)


def _cuts(starts: Sequence[int], gaps: Sequence[int]) -> list[int]:
    """Every wide gap; and the widest of each fixed block that a chain runs right through, to keep chains short."""
    blocks: dict[int, list[int]] = {}
    for index in range(1, len(starts)):
        blocks.setdefault(starts[index] // _BLOCK, []).append(index)
    cuts = []
    for members in blocks.values():
        wide = [index for index in members if gaps[index] > JOIN]
        widest = max(members, key=gaps.__getitem__)
        runs_on = members[-1] + 1 < len(starts) and gaps[members[-1] + 1] <= JOIN
        cuts += wide or [widest] * (runs_on and gaps[widest] >= 0)
    return cuts
