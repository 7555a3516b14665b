"""A table of samples and their ploidies."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from seqvi.io.errors import error_at, log, quoted
from seqvi.io.tables import read_table


def read_ploidies(path: Path, most: int) -> dict[str, int]:
    """Columns named ``sample`` and ``ploidy``, or those two without a header. A sample may be left out, or NA."""
    table = read_table(path, lambda names: "ploidy" in names)
    name, number = (table.require("sample", "name", "id"), table.require("ploidy")) if table.header else (0, 1)
    if not table.header and table.width != 2:
        raise error_at(path, table.first_line, "give two columns, sample and ploidy, or a header that names them")
    ploidies: dict[str, int] = {}
    for block in table.blocks():
        values = block.integers(number, missing=-1).tolist()
        for row, (sample, ploidy) in enumerate(zip(block.text(name), values, strict=True)):
            if ploidy < 0:
                continue
            if not 1 <= ploidy <= most:
                raise block.error(row, f"the ploidy is {ploidy}; give a whole number from 1 to {most}")
            if ploidies.setdefault(sample, ploidy) != ploidy:
                raise block.error(row, f"{quoted(sample)} is listed with two ploidies; keep one")
    return ploidies


def ploidies_of(samples: Sequence[str], ploidies: Mapping[str, int], path: Path, default: int) -> list[int]:
    """Each sample's ploidy, from the table that was read from `path`."""
    unknown = sorted(ploidies.keys() - set(samples))
    if len(unknown) == len(ploidies):
        raise error_at(path, None, f"names none of the input's samples, such as {quoted(samples[0])}; use those names")
    if unknown:
        log.warning("%s: %d sample(s) are not in the input, such as %s", path, len(unknown), quoted(unknown[0]))
    return [ploidies.get(sample, default) for sample in samples]
