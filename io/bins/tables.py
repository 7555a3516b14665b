"""Tables of bins (values with segments, CNVkit .cnr, bedGraph, mosdepth) and of starting values."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from seqvi.io.arrays import Array
from seqvi.io.bins.track import COMMON, LARGEST_VALUE, MAX_BINS, MAX_SEGMENTS, Spans, Track
from seqvi.io.errors import error_at, quoted
from seqvi.io.tables import MISSING, Block, Table, read_table

VALUE = ("vals", "value", "values", "log2", "coverage", "depth", "mean")
SEGMENT = ("seg", "segment")
CONTIG = ("chromosome", "chrom", "chr", "contig", "seqnames")
START = ("start", "chromstart", "loc.start", "start.pos", "start_position")
END = ("end", "chromend", "loc.end", "end.pos", "end_position", "stop")


def has_coordinates(names: Collection[str]) -> bool:
    return all(any(name in names for name in choices) for choices in (CONTIG, START, END))


def read_bin_table(path: Path, labelled: bool = True) -> Track:
    """Without a segment column, or unless `labelled`, each contig is a segment."""
    table = read_table(path, lambda names: has_coordinates(names) or _names_both(names))
    value, label, place = _columns(table)
    label = label if labelled or not place else None
    contigs: dict[str, int] = {}
    labels: dict[str, int] = {}
    parts: dict[str, list[Array]] = {name: [] for name in ("value", "segment", "line", "contig", "start", "end")}
    bins = 0
    for block in table.blocks():
        bins += len(block.rows)
        parts["value"].append(_values(block, value))
        if place:
            for name, column in zip(("contig", "start", "end"), coordinates(block, place, contigs), strict=True):
                parts[name].append(column)
        else:
            parts["line"].append(np.array(block.lines))
        if label is not None:
            parts["segment"].append(_numbered(block, label, labels, missing=True))
        if bins > MAX_BINS:
            raise block.error(0, f"there are more than {MAX_BINS:,} bins, which is the limit; use larger bins")
    if not parts["value"]:
        raise error_at(path, None, "holds no bins")
    whole = {name: np.concatenate(parts.pop(name)) for name in list(parts) if parts[name]}
    spans = Spans(list(contigs), whole["contig"], whole["start"], whole["end"]) if place else None
    if label is None:
        return Track(whole["value"], whole["contig"], list(contigs), spans)
    return Track(whole["value"], whole["segment"], list(labels), spans, whole.get("line"))


def coordinates(block: Block, columns: Sequence[int], contigs: dict[str, int]) -> tuple[Array, Array, Array]:
    """(contig number, start, end) as written. New contigs are added to `contigs`."""
    start, end = block.integers(columns[1]), block.integers(columns[2])
    if (end < start).any():
        raise block.error(int((end < start).argmax()), "the end comes before the start")
    return _numbered(block, columns[0], contigs, missing=False), start, end


def read_start(path: Path, labels: Collection[str]) -> dict[str, list[tuple[float, float]]]:
    """(mean, sd) pairs by segment. An earlier components.tsv will do; its components without bins are left out."""
    table = read_table(path, lambda names: "mean" in names and any(name in names for name in SEGMENT))
    if not table.header:
        raise error_at(path, table.first_line, "starting values need a header: segment, mean and, if you like, sd")
    known, start = {COMMON, *labels}, dict[str, list[tuple[float, float]]]()
    for block in table.blocks():
        columns = (table.require("mean"), table.find("sd"), table.find("bins"))
        numbers = [np.full(len(block.rows), np.nan) if c is None else _values(block, c) for c in columns]
        for row, (label, mean, sd, bins) in enumerate(zip(block.text(table.require(*SEGMENT)), *numbers, strict=True)):
            label = label if label in known else label.removeprefix("'")
            if label not in known:
                raise block.error(row, f"{quoted(label)} is neither {COMMON!r} nor the label of a segment")
            if not np.isfinite(mean) or sd <= 0 or np.isinf(sd):
                raise block.error(row, "a starting value needs a finite mean, and any sd must be above 0")
            if label == COMMON or not bins < 0.5:
                start.setdefault(label, []).append((mean, sd))
    if not start:
        raise error_at(path, None, "holds no starting values")
    return start


def _names_both(names: Collection[str]) -> bool:
    return any(name in names for name in VALUE) and any(name in names for name in SEGMENT)


def _columns(table: Table) -> tuple[int, int | None, list[int]]:
    """The columns of the value, the segment, and (contig, start, end) if there are coordinates."""
    if not table.header:
        if table.width not in (4, 5):  # mosdepth puts a region's name before its depth
            mend = "name the columns value and segment, or chrom, start, end and value"
            raise error_at(table.path, table.first_line, f"no header was found, and this is not a bedGraph; {mend}")
        return table.width - 1, None, [0, 1, 2]
    found = [table.find(*names) for names in (CONTIG, START, END)]
    place = [column for column in found if column is not None] if None not in found else []
    label = table.find(*SEGMENT)
    others = [column for column in range(table.width) if column not in (*place, label) and table.header[column]]
    return others[0] if len(others) == 1 else table.require(*VALUE), label, place


def _values(block: Block, column: int) -> Array:
    values = block.numbers(column)
    if (huge := np.isfinite(values) & (abs(values) > LARGEST_VALUE)).any():
        raise block.error(int(huge.argmax()), f"the value is beyond {LARGEST_VALUE:g}; correct it or write NA")
    return values


def _numbered(block: Block, column: int, numbers: dict[str, int], missing: bool) -> Array:
    """Each cell's number in `numbers`, which grows. If `missing` is allowed, it is -1."""
    cells = block.text(column)
    for name in (name for name in dict.fromkeys(cells) if name not in numbers):
        if name == COMMON or (not name and not missing):
            problem = f"{COMMON!r} stands for the common components; rename it" if name else "the contig is missing"
            raise block.error(cells.index(name), problem)
        if not (missing and name.lower() in MISSING):
            numbers[name] = len(numbers)
        if len(numbers) > MAX_SEGMENTS:
            raise block.error(cells.index(name), f"there are more than {MAX_SEGMENTS:,} segments, which is the limit")
    return np.array([numbers.get(name, -1) for name in cells], dtype=np.int32)
