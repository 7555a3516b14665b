"""``seqvi population``."""

import shutil
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, ClassVar

import numpy as np
from cyclopts import Parameter, validators

from seqvi.commands.base import Files
from seqvi.commands.reads import Overview, Ploidy, ReadsCommand
from seqvi.inference.calling import records, strands
from seqvi.inference.calling.sampling import sampled
from seqvi.inference.model import Model
from seqvi.inference.population.alleles import INFO, Caller
from seqvi.inference.population.model import CHECKED_LIKELIHOODS, POPULATION
from seqvi.inference.population.reading import candidate_rules, is_vcf_input
from seqvi.io import vcf
from seqvi.io.errors import InputError, error_at, log
from seqvi.io.ploidies import ploidies_of, read_ploidies
from seqvi.io.tsv import write_row
from seqvi.models.genotypes import MAX_PLOIDY
from seqvi.models.genotypes_prior import SNV_HETEROZYGOSITY
from seqvi.models.population.data import as_genotype_likelihoods
from seqvi.reporting.pictures import population as pictures

if TYPE_CHECKING:
    from seqvi.inference.population.vcf_batches import Row, VcfSource
    from seqvi.job import Job

_HAPLOTYPES = 12
_SIMULATED_SAMPLES = 16
_PICTURED_RECORDS = 2000
_END = vcf.Field("1", "Integer", "The last position of a symbolic allele")


