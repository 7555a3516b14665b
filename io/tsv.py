"""Writing tab-separated tables in which users' text stays text."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TextIO

import numpy as np

from seqvi.io.arrays import Array

Column = Sequence[Any] | Array
_ROWS_AT_ONCE = 50_000
_NEEDS_CARE = re.compile(r'^[=+\-@"]|[\t\n\r]')
_ANY_NEEDS_CARE = re.compile(r'\0[=+\-@"]|[\t\n\r]')  # in cells joined by zeros
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*([eE][+-]?\d+)?)?")
_ESCAPES = str.maketrans({"\t": r"\t", "\n": r"\n", "\r": r"\r"})


def cell(value: object) -> str:
    """One cell. Tabs and line breaks are escaped, and text that a spreadsheet would evaluate gets an apostrophe."""
    if isinstance(value, float | np.floating):
        return "NA" if value != value else f"{value:.7g}"
    text = "NA" if value is None else str(value)
    if not _NEEDS_CARE.search(text) or _NUMBER.fullmatch(text):
        return text
    return ("'" if text[0] in '=+-@"' else "") + text.translate(_ESCAPES)


def write_row(stream: TextIO, values: Iterable[object]) -> None:
    stream.write("\t".join(map(cell, values)) + "\n")


def write_columns(stream: TextIO, columns: Mapping[str, Column], header: bool = True) -> None:
    """Write columns of equal length under their names."""
    if header:
        write_row(stream, columns)
    for start in range(0, max(map(len, columns.values())), _ROWS_AT_ONCE):
        cells = [_cells(column[start : start + _ROWS_AT_ONCE]) for column in columns.values()]
        stream.write("\n".join(map("\t".join, zip(*cells, strict=True))) + "\n")


def _cells(column: Column) -> list[str]:
    if isinstance(column, np.ndarray) and column.dtype.kind == "f":
        return [f"{value:.7g}" if value == value else "NA" for value in column.tolist()]
    if isinstance(column, np.ndarray) and column.dtype.kind in "iu":
        return list(map(str, column.tolist()))
    cells = list(column)
    plain = set(map(type, cells)) == {str} and not _ANY_NEEDS_CARE.search("\0" + "\0".join(cells))
    return cells if plain else list(map(cell, cells))
