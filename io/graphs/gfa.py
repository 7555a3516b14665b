"""Reading GFA 1."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from seqvi.io.errors import error_at, quoted
from seqvi.io.graphs.graph import Graph, flipped, node_of, oriented
from seqvi.io.text import read_lines

MAX_SEGMENTS = 100_000
MAX_LINKS = 400_000
_LONGEST_UNSTATED_OVERLAP = 1000
_CHANCE_OVERLAP = 8  # bases, over all the links that leave theirs unstated
_PASSED_OVER = ("H", "P", "W", "C", "J")
_BASES = re.compile(r"[ACGTUNRYKMSWBDHV]+")
_CIGAR = re.compile(r"(?:[0-9]{1,9}[MIDNSHPX=])+")


class _Link(NamedTuple):
    line: int
    ends: tuple[tuple[str, str], tuple[str, str]]  # (segment, strand)
    overlap: int | None


def read_gfa(path: Path) -> tuple[Graph, dict[str, int]]:
    """The graph, and the line of each segment. Paths, walks, containments and jumps are passed over."""
    lines: dict[str, int] = {}
    sequences: list[str] = []
    links: list[_Link] = []
    for number, line in read_lines(path):
        fields = [field.strip() for field in line.strip().split("\t")] if "\t" in line.strip() else line.split()
        if not fields or fields[0].startswith("#") or fields[0] in _PASSED_OVER:
            continue
        if fields[0] == "S":
            sequences.append(_sequence(path, number, fields))
            if lines.setdefault(fields[1], number) != number:
                problem = f"segment {quoted(fields[1])} is also on line {lines[fields[1]]}; give each its own name"
                raise error_at(path, number, problem)
        elif fields[0] == "L":
            links.append(_link(path, number, fields))
        elif not re.fullmatch("[a-z]", fields[0]):  # assemblers add lower-case records of their own
            raise error_at(path, number, f"{quoted(fields[0])} is not a GFA 1 record; lines start with H, S, L or P")
        if len(lines) > MAX_SEGMENTS or len(links) > MAX_LINKS:
            limit = f"{MAX_SEGMENTS:,} segments and {MAX_LINKS:,} links"
            raise error_at(path, number, f"the graph is past the limit of {limit}; cut out the genes of interest")
    if not lines:
        raise error_at(path, None, "holds no segments (S lines); give an assembly graph in GFA 1")
    return Graph(list(lines), sequences, _resolve(path, links, lines, sequences)), lines


def _sequence(path: Path, number: int, fields: Sequence[str]) -> str:
    if len(fields) < 3 or not fields[1]:
        raise error_at(path, number, "a segment needs a name and a sequence")
    bases = fields[2].upper()
    if bases == "*":
        raise error_at(path, number, f"segment {quoted(fields[1])} has no sequence; write the graph with sequences")
    if not _BASES.fullmatch(bases):
        mend = "convert GFA 2 to GFA 1" if bases.isdigit() else "only nucleotide codes can stand there"
        raise error_at(path, number, f"{quoted(fields[2])} is not a sequence; {mend}")
    return bases


def _link(path: Path, number: int, fields: Sequence[str]) -> _Link:
    if len(fields) < 6 or not {fields[2], fields[4]} <= {"+", "-"}:
        raise error_at(path, number, "write a link as L, segment, + or -, segment, + or -, overlap")
    ends, cigar = ((fields[1], fields[2]), (fields[3], fields[4])), fields[5]
    if cigar == "*":
        return _Link(number, ends, None)
    if not _CIGAR.fullmatch(cigar):
        raise error_at(path, number, f"the overlap {quoted(cigar)} is not a CIGAR such as 77M, nor *")
    if re.search("[IDNSHP]", cigar):
        raise error_at(path, number, f"the overlap {quoted(cigar)} has gaps; only ungapped overlaps can be joined")
    return _Link(number, ends, sum(map(int, re.findall("[0-9]+", cigar))))


def _resolve(
    path: Path, links: Sequence[_Link], lines: Mapping[str, int], sequences: Sequence[str]
) -> dict[tuple[int, int], int]:
    index = {name: unitig for unitig, name in enumerate(lines)}
    pairs = []
    for link in links:
        for name, _ in link.ends:
            if name not in index:
                raise error_at(path, link.line, f"the link names segment {quoted(name)}, which has no S line")
            if (link.overlap or 0) > len(sequences[index[name]]):
                raise error_at(path, link.line, f"the overlap is longer than segment {quoted(name)}; correct it")
        before, after = (node_of(index[name], strand) for name, strand in link.ends)
        pairs.append((before, after))
    unstated = [pair for pair, link in zip(pairs, links, strict=True) if link.overlap is None]
    common = _common_overlap(unstated, sequences)
    overlaps: dict[tuple[int, int], int] = {}
    for (before, after), link in zip(pairs, links, strict=True):
        overlap = common if link.overlap is None else link.overlap
        for pair in ((before, after), (flipped(after), flipped(before))):
            if overlaps.setdefault(pair, overlap) != overlap:
                raise error_at(path, link.line, "the link is given earlier with another overlap; keep one")
    return overlaps


def _common_overlap(pairs: Sequence[tuple[int, int]], sequences: Sequence[str]) -> int:
    """The longest exact overlap that all these links share, as in a de Bruijn graph, or 0 if it may be chance."""
    longest = min([_LONGEST_UNSTATED_OVERLAP, *(len(sequences[node // 2]) - 1 for pair in pairs for node in pair)])
    sizes = list(range(1, longest + 1)) if pairs else []
    for before, after in pairs:
        left, right = oriented(sequences, before), oriented(sequences, after)
        sizes = [size for size in sizes if left.endswith(right[:size])]
    return sizes[-1] if sizes and sizes[-1] * len(pairs) >= _CHANCE_OVERLAP else 0
