"""An independent exact posterior: the likelihood is a polynomial in the fractions, integrated term by term."""

from collections import defaultdict

import numpy as np
from scipy import optimize, special, stats


def terms(likelihood, alpha):
    """Reads [read, slot] to (ln evidence, concentrations [term, slot], weights): a mixture of Dirichlets."""
    weights, log_evidence = {(0,) * len(alpha): 1.0}, 0.0
    for seen, row in enumerate(likelihood):
        grown = defaultdict(float)
        for counts, weight in weights.items():
            for slot, value in enumerate(row):
                more = (*counts[:slot], counts[slot] + 1, *counts[slot + 1 :])
                grown[more] += weight * value * (alpha[slot] + counts[slot]) / (sum(alpha) + seen)
        total = sum(grown.values())
        weights, log_evidence = {counts: value / total for counts, value in grown.items()}, log_evidence + np.log(total)
    return log_evidence, np.array(list(weights)) + alpha, np.array(list(weights.values()))


class Exact:
    """The posterior of one locus. `likelihood` is [sample, read, haplotype], and `alpha` [sample, slot]."""

    def __init__(self, likelihood, genotypes, log_prior, alpha):
        self.cells = [[terms(rows[:, g], a) for rows, a in zip(likelihood, alpha, strict=True)] for g in genotypes]
        log_joint = log_prior + [sum(cell[0] for cell in cells) for cells in self.cells]
        self.log_evidence, self.genotype = special.logsumexp(log_joint), special.softmax(log_joint)

    def marginal(self, sample, slot):
        """(mean, sd, lower, upper)."""
        counts = np.concatenate([cells[sample][1] for cells in self.cells])
        weights = np.concatenate([p * cells[sample][2] for p, cells in zip(self.genotype, self.cells, strict=True)])
        counts, weights = counts[weights > 1e-12], weights[weights > 1e-12]
        parts = stats.beta(counts[:, slot], counts.sum(1) - counts[:, slot])
        mean = weights @ parts.mean()
        ends = [optimize.brentq(lambda x, p=p: weights @ parts.cdf(x) - p, 0, 1) for p in (0.025, 0.975)]
        return mean, np.sqrt(weights @ (parts.var() + parts.mean() ** 2) - mean**2), *ends
