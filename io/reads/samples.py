"""A set of alignment files, seen as samples."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from seqvi.io.alignments import Alignments, open_alignments, refuse_repeats
from seqvi.io.errors import InputError, error_at
from seqvi.io.reference import Reference

NO_SAMPLE = -1


@dataclass(frozen=True)
class SampleFile:
    """`sample` is the index of the file's one sample, or that of each of its read groups."""

    alignments: Alignments
    sample: int | Mapping[str, int]


@dataclass(frozen=True)
class Samples:
    names: tuple[str, ...]
    files: tuple[SampleFile, ...]


def open_samples(paths: Sequence[Path], reference: Reference, scratch: Path, normal: bool = False) -> Samples:
    """Files are split and merged by SM. With `normal`, the first file is a sample of its own whatever its SM."""
    if not paths:
        raise InputError("no alignments were given; name at least one BAM, CRAM or SAM file")
    refuse_repeats(paths)
    opened = [open_alignments(path, reference, scratch) for path in paths]
    held = [file.samples for file in opened]
    if normal:
        if len(held[0]) > 1:
            raise error_at(paths[0], None, "holds several samples; give a file with the normal's reads alone")
        (name,) = held[0]
        while any(name in own for own in held[1:]):
            name += "_normal"
        held[0] = (name,)
    index = {name: number for number, name in enumerate(dict.fromkeys(name for own in held for name in own))}
    files = (
        SampleFile(file, index[own[0]] if len(own) == 1 else {g: index[name] for g, name in file.read_groups.items()})
        for file, own in zip(opened, held, strict=True)
    )
    return Samples(tuple(index), tuple(files))
