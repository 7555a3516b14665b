"""Count tables: ``chrom pos ref A C G T``, deepSNV's tables and RVD's depth charts. Columns are found by name."""

from pathlib import Path

import numpy as np

from seqvi.io.arrays import Array
from seqvi.io.counts.library import BASE_CODES, BASES, Library
from seqvi.io.errors import error_at, quoted
from seqvi.io.tables import MISSING, Block, Table, read_table

_CONTIG = ("chrom", "chr", "chromosome", "contig", "seqnames")
_POSITION = ("pos", "position", "loc")
_REFERENCE = ("ref", "refb", "reference", "ref_base")
_REFERENCE_LETTERS = frozenset("ACGTNRYSWKMBDHV")


def read_count_table(path: Path) -> Library:
    table = read_table(path, lambda names: bool(set(names) & {*_CONTIG, *_POSITION}) and len(names) > 3)
    if not table.header:
        problem = "is not BAM, CRAM or mpileup text, and has no header such as 'chrom pos ref A C G T'"
        raise error_at(path, table.first_line, problem)
    contig, position, reference = table.require(*_CONTIG), table.require(*_POSITION), table.find(*_REFERENCE)
    columns, parts = _count_columns(table), []
    for block in table.blocks():
        counts = np.array([[block.integers(column, missing=-1) for column in strand] for strand in columns])
        counts = np.moveaxis(counts, -1, 0)
        incomplete = (counts < 0).any((1, 2))
        counts[incomplete] = 0
        names = block.text(contig)
        if "" in names:
            raise block.error(names.index(""), "the contig's name is empty")
        parts.append(Library.of(path, names, block.integers(position), _bases(block, reference), counts, block.lines))
        parts[-1].filtered["rows with missing counts"] += int(incomplete.sum())
    return Library.joined(path, parts)


def _count_columns(table: Table) -> list[list[int]]:
    """Column numbers as [strand][base]."""
    letters = BASES.lower()
    if all(table.find(f"{base}_{strand}") is not None for base in letters for strand in "fr"):
        return [[table.require(f"{base}_{strand}") for base in letters] for strand in "fr"]
    if table.find("a_all") is not None:
        return [[table.require(f"{base}_all") for base in letters]]
    # deepSNV writes the forward strand in upper case and the reverse in lower.
    named = [[n for n, name in enumerate(table.header) if name.upper() == base] for base in BASES]
    if {len(columns) for columns in named} not in ({1}, {2}):
        problem = "the header needs the columns A, C, G and T, each once or each once per strand"
        raise error_at(table.path, table.first_line, problem)
    by_strand = (sorted(columns, key=lambda n: table.header[n].islower()) for columns in named)
    return [list(strand) for strand in zip(*by_strand, strict=True)]


def _bases(block: Block, column: int | None) -> Array:
    cells = ["N"] * len(block.rows) if column is None else block.text(column)
    letters = {cell: "N" if cell.lower() in MISSING else cell.upper().replace("TRUE", "T") for cell in set(cells)}
    if wrong := [cell for cell, letter in letters.items() if letter not in _REFERENCE_LETTERS]:
        row = min(map(cells.index, wrong))
        raise block.error(row, f"{quoted(cells[row])} is not a reference base; write one of A, C, G, T and N")
    return np.asarray(BASE_CODES[np.frombuffer("".join([letters[cell] for cell in cells]).encode(), np.uint8)])
