"""Cutting the genome into tasks."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from seqvi.io.reads.given import Listed
from seqvi.io.reads.options import MARGIN, MAX_INDEL
from seqvi.io.reads.samples import Samples
from seqvi.io.regions import Region, tile


@dataclass(frozen=True)
class Tile:
    """A tile owns each locus whose first wanted variant lies in `span`. The rest reach a margin beyond it."""

    span: Region
    wanted: tuple[Region, ...]
    given: tuple[Listed, ...] = ()

    def halves(self) -> tuple["Tile", "Tile"]:
        middle = (self.span.start + self.span.end) // 2
        first, second = replace(self.span, end=middle), replace(self.span, start=middle)
        return _tile(first, self.wanted, self.given), _tile(second, self.wanted, self.given)


def cut_tiles(
    regions: Sequence[Region], samples: Samples, given: Mapping[str, Sequence[Listed]] | None, size: int
) -> Iterator[Tile]:
    """In order, leaving out those with no reads; or, if variants are given, those with none of them."""
    by_contig = {contig: list(own) for contig, own in groupby(regions, lambda region: region.contig)}
    spans = []
    for _, group in groupby(tile(regions, size), lambda piece: (piece.contig, piece.start // size)):
        pieces = list(group)
        spans.append(replace(pieces[0], end=pieces[-1].end))
    for span in _with_reads(spans, samples) if given is None else spans:
        made = _tile(span, by_contig[span.contig], (given or {}).get(span.contig, ()))
        if given is None or made.given:
            yield made


def _tile(span: Region, regions: Sequence[Region], given: Sequence[Listed]) -> Tile:
    low, high = span.start - MARGIN, span.end + MARGIN
    near = slice(bisect_right(regions, low, key=lambda r: r.end), bisect_left(regions, high, key=lambda r: r.start))
    listed = slice(*(bisect_left(given, edge, key=lambda entry: entry.variant.position) for edge in (low, high)))
    return Tile(span, tuple(regions[near]), tuple(given[listed]))


def _with_reads(spans: Sequence[Region], samples: Samples) -> list[Region]:
    """One look at a file finds its next read, and so passes over any number of empty spans."""
    found = [False] * len(spans)
    for file in samples.files:
        with file.alignments.open() as stream:
            contig, next_read = "", 0.0
            for index, span in enumerate(spans):
                if found[index] or span.contig not in file.alignments.occupied:
                    continue
                if span.contig != contig or next_read < span.start:
                    # The open-ended query costs more, so it is kept for where the span itself is empty.
                    read = next(stream.fetch(span.contig, span.start, span.end), None)
                    read = next(stream.fetch(span.contig, span.start), None) if read is None else read
                    contig, next_read = span.contig, float("inf") if read is None else read.reference_start
                found[index] = next_read < span.end + MAX_INDEL
    return [span for span, has_reads in zip(spans, found, strict=True) if has_reads]