@dataclass(frozen=True, kw_only=True)
class Population(ReadsCommand):
    model: ClassVar[Model] = POPULATION

    files: Files = field(kw_only=False, default_factory=list)
    """BAM, CRAM or SAM files, which are split and merged by SM; or one VCF or BCF with PL or GL."""
    ploidy: Ploidy | None = None
    """Copies of each locus. The default is 2 for alignments, and what a VCF shows for each genotype."""
    ploidies: Path | None = None
    """A table of sample and ploidy, for samples that differ from --ploidy."""
    heterozygosity: Annotated[float, Parameter(validator=validators.Number(gte=1e-9, lt=1))] = SNV_HETEROZYGOSITY
    """Per base, for SNVs; indels get a tenth. It sets the prior odds behind QUAL."""

    def run(self, job: "Job") -> None:
        self.require_inputs(self.files, "BAM... --reference FASTA, or a VCF")
        fitter = job.fitter
        caller = Caller(fitter.model, fitter.given, fitter.settings, self.heterozygosity, self.min_quality)
        by_method: Counter[str] = Counter()
        found = (self._call_vcf if is_vcf_input(self.files) else self._call_alignments)(job, caller, by_method)
        job.notes["loci_by_method"] = by_method
        filtered = found.written - found.passed
        job.say(f"Fitted {found.loci:,} loci. Variants that pass: {found.passed:,}; filtered: {filtered:,}.")
        for method in by_method.keys() - {fitter.settings.method}:
            job.say(f"Loci with more than two haplotypes, fitted by {method} in place of exact: {by_method[method]:,}.")
        if found.records:
            caption = (
                "Left: posterior means with 95% intervals. Right: the counts in called genotypes at passing sites."
            )
            job.picture("Allele frequencies", caption, partial(pictures.frequencies, records=found.records))

    @cached_property
    def _listed(self) -> dict[str, int]:
        return read_ploidies(self.ploidies, MAX_PLOIDY) if self.ploidies else {}

    def _sample_ploidies(self, samples: Sequence[str], default: int) -> list[int]:
        default = self.ploidy or default
        return ploidies_of(samples, self._listed, self.ploidies, default) if self.ploidies else [default] * len(samples)

    def _call_alignments(self, job: "Job", caller: Caller, by_method: Counter[str]) -> Overview:
        from seqvi.inference.population.read_calls import call_batch

        paths, reference = self._simulated(job) if self.simulate else (self.files, None)
        most = max([self.ploidy or 2, *self._listed.values()])
        source = self.source(job, paths, reference, ploidy=most, haplotypes=_HAPLOTYPES, **candidate_rules(most))
        ploidies = self._sample_ploidies(source.samples.names, 2)
        found = self.call_variants(
            job,
            source,
            ploidies,
            partial(call_batch, caller),
            info=INFO,
            filters=strands.FILTERS,
            each=lambda called: by_method.update(called.extra),
            examined_loci=_examined_loci(ploidies),
        )
        if found.examined:
            job.examine(as_genotype_likelihoods(found.examined.data), part=True)
        return found

    def _simulated(self, job: "Job") -> tuple[list[Path], Path]:
        from seqvi.inference.population.cohort_files import simulate_files

        ploidies = self._sample_ploidies([f"sample{number + 1}" for number in range(_SIMULATED_SAMPLES)], 2)
        paths, reference, truth = simulate_files(job.scratch, self.seed, ploidies)
        with truth.open(encoding="utf-8") as source, job.open("truth.vcf") as copy:
            shutil.copyfileobj(source, copy)
        return paths, reference

    def _call_vcf(self, job: "Job", caller: Caller, by_method: Counter[str]) -> Overview:
        from seqvi.inference.population.vcf_batches import Row
        from seqvi.inference.population.vcf_calls import call_chunk

        source = self._vcf_source(job)
        file, found, examined = source.file, Overview(), 2 * _examined_loci(source.ploidy) * job.examining
        contigs, filters = dict(file.contigs), dict(records.FILTERS)
        rows: list[Row] = []
        # A sloppy header leaves contigs and filters out, so ours can be written only after the records.
        with (job.scratch / "records").open("w+", encoding="utf-8") as body, job.open("skipped.tsv") as skips:
            write_row(skips, ("chrom", "start", "end", "reason"))
            for chunk in job.map(partial(call_chunk, source, caller, examined), file.chunks(), "Calling"):
                body.writelines(chunk.lines)
                for posterior in chunk.posteriors:
                    job.record(posterior, along="locus")
                    by_method[posterior.method] += len(posterior["counts"].present)
                for skip in chunk.skipped:
                    write_row(skips, (skip.region.contig, skip.region.start + 1, skip.region.end, skip.reason))
                    job.skipped[skip.reason] += 1
                for record in chunk.records:
                    contigs.setdefault(record.contig, None)
                    filters = {name: file.filters.get(name, "From the input") for name in record.filters} | filters
                passing = [record.label() for record in chunk.records if not record.filters]
                job.calls.update(passing if self.versus else ())
                job.filtered += chunk.filtered
                found.loci = found.written = found.written + len(chunk.lines)
                found.passed += len(passing)
                pictured = _PICTURED_RECORDS * job.examining
                found.records = sampled(found.records + chunk.records, records.Record.label, pictured, self.seed)
                rows = sampled(rows + chunk.rows, Row.label, examined, self.seed)
            formats = {key: entry for key, entry in records.FORMATS.items() if key != "PS"}
            with job.open("calls.vcf") as calls:
                calls.write(
                    vcf.header(contigs, file.samples, info=INFO | {"END": _END}, formats=formats, filters=filters)
                )
                body.seek(0)
                shutil.copyfileobj(body, calls)
        _conclude(job, source, found, rows)
        return found

    def _vcf_source(self, job: "Job") -> "VcfSource":
        from seqvi.inference.population.vcf_batches import VcfSource, region_edges
        from seqvi.io.vcf_input import open_vcf

        if self.candidates or self.max_haplotypes:
            raise InputError("--candidates and --max-haplotypes are for alignments; a VCF brings its own alleles")
        if self.reference:
            log.warning("--reference is not needed for a VCF, and was not read")
        file = open_vcf(self.files[0], job.scratch)
        return VcfSource(file, np.array(self._sample_ploidies(file.samples, 0)), region_edges(file, self.regions))


def _examined_loci(ploidies: Sequence[int]) -> int:
    """As many loci of two haplotypes as the cross-check takes."""
    return max(CHECKED_LIKELIHOODS // (len(ploidies) * (max(*ploidies, 2) + 1)), 1)


def _conclude(job: "Job", source: "VcfSource", found: Overview, rows: Sequence["Row"]) -> None:
    from seqvi.inference.population.vcf_batches import alike, stack

    job.notes["counts"] = {name: getattr(found, name) for name in ("loci", "written", "passed")}
    if not found.written and job.filtered["records without PL or GL"]:
        raise error_at(
            source.file.path, None, "no record has PL or GL; call the variants again with them, or give BAMs"
        )
    if not found.written:
        log.warning("%s: no record with an alternate allele could be fitted in the regions", source.file.path)
    if job.skipped:
        log.warning("skipped %d of the loci; skipped.tsv says where and why", job.skipped.total())
    if rows:
        job.examine(stack(max(alike(rows), key=len), source.file.samples), part=True)
