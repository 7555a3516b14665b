"""Unordered genotypes in VCF order, and their likelihood when each haplotype gives an equal share of the reads.

In VCF order, the genotypes of the first H haplotypes come before all others, so padding is always at the end.
"""

import math
from functools import cache
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from seqvi.io.arrays import Array
from seqvi.io.errors import InputError

MAX_PLOIDY = 64
MAX_HAPLOTYPES = 200
MAX_GENOTYPES = 25_000
_BLOCK = 1_000_000  # reads times genotypes held at once


def genotype_count(haplotypes: int, ploidy: int) -> int:
    return math.comb(haplotypes + ploidy - 1, ploidy)


def haplotype_limit(ploidy: int, most_genotypes: int = MAX_GENOTYPES) -> int:
    """The most haplotypes that give no more than `most_genotypes`, and at least 2."""
    check_ploidy(ploidy)
    return max((n for n in range(2, MAX_HAPLOTYPES + 1) if genotype_count(n, ploidy) <= most_genotypes), default=2)


def check_ploidy(ploidy: int) -> None:
    if not 1 <= ploidy <= MAX_PLOIDY:
        raise InputError(f"the ploidy is {ploidy}; give a whole number from 1 to {MAX_PLOIDY}")


@cache
def genotypes(haplotypes: int, ploidy: int) -> Array:
    """[genotype, slot]: the haplotype in each slot, ascending."""
    check_ploidy(ploidy)
    if genotype_count(haplotypes, ploidy) > MAX_GENOTYPES:
        problem = f"{haplotypes} haplotypes at ploidy {ploidy} give more than {MAX_GENOTYPES:,} genotypes"
        raise InputError(f"{problem}; keep at most {haplotype_limit(ploidy)} haplotypes")
    descending = combinations_with_replacement(range(haplotypes - 1, -1, -1), ploidy)
    return _fixed(np.array(list(descending))[::-1, ::-1].copy())


@cache
def copies(haplotypes: int, ploidy: int) -> Array:
    """[genotype, haplotype]: how many slots hold each haplotype."""
    return _fixed((genotypes(haplotypes, ploidy)[..., None] == np.arange(haplotypes)).sum(1))


@cache
def log_orderings(haplotypes: int, ploidy: int) -> Array:
    """[genotype]: ln P! / prod_h copies_h!."""
    return _fixed(math.lgamma(ploidy + 1) - special.gammaln(copies(haplotypes, ploidy) + 1).sum(-1))


def genotype_index(slots: Array) -> Array:
    """The place in VCF order of genotypes given as [..., slot], in any order of slots."""
    ploidy = slots.shape[-1]
    return np.asarray(_rank_terms(int(slots.max()) + 1, ploidy)[np.sort(slots), np.arange(ploidy)].sum(-1))


def genotype_labels(haplotypes: int, ploidy: int) -> list[str]:
    return ["/".join(map(str, slots)) for slots in genotypes(haplotypes, ploidy).tolist()]


def genotype_present(haplotype_present: Array, ploidy: int) -> Array:
    """[..., haplotype] to [..., genotype]: False where a genotype holds padding."""
    return haplotype_present[..., genotypes(haplotype_present.shape[-1], ploidy)[:, -1]]


def genotype_log_likelihood(log_likelihood: Array, ploidy: int) -> Array:
    """[..., read, haplotype] to [..., genotype]: sum_n ln (1/P) sum_k p(r_n | g_k). A row of zeros adds nothing."""
    shares = copies(log_likelihood.shape[-1], ploidy).T / ploidy
    peak = log_likelihood.max(-1, keepdims=True)
    scaled = np.exp(np.maximum(log_likelihood - peak, -700))
    total = np.repeat(peak.sum(-2), shares.shape[1], axis=-1)
    # One logarithm serves as many reads as can be multiplied without underflow.
    step = max(min(_BLOCK // max(total.size, 1), int(700 / (1 - math.log(scaled.min(initial=1))))), 1)
    for start in range(0, scaled.shape[-2], step):
        total += np.log((scaled[..., start : start + step, :] @ shares).prod(-2))
    return total


@cache
def _rank_terms(haplotypes: int, ploidy: int) -> Array:
    return np.array([[math.comb(h + slot, slot + 1) for slot in range(ploidy)] for h in range(haplotypes)])


def _fixed(array: Array) -> Array:
    array.flags.writeable = False
    return array
