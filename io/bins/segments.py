"""Segments from CNVkit .cns, BED or SEG, and the bins that lie in them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from seqvi.io.arrays import Array
from seqvi.io.bins.tables import CONTIG, END, START, coordinates, has_coordinates
from seqvi.io.bins.track import COMMON, MAX_SEGMENTS, Spans, Track
from seqvi.io.errors import InputError, error_at, log, quoted
from seqvi.io.regions import contig_mismatch
from seqvi.io.tables import MISSING, Table, read_table

_SAMPLE = ("id", "sample", "sample_id", "sampleid", "sample_name", "gdc_aliquot")
_SEG_COLUMNS = ("loc.start", "seg.mean", "segment_mean", "num.mark", "num_probes")


def read_segments(path: Path, sample: str | None = None) -> tuple[Spans, list[str]]:
    """The segments and their labels: their names if each has its own, otherwise contig:start-end."""
    table = read_table(path, has_coordinates)
    place, name_column, sample_column, is_seg = _columns(table)
    contigs: dict[str, int] = {}
    parts, names, samples = [], list[str](), dict[str, None]()
    for block in table.blocks():
        if sample_column is not None:
            owners = block.text(sample_column)
            samples |= dict.fromkeys(owners)
            rows = [row for row, owner in enumerate(owners) if owner == (sample or next(iter(samples)))]
            block = replace(block, lines=[block.lines[row] for row in rows], rows=[block.rows[row] for row in rows])
        if block.rows:
            parts.append((*coordinates(block, place, contigs), np.array(block.lines)))
            names += [""] * len(block.rows) if name_column is None else block.text(name_column)
        if len(names) > MAX_SEGMENTS:
            raise error_at(path, None, f"holds more than {MAX_SEGMENTS:,} segments, which is the limit")
    if samples and (sample not in samples if sample else len(samples) > 1):
        raise choose_sample(path, list(samples))
    if not parts:
        raise error_at(path, None, "holds no segments")
    contig, start, end, lines = map(np.concatenate, zip(*parts, strict=True))
    spans = Spans(list(contigs), contig, np.maximum(start - is_seg, 0), end)
    # Some programs end a SEG segment on the base at which the next begins.
    _refuse_overlaps(path, spans, lines, slack=int(is_seg))
    if len(set(names)) < len(names) or any(name.lower() in MISSING or name == COMMON for name in names):
        names = [f"{c}:{s + 1}-{e}" for c, s, e in zip(*spans.columns().values(), strict=True)]
    return spans, names


def segmented(track: Track, source: Path, path: Path, sample: str | None) -> Track:
    """The track with each bin in the segment of `path` that holds its middle."""
    assert track.spans is not None
    segments, labels = read_segments(path, sample)
    bins, middle = track.spans.by_contig(), track.spans.middle
    absent = [contig for contig in segments.contigs if contig not in track.spans.contigs]
    if len(absent) == len(segments.contigs):
        raise contig_mismatch(path, absent, source, track.spans.contigs)
    if absent:
        log.warning("%s: left out %d contig(s) that %s lacks, such as %s", path, len(absent), source, absent[0])
    kept = np.flatnonzero(np.array([contig in bins for contig in segments.contigs])[segments.contig])
    segments, segment = segments[kept], np.full(len(middle), -1, dtype=np.int32)
    for contig, own in segments.by_contig().items():
        own, here = own[np.lexsort((segments.end[own], segments.start[own]))], bins[contig]
        last = np.searchsorted(segments.start[own], middle[here], side="right") - 1
        segment[here] = np.where((last >= 0) & (middle[here] < segments.end[own[last]]), own[last], -1)
    return replace(track, segment=segment, labels=[labels[index] for index in kept], segment_spans=segments)


def choose_sample(path: object, samples: list[str]) -> InputError:
    listed = ", ".join(map(quoted, samples[:10])) + ", ..." * (len(samples) > 10)
    return InputError(f"{path}: holds the sample(s) {listed}; name one of them with --sample")


def _columns(table: Table) -> tuple[list[int], int | None, int | None, bool]:
    """(contig, start, end), the name, the sample, and whether this is SEG, which counts from 1."""
    if table.header:
        place = [table.require(*names) for names in (CONTIG, START, END)]
        named_seg = ".seg" in [suffix.lower() for suffix in table.path.suffixes]
        is_seg = named_seg or table.find(*_SEG_COLUMNS) is not None
        return place, table.find("segment", "name"), table.find(*_SAMPLE) if is_seg else None, is_seg
    if table.width < 3:
        raise error_at(table.path, table.first_line, "segments need three columns: contig, start and end")
    if ".seg" in [suffix.lower() for suffix in table.path.suffixes] and table.width > 4:
        return [1, 2, 3], None, 0, True
    return [0, 1, 2], 3 if table.width > 3 else None, None, False


def _refuse_overlaps(path: Path, spans: Spans, lines: Array, slack: int) -> None:
    order = np.lexsort((spans.end, spans.start, spans.contig))
    before, after = spans[order[:-1]], spans[order[1:]]
    repeated = (after.start == before.start) & (after.end == before.end)
    clashes = (before.contig == after.contig) & ((after.start + slack < before.end) | repeated)
    if clashes.any():
        first, second = sorted(lines[order[clashes.argmax() :][:2]].tolist())
        raise error_at(path, second, f"the segment overlaps the one on line {first}; trim or remove one of them")
