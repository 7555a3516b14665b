"""The replicates of every sample, on one list of sites with one reference base each."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from seqvi.io.arrays import Array
from seqvi.io.counts.library import BASE_CODES, BASES, UNKNOWN, Library
from seqvi.io.errors import error_at
from seqvi.io.reference import Reference
from seqvi.io.regions import UNKNOWN_LENGTH, contig_mismatch, select_regions, within

_FETCHED_AT_ONCE = 1 << 20
_WRONG_REFERENCE = 0.5  # the share of well covered sites whose commonest base may differ from the reference


@dataclass(frozen=True)
class Experiment:
    """`samples` holds counts as [replicate, site, strand, base]. The first sample is the baseline."""

    contigs: Mapping[str, int | None]  # with lengths, where a FASTA gave them
    contig: Array
    position: Array
    reference: Array
    samples: Mapping[str, Array]
    filtered: Counter[str] = field(default_factory=Counter)

    def __len__(self) -> int:
        return len(self.position)

    def at(self, sites: Array | slice) -> "Experiment":
        samples = {name: counts[:, sites] for name, counts in self.samples.items()}
        return Experiment(self.contigs, self.contig[sites], self.position[sites], self.reference[sites], samples)

    def covered_in(self, *samples: str) -> Array:
        """Which sites have reads in every one of the samples."""
        return np.asarray(np.all([self.samples[name].any((0, 2, 3)) for name in samples], axis=0))

    @property
    def contig_names(self) -> Array:
        return np.asarray(np.array(list(self.contigs), dtype=object)[self.contig])


def assemble(samples: Mapping[str, list[Library]], fasta: Reference | None, regions: str | None) -> Experiment:
    """Join libraries on the union of their sites. Their lists are emptied, so that counts are never held twice."""
    everything = [library for libraries in samples.values() for library in libraries]
    for library in everything if fasta else ():
        assert fasta is not None
        if absent := [name for name in library.contigs if name not in fasta.lengths]:
            raise contig_mismatch(library.path, absent, fasta.path, fasta.lengths)
    seen = dict.fromkeys(name for library in everything for name in library.contigs)
    contigs = {name: fasta.lengths[name] for name in fasta.lengths if name in seen} if fasta else seen
    numbers = {name: number for number, name in enumerate(contigs)}
    keys = {name: [_keys(library, numbers) for library in libraries] for name, libraries in samples.items()}
    _require_overlap(samples, keys)
    sites = _union([key for group in keys.values() for key in group])
    contig, position = (sites >> 32).astype(np.int32), sites & 0xFFFFFFFF
    reference = _fetch(fasta, list(contigs), contig, position) if fasta else np.full(len(sites), UNKNOWN, np.uint8)
    strands = min(library.counts.shape[1] for library in everything)
    filtered = sum((library.filtered for library in everything), Counter[str]())
    source, first = fasta.path if fasta else "an earlier file", everything[0].path
    everything.clear()

    counts = {}
    for name, libraries in samples.items():
        counts[name] = np.zeros((len(libraries), len(sites), strands, len(BASES)), dtype=np.int32)
        for replicate, key in zip(counts[name], keys[name], strict=True):
            library, places = libraries.pop(0), np.searchsorted(sites, key)
            _check_reference(library, reference[places], source, fasta)
            if fasta is None:
                reference[places] = np.minimum(reference[places], library.reference)
            replicate[places] = library.counts if strands == 2 else library.counts.sum(1, keepdims=True)
    experiment = _with_reference(Experiment(contigs, contig, position, reference, counts), fasta is not None)
    kept = (experiment.reference != UNKNOWN) & _selected(experiment, fasta, regions)
    filtered["sites without a reference base"] += int((experiment.reference == UNKNOWN).sum())
    if not kept.any():
        raise error_at(first, None, "no site with a known reference base" + f" lies in {regions}" * bool(regions))
    return replace(experiment if kept.all() else experiment.at(kept), filtered=+filtered)


def _keys(library: Library, numbers: Mapping[str, int]) -> Array:
    keys = (
        np.array([numbers[name] for name in library.contigs], dtype=np.int64)[library.contig] << 32 | library.position
    )
    order = np.argsort(keys, kind="stable")
    repeated = order[1:][np.diff(keys[order]) == 0]
    if len(repeated):
        raise library.error(int(repeated.min()), "is listed twice; give each replicate in a file of its own")
    return np.asarray(keys)


def _union(keys: Sequence[Array]) -> Array:
    union = np.sort(keys[0])
    for key in keys[1:]:
        union = union if np.array_equal(union, key) else np.union1d(union, key)
    return union


def _require_overlap(samples: Mapping[str, list[Library]], keys: Mapping[str, list[Array]]) -> None:
    """Each file must share a site with the baseline sample, and each of the baseline's files with another file."""
    baseline = next(iter(samples))
    for name, libraries in samples.items():
        for library, key in zip(libraries, keys[name], strict=True):
            groups = samples if name == baseline else [baseline]
            others = [
                pair
                for group in groups
                for pair in zip(samples[group], keys[group], strict=True)
                if pair[0] is not library
            ]
            if others and not any(np.isin(key, other).any() for _, other in others):
                partner = others[-1][0]
                if not set(library.contigs) & set(partner.contigs):
                    raise contig_mismatch(library.path, library.contigs, partner.path, partner.contigs)
                raise error_at(library.path, None, f"has no site in common with {partner.path}; check the coordinates")


