"""Coverage tables: a unitig's name, then its mean k-mer coverage in each sample. A header is optional."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from seqvi.io.arrays import Array
from seqvi.io.errors import error_at, quoted
from seqvi.io.tables import Table, is_number, read_table

MAX_SAMPLES = 1000
MAX_COVERAGE = 1e9
_NAME_COLUMNS = ("", "unitig", "segment", "node", "contig", "name", "id")


@dataclass(frozen=True)
class Coverage:
    """`values` is [unitig, sample] in the graph's order. `samples` is empty without a header."""

    values: Array
    samples: tuple[str, ...]
    unused_rows: int


def read_coverage(path: Path, graph: Path, segment_lines: Mapping[str, int]) -> Coverage:
    table = _table(path, segment_lines)
    if table.width - 1 > MAX_SAMPLES:
        raise error_at(path, table.first_line, f"the table is past the limit of {MAX_SAMPLES:,} samples")
    key = next((column for column, title in enumerate(table.header) if title.lower() in _NAME_COLUMNS), 0)
    columns = [column for column in range(table.width) if column != key]
    samples = tuple(table.header[column] for column in columns if table.header)
    if len(set(samples)) < len(samples):
        raise error_at(path, table.first_line, "two samples have the same name; give each its own")
    rows: dict[str, Array] = {}
    unused = 0
    for block in table.blocks():
        values = np.stack([block.numbers(column) for column in columns], axis=1)
        wrong = ((values < 0) | (values > MAX_COVERAGE)).any(1)
        if wrong.any():
            raise block.error(int(wrong.argmax()), f"coverage must lie between 0 and {MAX_COVERAGE:,.0f}")
        for row, name in enumerate(block.text(key)):
            if name in rows:
                raise block.error(row, f"unitig {quoted(name)} has a second row; keep one")
            if name in segment_lines:
                rows[name] = values[row]
            else:
                unused += 1
    for name, line in segment_lines.items():
        if name not in rows:
            raise error_at(
                graph, line, f"segment {quoted(name)} has no row in {path}; spell it the same there, or add a row of NA"
            )
    return Coverage(np.array([rows[name] for name in segment_lines]), samples, unused)


def _table(path: Path, segments: Collection[str]) -> Table:
    """Samples may have any names, so a header is known by standing above the numbers and naming no segment."""
    plain = read_table(path)
    known = {name.lower() for name in segments}

    def is_header(cells: list[str]) -> bool:
        if cells[0] in _NAME_COLUMNS:  # the last samples may be empty in the first rows
            return len(cells) >= plain.width and cells[0] not in known
        return len(cells) == plain.width and cells[0] not in known and not all(map(is_number, cells[1:]))

    # Rows of missing values at the top hold no number, and would pass for a title.
    named = read_table(path, lambda cells: len(cells) == plain.width and cells[0] in known)
    plain = replace(plain, first_line=min(plain.first_line, named.first_line))
    headed = read_table(path, is_header)
    return headed if headed.delimiter == plain.delimiter and headed.first_line <= plain.first_line else plain
