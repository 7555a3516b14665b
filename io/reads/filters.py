"""Leaving reads out, and counting each of them once however the genome is cut."""

from collections import Counter

import numpy as np

from seqvi.io.alignments import EXCLUDED_FLAGS
from seqvi.io.arrays import Array
from seqvi.io.reads.samples import NO_SAMPLE
from seqvi.io.reads.table import Reads
from seqvi.io.reads.tiles import Tile

_BEYOND = 2**62


def filter_reads(reads: Reads, tile: Tile, min_mapping_quality: int) -> tuple[Reads, Counter[str]]:
    """The usable reads, and how many of the tile's own were left out, each under its first reason."""
    rows = reads.rows
    reasons = {f"{name.replace('_', '-')} reads": rows["flag"] & flag != 0 for name, flag in EXCLUDED_FLAGS.items()}
    reasons["reads without a known read group"] = rows["sample"] == NO_SAMPLE
    reasons["reads without bases or an alignment"] = rows["length"] == 0
    reasons[f"reads below mapping quality {min_mapping_quality}"] = rows["mapping_quality"] < min_mapping_quality
    own, kept = owned(rows, tile), np.ones(len(rows), bool)
    counts: Counter[str] = Counter()
    for reason, fails in reasons.items():
        counts[reason] = int(np.count_nonzero(fails & kept & own))
        kept &= ~fails
    return reads if kept.all() else Reads(reads.records, rows[kept]), counts


def owned(rows: Array, tile: Tile) -> Array:
    """Which reads first meet a wanted region within the tile."""
    starts, ends = np.array([*((region.start, region.end) for region in tile.wanted), (_BEYOND, _BEYOND)]).T
    first = np.maximum(rows["start"], starts[ends.searchsorted(rows["start"], "right")])
    meets = first < np.maximum(rows["end"], rows["start"] + 1)
    return np.asarray(meets & (tile.span.start <= first) & (first < tile.span.end))
