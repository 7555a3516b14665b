"""The read pipeline, from files to the loci of each tile."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from seqvi.io.alignments import EXCLUDED_FLAGS
from seqvi.io.arrays import Array
from seqvi.io.errors import InputError
from seqvi.io.reads import tiles
from seqvi.io.reads.builder import Builder
from seqvi.io.reads.candidates import Candidate, join_adjacent, propose
from seqvi.io.reads.differences import Differences, find_differences
from seqvi.io.reads.given import read_given, with_given
from seqvi.io.reads.locus import Locus, Skipped
from seqvi.io.reads.options import MARGIN, MAX_INDEL, MAX_LOCUS_SPAN, MAX_LOCUS_VARIANTS, Options
from seqvi.io.reads.samples import NO_SAMPLE, Samples
from seqvi.io.reads.sites import record_start
from seqvi.io.reads.table import TO_CODES, Reads, fetch_reads
from seqvi.io.reads.tiles import Tile
from seqvi.io.reads.windows import windows
from seqvi.io.reference import Reference
from seqvi.io.regions import Region, select_regions, within

MAX_READS = 300_000  # held at once, unless they all lie within a few thousand bases
_LEAST_COMPARED = 2000  # bases, to say that a reference is wrong


@dataclass
class Found:
    loci: list[Locus] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    filtered: Counter[str] = field(default_factory=Counter)
    reads: int = 0  # that passed the filters


@dataclass(frozen=True)
class Source:
    """Names of files and options only, so that it can be sent to a worker."""

    reference: Reference
    samples: Samples
    scratch: Path
    options: Options = field(default_factory=Options)
    regions: str | None = None
    candidates: Path | None = None

    def tiles(self, filtered: Counter[str] | None = None) -> list[Tile]:
        """`filtered` gains the given variants that cannot be used."""
        regions = select_regions(self.regions, self.reference.lengths)
        given = read_given(self.candidates, self.reference) if self.candidates else None
        if given and filtered is not None:
            filtered.update(given.filtered)
        return list(tiles.cut_tiles(regions, self.samples, given.by_contig if given else None, tiles.TILE_SIZE))

    def loci(self, tile: Tile) -> Iterator[Found]:
        """The tile's loci in order: all at once, or in parts if its reads are too many."""
        span = tile.span
        around = Region(span.contig, span.start - MARGIN, span.end + MARGIN)
        reads = fetch_reads(self.samples, around, self.scratch, MAX_READS if span.end - span.start > MARGIN else None)
        if reads is None:
            for half in tile.halves():
                yield from self.loci(half)
            return
        found = Found()
        reads = self._filter(reads, tile, found)
        origin = around.start - MARGIN
        bases = self.reference.fetch(span.contig, origin, around.end + MARGIN)
        codes, reference = np.frombuffer(bases.translate(TO_CODES), np.uint8), bases.decode()
        reads, differences = find_differences(reads, codes, origin, self.options.min_base_quality)
        candidates = self._candidates(reads, differences, reference, origin, tile, found)
        builder = Builder(span.contig, reference, origin, reads, candidates, self.options.max_haplotypes)
        starts = np.array([record_start(candidate.variant) for candidate in candidates], np.int64)
        wanted = self._wanted(candidates, starts, tile)
        for run in windows(candidates):
            first = min(starts[run][wanted[run]].tolist(), default=-1)
            if span.start <= first < span.end:
                region = builder.region(run)
                if run.stop - run.start > MAX_LOCUS_VARIANTS:
                    found.skipped.append(Skipped(region, f"more than {MAX_LOCUS_VARIANTS} candidates overlap"))
                elif region.end - region.start > MAX_LOCUS_SPAN:
                    found.skipped.append(Skipped(region, f"overlapping candidates span over {MAX_LOCUS_SPAN} bases"))
                else:
                    locus = builder.locus(run, wanted[run].tolist())
                    found.loci += [locus] * any(site.wanted for site in locus.sites)
        del reads, builder
        yield found

    def _wanted(self, candidates: Sequence[Candidate], starts: Array, tile: Tile) -> Array:
        asked = np.array([candidate.given or self.candidates is None for candidate in candidates], bool)
        return np.asarray(within(tile.wanted, tile.span.contig, starts) & asked)

    def _filter(self, reads: Reads, tile: Tile, found: Found) -> Reads:
        rows, least = reads.rows, self.options.min_mapping_quality
        reasons = {f"{name.replace('_', '-')} reads": rows["flag"] & flag != 0 for name, flag in EXCLUDED_FLAGS.items()}
        reasons["reads without a known read group"] = rows["sample"] == NO_SAMPLE
        reasons["reads without bases or an alignment"] = rows["length"] == 0
        reasons[f"reads below mapping quality {least}"] = rows["mapping_quality"] < least
        own, kept = _owned(rows, tile), np.ones(len(rows), bool)
        for reason, fails in reasons.items():
            found.filtered[reason] += int(np.count_nonzero(fails & kept & own))
            kept &= ~fails
        found.reads = int(np.count_nonzero(kept & own))
        return reads if kept.all() else Reads(reads.records, rows[kept])

    def _candidates(
        self, reads: Reads, differences: Differences, reference: str, origin: int, tile: Tile, found: Found
    ) -> list[Candidate]:
        self._check_reference(differences, tile.span)
        doubtful = int(differences.doubtful[_owned(reads.rows, tile)].sum())
        found.filtered[f"mismatches below base quality {self.options.min_base_quality}"] += doubtful
        candidates = propose(reads, differences.rows, reference, origin, self.options)
        if self.candidates is None:
            candidates = join_adjacent(candidates)
        else:
            candidates = with_given(candidates, tile.given, self.candidates, reference, origin)
        long = [c for c in candidates if max(len(c.variant.ref), len(c.variant.alt)) > MAX_INDEL]
        starts = np.array([record_start(candidate.variant) for candidate in long], np.int64)
        for candidate, start, wanted in zip(long, starts.tolist(), self._wanted(long, starts, tile), strict=True):
            if wanted and tile.span.start <= start < tile.span.end:
                region = Region(tile.span.contig, start, candidate.variant.end)
                found.skipped.append(Skipped(region, f"an allele is longer than {MAX_INDEL} bases"))
        return [c for c in candidates if max(len(c.variant.ref), len(c.variant.alt)) <= MAX_INDEL]

    def _check_reference(self, differences: Differences, span: Region) -> None:
        """No aligner keeps reads that differ at every other base."""
        share = differences.differing / max(differences.compared, 1)
        if differences.compared >= _LEAST_COMPARED and share > 0.5:
            problem = f"the reads differ from it at {min(share, 1):.0%} of their bases in {span}"
            raise InputError(f"{self.reference.path}: {problem}; give the reference that they were aligned to")


def _owned(rows: Array, tile: Tile) -> Array:
    """Which reads first meet a wanted region within the tile, so that each is counted once."""
    starts, ends = np.array([(region.start, region.end) for region in tile.wanted] + [(2**62, 2**62)]).T
    first = np.maximum(rows["start"], starts[ends.searchsorted(rows["start"], "right")])
    return np.asarray(
        (first < np.maximum(rows["end"], rows["start"] + 1)) & (tile.span.start <= first) & (first < tile.span.end)
    )
