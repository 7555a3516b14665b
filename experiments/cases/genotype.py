"""Diploids at 8x with three haplotypes, under the flat prior."""

import numpy as np

import seqvi

PRIORS = {"genotype": "flat"}
METHODS = ("exact", "closed-form", "svi", "autoguide")
LOCI, DEPTH, ERROR = 50, 8, 0.1
GENOTYPES = np.array([(0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2)])


def draw(seed: int) -> tuple[seqvi.ReadLikelihoods, dict[str, np.ndarray]]:
    rng = np.random.default_rng(seed)
    genotype = rng.integers(len(GENOTYPES), size=(LOCI, 1))
    source = GENOTYPES[genotype, rng.integers(2, size=(LOCI, DEPTH))]
    shown = (source + rng.choice(3, source.shape, p=[1 - ERROR, ERROR / 2, ERROR / 2])) % 3
    likelihood = np.where(shown[..., None] == np.arange(3), 1 - ERROR, ERROR / 2)
    return seqvi.ReadLikelihoods(np.log(likelihood)), {"genotype": genotype}
