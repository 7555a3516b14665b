"""Seeded input for the genotype model: likelihoods for the Python API, and files for the command."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from seqvi.io.reads import simulation
from seqvi.io.reads.locus import Variant
from seqvi.models.reads import ReadLikelihoods


def simulate(seed: int, loci: int = 40, depth: float = 12, haplotypes: int = 3, ploidy: int = 2) -> ReadLikelihoods:
    """Each slot holds a random haplotype, and each read names its own but for errors of Q10 to Q35."""
    rng = np.random.default_rng(seed)
    slots, depths = rng.integers(haplotypes, size=(loci, ploidy)), np.maximum(rng.poisson(depth, loci), 1)
    source = np.take_along_axis(slots, rng.integers(ploidy, size=(loci, depths.max())), axis=1)
    error = 10 ** -rng.uniform(1, 3.5, source.shape)
    shown = (source + (rng.random(source.shape) < error) * rng.integers(1, haplotypes, source.shape)) % haplotypes
    chance = np.where(
        shown[..., None] == np.arange(haplotypes), 1 - error[..., None], error[..., None] / (haplotypes - 1)
    )
    chance[np.arange(depths.max()) >= depths[:, None]] = np.nan
    return ReadLikelihoods(np.log(chance), ploidy)


def simulate_files(
    folder: Path, seed: int, length: int = 30_000, depth: float = 30, ploidy: int = 2, rate: float = 1.5e-3
) -> tuple[Path, Path, Path]:
    """Write one sample's reads, its reference and its true genotypes, and return their paths."""
    rng = np.random.default_rng(seed)
    reference = simulation.random_reference(rng, length)
    haplotypes = _deal(simulation.random_variants(rng, reference, rate), ploidy, rng)
    reads, fasta, truth = folder / "reads.bam", folder / "reference.fa", folder / "truth.vcf"
    simulation.write_reference(fasta, reference)
    simulation.write_reads(reads, reference, haplotypes, rng, depth=depth)
    simulation.write_truth(truth, reference, {"sample": haplotypes})
    return reads, fasta, truth


def _deal(variants: Sequence[Variant], ploidy: int, rng: np.random.Generator) -> list[list[Variant]]:
    """A variant is on k slots with probability in proportion to 1 / k."""
    spectrum = 1 / np.arange(1, ploidy + 1)
    haplotypes: list[list[Variant]] = [[] for _ in range(ploidy)]
    for variant, count in zip(
        variants, 1 + rng.choice(ploidy, len(variants), p=spectrum / spectrum.sum()), strict=True
    ):
        for slot in rng.permutation(ploidy)[:count]:
            haplotypes[slot].append(variant)
    return haplotypes
