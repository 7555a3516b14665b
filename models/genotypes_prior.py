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
        logits = self.base + self.snvs * np.log(snv) + self.indels * np.log(indel)
        return np.asarray(special.log_softmax(logits, axis=-1))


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

    Each choice of the k slots is equally likely. A locus has one genealogy, and a long one favours every variant, so
    S variants together gain the factor E[L^S] / E[L]^S of its length L.
    """
    haplotypes = data.carries.shape[1]
    dosage = copies(haplotypes, ploidy) @ data.carries
    k = np.arange(ploidy + 1)
    log_spectrum = -np.log(np.maximum(k, 1) * special.comb(ploidy, k))
    log_shared = _log_length_moments(ploidy, dosage.shape[-1])[(dosage > 0).sum(-1)]
    base = log_orderings(haplotypes, ploidy) + log_spectrum[dosage].sum(-1) + log_shared
    return _terms(data, ploidy, base, dosage > 0)


def haplotype_log_frequencies(
    data: ReadLikelihoods, snv: float = SNV_HETEROZYGOSITY, indel: float = INDEL_HETEROZYGOSITY
) -> Array:
    """[locus, haplotype]: the prior of a single haplotype."""
    return hardy_weinberg(data, 1).log_prior(snv, indel)


def _log_length_moments(ploidy: int, most: int) -> Array:
    """ln E[L^S] / E[L]^S for S up to `most`. With the reference, L is a sum of exponentials of means 1, ..., 1 / P."""
    means = 1 / np.arange(1, ploidy + 1)
    orders = np.arange(most + 1)
    series = (orders == 0).astype(float)  # of the moment generating function, prod 1 / (1 - mean t)
    for mean in means:
        series = np.convolve(series, mean**orders)[: most + 1]
    return np.asarray(np.log(series) + special.gammaln(orders + 1) - orders * np.log(means.sum()))


def _terms(data: ReadLikelihoods, ploidy: int, base: Array, mutations: Array) -> PriorTerms:
    """`mutations` [locus, genotype, variant] is how many times a genotype pays each variant's rate."""
    per_variant = np.stack([np.log(data.mutability), ~data.is_indel, data.is_indel], axis=-1)
    log_mutability, snvs, indels = np.moveaxis(mutations @ per_variant, -1, 0)
    present = genotype_present(data.haplotype_present, ploidy)
    return PriorTerms(np.where(present, base + log_mutability, -np.inf), snvs, indels)
