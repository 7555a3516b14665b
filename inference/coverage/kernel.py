"""The one pass over bins. NumPy's exponential is far faster than a compiled loop's, so it sits between two."""

import numpy as np

from seqvi.io.arrays import Array
from seqvi.io.jit import compiled

_NEGLIGIBLE = -40.0  # a log probability that cannot change a sum in float64
_BLOCK = 4096  # points whose intermediate values stay in the cache


def assign(
    values: Array, segment: Array, weight: Array, variance: Array, terms: Array, log_probs: Array, log_density: Array
) -> tuple[Array, Array]:
    """Normalise offset - precision (value - centre)^2 / 2 over each point's components, and add up the results.

    `terms` is [segment, component, (offset, centre, precision)]. `weight` and `variance` are empty unless the points
    are groups of bins. `log_probs` [point, component] and `log_density` [point] are filled unless they are empty.

    Returns the sums of r, r (value - centre) and r (value - centre)^2 as [segment, component, 3], and each segment's
    (entropy, log normaliser).
    """
    sums, totals = np.zeros(terms.shape), np.zeros((len(terms), 2))
    for block in (slice(first, first + _BLOCK) for first in range(0, len(values), _BLOCK)):
        points = values[block], segment[block], weight[block], variance[block]
        logits, peak = _logits(*points, terms)
        floored = np.maximum(logits, _NEGLIGIBLE)
        odds = np.exp(floored)
        total = odds.sum(0)
        log_total = np.log(total)
        _add_up(*points, terms, floored, odds, total, log_total, peak, sums, totals)
        if len(log_probs):
            log_probs[block] = (logits - log_total).T
        if len(log_density):
            log_density[block] = peak + log_total
    return sums, totals


@compiled
def _logits(values: Array, segment: Array, weight: Array, variance: Array, terms: Array) -> tuple[Array, Array]:
    """[component, point], less each point's largest, which is returned too."""
    logits, peak = np.empty((terms.shape[1], len(values))), np.full(len(values), -np.inf)
    for m in range(len(logits)):
        for i in range(len(values)):
            j = np.uint32(segment[i])
            squared = (values[i] - terms[j, m, 1]) ** 2 + (variance[i] if len(weight) else 0.0)
            logits[m, i] = terms[j, m, 0] - 0.5 * terms[j, m, 2] * squared
            peak[i] = max(peak[i], logits[m, i])
    for m in range(len(logits)):
        for i in range(len(values)):
            logits[m, i] -= peak[i]
    return logits, peak


@compiled
def _add_up(
    values: Array,
    segment: Array,
    weight: Array,
    variance: Array,
    terms: Array,
    logits: Array,
    odds: Array,
    total: Array,
    log_total: Array,
    peak: Array,
    sums: Array,
    totals: Array,
) -> None:
    for i in range(len(values)):
        j = np.uint32(segment[i])
        size, extra = (weight[i], variance[i]) if len(weight) else (1.0, 0.0)
        unit, entropy = size / total[i], size * log_total[i]
        for m in range(len(odds)):
            share, residual = odds[m, i] * unit * (logits[m, i] > _NEGLIGIBLE), values[i] - terms[j, m, 1]
            sums[j, m, 0] += share
            sums[j, m, 1] += share * residual
            sums[j, m, 2] += share * (residual**2 + extra)
            entropy -= share * logits[m, i]
        totals[j, 0] += entropy
        totals[j, 1] += size * (peak[i] + log_total[i])
