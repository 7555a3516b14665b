"""The text that ``samtools mpileup`` writes. Each sample in a file is one replicate."""

import re
from collections import Counter
from itertools import compress, dropwhile, islice
from pathlib import Path

import numpy as np

from seqvi.io.counts.library import BASE_CODES, BASES, Filters, Library
from seqvi.io.errors import error_at, quoted
from seqvi.io.text import read_lines

_LINE = re.compile(r"\s*\S+\s+\d{1,18}\s+[A-Za-z*]\s+(\d+\s+[-+.,^$*#<>A-Za-z]|0\s*$)")
_READ_EDGES = re.compile(r"\^.|\$")
_INDEL = re.compile(r"[+-](\d{1,9})")
_NOT_A_BASE = re.compile(r"[^.,*#<>A-Za-z=]")
_TITLE_LINES, _BLOCK_LINES = 5, 5000


def is_mpileup(path: Path) -> bool:
    lines = (line for _, line in read_lines(path) if not line.startswith("#"))
    return any(_LINE.match(line) and not re.search(r"\sNA\s", line) for line in islice(lines, _TITLE_LINES))


def read_mpileup(path: Path, filters: Filters) -> list[Library]:
    lines = ((number, line) for number, line in read_lines(path) if not line.startswith("#"))
    source = dropwhile(
        lambda item: not _LINE.match(item[1]) and item[0] <= _TITLE_LINES and not re.match(r"\S+\t\d+\t", item[1]),
        lines,
    )
    lowest = chr(33 + filters.min_base_quality)
    blocks: list[list[Library]] = []
    samples = 0
    while chunk := list(islice(source, _BLOCK_LINES)):
        sites, counts, filtered = [], [], Counter[str]()
        for number, line in chunk:
            try:
                cells = _cells(line)
                reference = cells[2].upper()
                counts.append([_count(reference, *sample, lowest, filtered) for sample in _samples(cells[3:])])
                samples = samples or len(counts[0])
                if len(counts[-1]) != samples:
                    raise ValueError(f"it has {len(counts[-1])} samples where the first line has {samples}")
                sites.append((cells[0], int(cells[1]), ord(reference), number))
            except ValueError as error:
                raise error_at(path, number, f"not a whole mpileup line: {error}") from None
        names, positions, letters, numbers = zip(*sites, strict=True)
        stacked = np.array(counts).reshape(len(sites), samples, 2, len(BASES)).swapaxes(0, 1)
        blocks.append(
            [Library.of(path, names, np.array(positions), BASE_CODES[list(letters)], c, numbers) for c in stacked]
        )
        blocks[-1][0].filtered.update(filtered)
    return [Library.joined(path, parts) for parts in zip(*blocks, strict=True)] or [Library.joined(path, [])]


def _cells(line: str) -> list[str]:
    cells = [cell.strip() for cell in line.rstrip().split("\t")] if "\t" in line.strip() else line.split()
    if len(cells) < 4 or not re.fullmatch(r"[0-9]{1,18}", cells[1]) or not re.fullmatch(r"[A-Za-z*]", cells[2]):
        raise ValueError("it must start with a contig, a position, a reference base and a depth")
    return cells


def _samples(cells: list[str]) -> list[tuple[int, str, str]]:
    """(depth, bases, qualities) of each sample, past any further columns such as mapping qualities."""
    cells = [*cells, "", ""] if cells[-1] == "0" and len(cells) % 3 == 1 else cells
    for width in range(3, len(cells) + 1):
        depths, qualities = cells[0::width], cells[2::width]
        if len(cells) % width == 0 and all(
            depth.isdecimal() and int(depth) in (0, len(quality))
            for depth, quality in zip(depths, qualities, strict=True)
        ):
            return list(zip(map(int, depths), cells[1::width], qualities, strict=True))
    raise ValueError(f"the depth {quoted(cells[0])} must be followed by that many bases and qualities")


def _count(reference: str, depth: int, bases: str, qualities: str, lowest: str, filtered: Counter[str]) -> list[int]:
    """Counts of ACGT, then of acgt."""
    if depth == 0:
        return [0] * 8
    first, *rest = _INDEL.split(_READ_EDGES.sub("", bases))
    bases = first + "".join([after[int(length) :] for length, after in zip(rest[::2], rest[1::2], strict=True)])
    if len(bases) != depth or _NOT_A_BASE.search(bases):
        raise ValueError(f"the bases are malformed, or do not number {depth}")
    if min(qualities) < lowest:
        bases = "".join(compress(bases, map(lowest.__le__, qualities)))
        filtered["bases of low quality"] += depth - len(bases)
    bases = bases.replace(".", reference).replace(",", reference.lower())
    return [bases.count(letter) for letter in "ACGTacgt"]