def _fetch(fasta: Reference, names: Sequence[str], contig: Array, position: Array) -> Array:
    codes = np.empty(len(position), dtype=np.uint8)
    cuts = np.flatnonzero(np.diff(contig) | np.diff(position // _FETCHED_AT_ONCE)) + 1
    for start, end in zip([0, *cuts], [*cuts, len(position)], strict=True):
        first = int(position[start])
        letters = fasta.fetch(names[contig[start]], first - 1, int(position[end - 1]))
        codes[start:end] = BASE_CODES[np.frombuffer(letters, np.uint8)[position[start:end] - first]]
    return codes


def _check_reference(library: Library, expected: Array, source: object, fasta: Reference | None) -> None:
    mend = "use one reference for all the files"
    if fasta is not None:
        beyond = library.position > np.array([fasta.lengths[name] for name in library.contigs])[library.contig]
        if beyond.any():
            raise library.error(int(beyond.argmax()), f"lies past the end of that contig in {source}; {mend}")
    clash = (library.reference != expected) & (library.reference != UNKNOWN) & (expected != UNKNOWN)
    if clash.any():
        site = int(clash.argmax())
        bases = BASES[library.reference[site]], BASES[expected[site]]
        raise library.error(site, f"has the reference base {bases[0]} here but {bases[1]} in {source}; {mend}")
    stated, totals = np.minimum(expected, library.reference), library.counts.sum(1)
    judged = (stated != UNKNOWN) & (totals.sum(-1) >= 5)
    unlike = judged & (totals.argmax(-1) != stated)
    if judged.sum() >= 20 and unlike.sum() > _WRONG_REFERENCE * judged.sum():
        problem = f"is one of {unlike.sum():,} sites in {judged.sum():,} where most reads differ from the reference"
        raise library.error(int(unlike.argmax()), f"{problem}; give the reference that the reads were aligned to")


def _with_reference(experiment: Experiment, from_fasta: bool) -> Experiment:
    """Where nothing states the reference, it is the commonest base of the first sample that covers the site."""
    reference = experiment.reference.copy()
    for counts in () if from_fasta else experiment.samples.values():
        unknown = np.flatnonzero(reference == UNKNOWN)
        totals = counts.sum((0, 2))[unknown] if len(unknown) else np.zeros((0, len(BASES)))
        reference[unknown] = np.where(totals.any(-1), totals.argmax(-1), UNKNOWN)
    return replace(experiment, reference=reference)


def _selected(experiment: Experiment, fasta: Reference | None, regions: str | None) -> Array:
    chosen = np.ones(len(experiment), dtype=bool)
    if regions is not None:
        wanted = select_regions(regions, fasta.lengths if fasta else dict.fromkeys(experiment.contigs, UNKNOWN_LENGTH))
        edges = np.searchsorted(experiment.contig, np.arange(len(experiment.contigs) + 1))
        for name, start, end in zip(experiment.contigs, edges, edges[1:], strict=False):
            chosen[start:end] = within(wanted, name, experiment.position[start:end] - 1)
    return chosen
