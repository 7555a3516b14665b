"""Files of any supported kind to one experiment."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from seqvi.io.alignments import Alignments, is_alignment_file, open_alignments, refuse_repeats
from seqvi.io.counts.experiment import Experiment, assemble
from seqvi.io.counts.library import Filters, Library
from seqvi.io.counts.mpileup import is_mpileup, read_mpileup
from seqvi.io.counts.tables import read_count_table
from seqvi.io.errors import error_at, log
from seqvi.io.reference import Reference, open_reference
from seqvi.io.regions import Region, select_regions, tile

_TILE = 100_000
_Task = Callable[[], list[Library]]


def read_experiment(
    files: Mapping[str, Sequence[Path]],
    reference: Path | None,
    regions: str | None,
    filters: Filters,
    scratch: Path,
    map_tasks: Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]] = map,
) -> Experiment:
    """`files` lists each sample's replicates, with the baseline sample first."""
    refuse_repeats([path for paths in files.values() for path in paths])
    fasta = open_reference(reference, scratch) if reference else None
    plans = [
        (name, path, _plan(path, fasta, regions, filters, scratch)) for name, paths in files.items() for path in paths
    ]
    results = iter(map_tasks(_perform, [task for _, _, tasks in plans for task in tasks]))
    samples: dict[str, list[Library]] = {name: [] for name in files}
    for name, path, tasks in plans:
        samples[name] += _replicates(path, list(islice(results, len(tasks))), regions)
    return assemble(samples, fasta, regions)


def _plan(path: Path, fasta: Reference | None, regions: str | None, filters: Filters, scratch: Path) -> list[_Task]:
    """Tasks that each return a part of every replicate in the file."""
    if not is_alignment_file(path):
        return [partial(_read_text, path, filters)]
    alignments = open_alignments(path, fasta, scratch)
    wanted = select_regions(regions, alignments.lengths)
    usable = [r for r in wanted if r.contig in alignments.occupied and (fasta is None or r.contig in fasta.lengths)]
    return [partial(_count_samples, alignments, filters, region) for region in tile(usable, _TILE)]


def _perform(task: _Task) -> list[Library]:
    return task()


def _read_text(path: Path, filters: Filters) -> list[Library]:
    return read_mpileup(path, filters) if is_mpileup(path) else [read_count_table(path)]


def _count_samples(alignments: Alignments, filters: Filters, region: Region) -> list[Library]:
    from seqvi.io.counts.pileup import count_bases

    return [count_bases(alignments, sample, filters, region) for sample in alignments.samples]


def _replicates(path: Path, parts: list[list[Library]], regions: str | None) -> list[Library]:
    libraries = [Library.joined(path, pieces) if len(pieces) > 1 else pieces[0] for pieces in zip(*parts, strict=True)]
    covered = [library for library in libraries if library.counts.any()]
    if not covered:
        reasons = ", ".join(f"{n:,} {why}" for library in libraries for why, n in library.filtered.items() if n)
        mend = f" after filtering {reasons}; see --min-base-quality and --min-mapping-quality" * bool(reasons)
        raise error_at(path, None, "holds no counts" + f" in {regions}" * bool(regions) + mend)
    if len(covered) > 1:
        log.warning("%s: holds %d samples, and each is taken as a replicate", path, len(covered))
    return covered
