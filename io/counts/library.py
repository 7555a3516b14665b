"""The base counts of one replicate."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import numpy as np

from seqvi.io.arrays import Array
from seqvi.io.errors import InputError, error_at

BASES = "ACGT"
UNKNOWN = 4  # the code of any other base
LARGEST = 2**31 - 1  # count or position
BASE_CODES = np.array([BASES.find(chr(code).upper()[0]) % 5 for code in range(256)], dtype=np.uint8)


@dataclass(frozen=True)
class Filters:
    min_base_quality: int = 13
    min_mapping_quality: int = 5


@dataclass(frozen=True)
class Library:
    """Arrays run over sites. `counts` is [site, strand, base], with one strand if the file pools them."""

    path: Path
    contigs: Sequence[str]
    contig: Array  # indices into `contigs`
    position: Array  # from 1
    reference: Array  # base codes
    counts: Array
    lines: Array  # 0 where the file is not text
    filtered: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(
        cls, path: Path, names: Sequence[str], position: Array, reference: Array, counts: Array, lines: Sequence[int]
    ) -> Self:
        """From a contig name for each site."""
        numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
        contig = np.array([numbers[name] for name in names], dtype=np.int32)
        wrong = (position < 1) | (position > LARGEST) | (counts.sum((1, 2)) > LARGEST)
        if wrong.any():
            problem = f"positions count from 1, and neither a position nor a depth can pass {LARGEST:,}"
            raise error_at(path, lines[int(wrong.argmax())], problem)
        arrays = (position.astype(np.int32), reference, counts.astype(np.int32), np.array(lines, dtype=np.int32))
        return cls(path, list(numbers), contig, *arrays)

    @classmethod
    def joined(cls, path: Path, parts: Sequence["Library"]) -> Self:
        if not parts:
            raise error_at(path, None, "holds no sites")
        numbers = {name: n for n, name in enumerate(dict.fromkeys(name for part in parts for name in part.contigs))}
        contig = [np.array([numbers[name] for name in part.contigs], dtype=np.int32)[part.contig] for part in parts]
        arrays = zip(*((part.position, part.reference, part.counts, part.lines) for part in parts), strict=True)
        position, reference, counts, lines = map(np.concatenate, arrays)
        filtered = sum((part.filtered for part in parts), Counter[str]())
        return cls(path, list(numbers), np.concatenate(contig), position, reference, counts, lines, filtered)

    def error(self, site: int, problem: str) -> InputError:
        place = f"{self.contigs[self.contig[site]]}:{self.position[site]}"
        return error_at(self.path, int(self.lines[site]) or None, f"{place} {problem}")
