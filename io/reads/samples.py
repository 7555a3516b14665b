"""A set of alignment files, seen as samples."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from seqvi.io.alignments import Alignments, open_alignments, refuse_repeats
from seqvi.io.errors import InputError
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


def open_samples(
    paths: Sequence[Path],
    reference: Reference,
    scratch: Path,
    names: Sequence[str] | None = None,
    per_file: bool = False,
) -> Samples:
    """By default files are split and merged by SM.

    With `names`, each file is wholly the sample named for it. With `per_file`, each is a sample of its own.
    """
    if not paths:
        raise InputError("no alignments were given; name at least one BAM, CRAM or SAM file")
    refuse_repeats(paths)
    opened = [open_alignments(path, reference, scratch) for path in paths]
    if per_file and names is None:
        names = _distinct_names(opened)
    held = [file.samples for file in opened] if names is None else [(name,) for name in names]
    index = {name: number for number, name in enumerate(dict.fromkeys(name for own in held for name in own))}
    files = (
        SampleFile(file, index[own[0]] if len(own) == 1 else {g: index[name] for g, name in file.read_groups.items()})
        for file, own in zip(opened, held, strict=True)
    )
    return Samples(tuple(index), tuple(files))


def _distinct_names(files: Sequence[Alignments]) -> list[str]:
    """Each file's SM; where that is shared or there are several, its name; where that is shared too, its path."""
    names = [file.samples[0] if len(file.samples) == 1 else file.path.stem for file in files]
    for fallback in ([file.path.stem for file in files], [str(file.path) for file in files]):
        names = [name if names.count(name) == 1 else other for name, other in zip(names, fallback, strict=True)]
    return names
