"""Genes from STRONG's folders, or from one graph: NAME.gfa, NAME.tsv, and perhaps NAME.stops and NAME.deadends."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from seqvi.io.errors import InputError, error_at, quoted
from seqvi.io.graphs.coverage import Coverage, read_coverage
from seqvi.io.graphs.gfa import MAX_SEGMENTS, read_gfa
from seqvi.io.graphs.graph import Gene, node_of
from seqvi.io.text import read_lines

_GRAPH_ENDING = re.compile(r"\.gfa1?(\.gz)?$", re.IGNORECASE)


@dataclass(frozen=True)
class Assembly:
    """`skipped` says why each gene was left out, and `filtered` counts other unused input by reason.

    `turns` holds the bound on cycles for each gene that was too tangled for the usual one.
    """

    genes: Sequence[Gene]
    samples: Sequence[str]
    skipped: Mapping[str, str] = field(default_factory=dict)
    filtered: Mapping[str, int] = field(default_factory=dict)
    turns: Mapping[str, int] = field(default_factory=dict)


def read_assembly(path: Path, coverage: Path | None = None) -> Assembly:
    tables, skipped = _tables_in(path, coverage)
    genes: dict[str, Gene] = {}
    first: tuple[Path, Coverage] | None = None
    counts: Counter[str] = Counter()
    for file, table in tables.items():
        graph, lines = read_gfa(file)
        found = read_coverage(table, file, lines)
        first = first or (table, found)
        name, index = _gene_name(file), {name: unitig for unitig, name in enumerate(graph.names)}
        if name in genes:
            raise error_at(file, None, f"gene {quoted(name)} has two graphs in this folder; keep one")
        stops = _stops(_beside(file, ".stops"), index)
        dead_ends = _dead_ends(_beside(file, ".deadends"), index)
        values = found.values[:, _columns(table, found, *first)]
        genes[name] = Gene(name, graph, values, frozenset(stops), frozenset(dead_ends))
        counts.update(segments=len(index), unused=found.unused_rows)
        if counts["segments"] > MAX_SEGMENTS:
            raise error_at(path, None, f"the graphs are past the limit of {MAX_SEGMENTS:,} segments; give fewer genes")
    assert first is not None
    samples = first[1].samples or [str(column + 1) for column in range(first[1].values.shape[1])]
    filtered = {"coverage rows that name no segment": counts["unused"]} if counts["unused"] else {}
    return Assembly(list(genes.values()), samples, skipped, filtered)


def _tables_in(path: Path, coverage: Path | None) -> tuple[dict[Path, Path], dict[str, str]]:
    """Each graph's coverage table, and the genes that have none."""
    if not path.is_dir():
        table = coverage or _beside(path, ".tsv")
        if table is None:
            read_gfa(path)  # a missing or wrong file is the likelier mistake
            raise error_at(path, None, "has no coverage table beside it; name one with --coverage")
        return {path: table}, {}
    if coverage is not None:
        raise InputError("--coverage goes with one GFA file; in a folder, each NAME.gfa has its NAME.tsv")
    files = sorted(f for f in path.iterdir() if _GRAPH_ENDING.search(f.name) and f.name[0] != "." and not f.is_dir())
    tables = {file: table for file in files if (table := _beside(file, ".tsv"))}
    if not tables:
        raise error_at(path, None, "holds no NAME.gfa with a NAME.tsv beside it; give the folder of one bin")
    return tables, {_gene_name(file): "its graph has no coverage table" for file in files if file not in tables}


def _gene_name(graph: Path) -> str:
    return (_GRAPH_ENDING.sub("", graph.name) if _GRAPH_ENDING.search(graph.name) else graph.stem) or "graph"


def _beside(graph: Path, ending: str) -> Path | None:
    files = (graph.parent / f"{_gene_name(graph)}{ending}{packed}" for packed in ("", ".gz"))
    return next((file for file in files if file.exists()), None)


def _columns(table: Path, found: Coverage, first_table: Path, first: Coverage) -> list[int]:
    """The table's columns in the order of the first table's."""
    count, expected = found.values.shape[1], first.values.shape[1]
    if count != expected:
        raise error_at(table, None, f"has {count} samples but {first_table} has {expected}; give every gene the same")
    if not (found.samples and first.samples):
        return list(range(count))
    if set(found.samples) != set(first.samples):
        raise error_at(table, None, f"names other samples than {first_table}; give every gene the same")
    return [found.samples.index(sample) for sample in first.samples]


def _stops(path: Path | None, index: Mapping[str, int]) -> Iterator[int]:
    if path is None:
        return
    for number, cells in _rows(path):
        if len(cells) < 2 or cells[1] not in ("+", "-"):
            raise error_at(path, number, "write a stop as unitig, + or -, position")
        if cells[0] not in index:
            raise error_at(path, number, f"unitig {quoted(cells[0])} is not in the graph; correct or remove the line")
        yield node_of(index[cells[0]], cells[1])


def _dead_ends(path: Path | None, index: Mapping[str, int]) -> Iterator[int]:
    """A name may carry its strand. Those outside this gene's graph do not matter."""
    for _, cells in _rows(path) if path else ():
        name = cells[0] if cells[0] in index else cells[0].rstrip("+-")
        if name in index:
            yield index[name]


def _rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    for number, line in read_lines(path):
        cells = [cell.strip(' "') for cell in re.split("\t" if "\t" in line.strip() else r"[\s,;]+", line.strip())]
        if any(cells) and not line.startswith("#"):
            yield number, cells
