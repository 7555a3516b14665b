"""The one pass over bins. NumPy's exponential is far faster than a compiled loop's, so it sits between two.

Both loops work on runs of points of one segment, whose terms are constant, so that the compiler can vectorise them.
"""

import numpy as np

from seqvi.io.arrays import Array
from seqvi.io.jit import compiled, compiled_with

_NEGLIGIBLE = -40.0  # a log probability that cannot change a sum in float64
_BLOCK = 8192  # points whose intermediate values stay in the cache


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
    plain = np.ones(_BLOCK), np.zeros(_BLOCK)
    for block in (slice(first, first + _BLOCK) for first in range(0, len(values), _BLOCK)):
        y, segments = values[block], segment[block]
        size, extra = (weight[block], variance[block]) if len(weight) else (plain[0][: len(y)], plain[1])
        logits, peak, runs = _logits(y, segments, extra, terms, _NEGLIGIBLE)
        odds = np.exp(logits)
        total = odds.sum(0)
        log_total = np.log(total)
        _add_up(y, segments, runs, size, extra, terms, logits, odds, size / total, log_total, peak, sums, totals)
        if len(log_probs):
            log_probs[block] = (_logits(y, segments, extra, terms, -np.inf)[0] - log_total).T
        if len(log_density):
            log_density[block] = peak + log_total
    return sums, totals


@compiled
def _logits(values: Array, segment: Array, variance: Array, terms: Array, floor: float) -> tuple[Array, Array, Array]:
    """(logits as [component, point], less each point's largest and at least `floor`; that largest; the runs' edges)."""
    count, components = len(values), terms.shape[1]
    logits, peak, runs = np.empty((components, count)), np.full(count, -np.inf), np.zeros(count + 1, np.uint32)
    found = 0
    for end in range(1, count + 1):
        if end == count or segment[end] != segment[end - 1]:
            found += 1
            runs[found] = end
    for run in range(found):
        j = segment[runs[run]]
        for m in range(components):
            offset, centre, half = terms[j, m, 0], terms[j, m, 1], terms[j, m, 2] / 2
            for i in range(runs[run], runs[run + 1]):
                logit = offset - half * ((values[i] - centre) ** 2 + variance[i])
                logits[m, i], peak[i] = logit, max(peak[i], logit)
    for m in range(components):
        for point in range(count):
            logits[m, point] = max(logits[m, point] - peak[point], floor)
    return logits, peak, runs[: found + 1]


@compiled_with(fastmath={"reassoc"})
def _add_up(
    values: Array,
    segment: Array,
    runs: Array,
    weight: Array,
    variance: Array,
    terms: Array,
    logits: Array,
    odds: Array,
    unit: Array,
    log_total: Array,
    peak: Array,
    sums: Array,
    totals: Array,
) -> None:
    for run in range(len(runs) - 1):
        j, entropy, log_normaliser = segment[runs[run]], 0.0, 0.0
        for i in range(runs[run], runs[run + 1]):
            entropy += weight[i] * log_total[i]
            log_normaliser += weight[i] * (peak[i] + log_total[i])
        for m in range(len(odds)):
            centre, count, first, second = terms[j, m, 1], 0.0, 0.0, 0.0
            for i in range(runs[run], runs[run + 1]):
                share, residual = odds[m, i] * unit[i] * (logits[m, i] > _NEGLIGIBLE), values[i] - centre
                count += share
                first += share * residual
                second += share * (residual**2 + variance[i])
                entropy -= share * logits[m, i]
            sums[j, m, 0] += count
            sums[j, m, 1] += first
            sums[j, m, 2] += second
        totals[j, 0] += entropy
        totals[j, 1] += log_normaliser
