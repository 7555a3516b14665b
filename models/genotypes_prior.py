"""Priors over the genotypes of a locus. Each returns log probabilities [locus, genotype], -inf for padding."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from seqvi.io.arrays import Array
from seqvi.models.genotypes import copies, genotype_present, log_orderings
from seqvi.models.reads import ReadLikelihoods

SNV_HETEROZYGOSITY, INDEL_HETEROZYGOSITY = 1e-3, 1e-4


@dataclass(frozen=True)
class PriorTerms:
    """ln p(g) = base + snvs ln(theta_snv) + indels ln(theta_indel) + const. Each term is [locus, genotype]."""

    base: Array
    snvs: Array
    indels: Array

    def log_prior(self, snv: float | Array = SNV_HETEROZYGOSITY, indel: float | Array = INDEL_HETEROZYGOSITY) -> Array:
        return special.log_softmax(self.base + self.snvs * np.log(snv) + self.indels * np.log(indel), axis=-1)


def flat(data: ReadLikelihoods, ploidy: int) -> PriorTerms:
    """Every genotype is as likely as any other."""
    base = np.where(genotype_present(data.haplotype_present, ploidy), 0.0, -np.inf)
    return PriorTerms(base, np.zeros_like(base), np.zeros_like(base))


def hardy_weinberg(data: ReadLikelihoods, ploidy: int) -> PriorTerms:
    """Independent haplotypes, with frequencies in proportion to the product of their variants' rates."""
    haplotypes = data.carries.shape[1]
    dosage = copies(haplotypes, ploidy).astype(float) @ data.carries
    return _terms(data, ploidy, log_orderings(haplotypes, ploidy), dosage)


def coalescent(data: ReadLikelihoods, ploidy: int) -> PriorTerms:
    """The neutral frequency spectrum: a variant of rate theta is on k of the P slots with probability theta / k.

    Each choice of the k slots is equally likely, and variants are independent.
    """
    haplotypes = data.carries.shape[1]
    dosage = copies(haplotypes, ploidy) @ data.carries
    k = np.arange(ploidy + 1)
    log_spectrum = -np.log(np.maximum(k, 1) * special.comb(ploidy, k))
    return _terms(data, ploidy, log_orderings(haplotypes, ploidy) + log_spectrum[dosage].sum(-1), dosage > 0)


def haplotype_log_frequencies(
    data: ReadLikelihoods, snv: float = SNV_HETEROZYGOSITY, indel: float = INDEL_HETEROZYGOSITY
) -> Array:
    """[locus, haplotype]: the prior of a single haplotype."""
    return hardy_weinberg(data, 1).log_prior(snv, indel)


def _terms(data: ReadLikelihoods, ploidy: int, base: Array, mutations: Array) -> PriorTerms:
    """`mutations` [locus, genotype, variant] is how many times a genotype pays each variant's rate."""
    per_variant = np.stack([np.log(data.mutability), ~data.is_indel, data.is_indel], axis=-1)
    log_mutability, snvs, indels = np.moveaxis(mutations @ per_variant, -1, 0)
    present = genotype_present(data.haplotype_present, ploidy)
    return PriorTerms(np.where(present, base + log_mutability, -np.inf), snvs, indels)
