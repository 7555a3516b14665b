"""The population model by listing every joint genotype. It shares no code with the package."""

import itertools
import math

import numpy as np
from scipy import special


def vcf_order(haplotypes, ploidy):
    return sorted(itertools.combinations_with_replacement(range(haplotypes), ploidy), key=lambda slots: slots[::-1])


def from_reads(log_likelihood, ploidy):
    """One sample's [read, haplotype] as the log likelihood of each genotype."""
    genotypes = vcf_order(log_likelihood.shape[1], ploidy)
    return np.array([np.log(np.exp(log_likelihood)[:, slots].mean(1)).sum() for slots in genotypes])


def joint_states(rows, ploidies, alpha):
    """(genotype indices, haplotype counts, ln p(genotypes), ln p(data | genotypes)), each over the joint states."""
    states = []
    for choice in itertools.product(*(enumerate(vcf_order(len(alpha), ploidy)) for ploidy in ploidies)):
        counts = np.bincount([haplotype for _, slots in choice for haplotype in slots], minlength=len(alpha))
        orderings = sum(math.log(len(set(itertools.permutations(slots)))) for _, slots in choice)
        log_prior = orderings + _log_beta(alpha + counts) - _log_beta(alpha)
        indices = [index for index, _ in choice]
        states.append((indices, counts, log_prior, sum(row[index] for row, index in zip(rows, indices, strict=True))))
    return tuple(map(np.array, zip(*states, strict=True)))


def posterior(rows, ploidies, alpha):
    """(log evidence, each state's probability, its genotype indices, its Dirichlet's concentrations)."""
    indices, counts, log_prior, log_likelihood = joint_states(rows, ploidies, np.asarray(alpha, float))
    log_joint = log_prior + log_likelihood
    return special.logsumexp(log_joint), special.softmax(log_joint), indices, alpha + counts


def _log_beta(alpha):
    return special.gammaln(alpha).sum() - special.gammaln(alpha.sum())
