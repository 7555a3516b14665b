"""What the readers of bins return, and their limits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from seqvi.io.arrays import Array

MAX_BINS = 20_000_000
MAX_SEGMENTS = 200_000
LARGEST_VALUE = 1e30
COMMON = "common"
"""Stands in place of a segment's label for the components that all segments share."""


@dataclass(frozen=True)
class Spans:
    """Intervals, zero-based and half-open. `contig` holds indices into `contigs`."""

    contigs: Sequence[str]
    contig: Array
    start: Array
    end: Array

    def __getitem__(self, index: Array | slice) -> "Spans":
        return Spans(self.contigs, self.contig[index], self.start[index], self.end[index])

    @property
    def middle(self) -> Array:
        return np.asarray((self.start + self.end) // 2)

    def by_contig(self) -> dict[str, Array]:
        """The indices of the intervals on each contig that has any."""
        order = np.argsort(self.contig, kind="stable")
        parts = np.split(order, np.bincount(self.contig, minlength=len(self.contigs)).cumsum()[:-1])
        return {name: part for name, part in zip(self.contigs, parts, strict=True) if len(part)}

    def columns(self) -> dict[str, Array]:
        return {"chrom": np.array(self.contigs, dtype=object)[self.contig], "start": self.start, "end": self.end}


@dataclass(frozen=True)
class Track:
    """Bins in the order of their file. A missing value is NaN, and a bin outside every segment has segment -1."""

    values: Array
    segment: Array  # indices into `labels`
    labels: Sequence[str]
    spans: Spans | None = None  # of the bins, if the input has coordinates
    lines: Array | None = None  # of the bins, if it has not
    segment_spans: Spans | None = None

    def keep(self, bins: Array) -> "Track":
        spans, lines = self.spans and self.spans[bins], None if self.lines is None else self.lines[bins]
        return Track(self.values[bins], self.segment[bins], self.labels, spans, lines, self.segment_spans)
