"""The likelihood of a shift in the case, with each strand's shared error rate integrated out."""

import math

import numpy as np

from seqvi.inference.rare_variant.calling.units import ERROR_CEILING, Noise, Units
from seqvi.io.arrays import Array
from seqvi.io.jit import compiled

ERROR_LOGITS = np.linspace(-15.0, 15.0, 301)
"""Where the log density of the error rate's logit is tabulated."""
_NODES = 20


def log_evidence(units: Units, shifts: Array, noise: Noise, error_prior: Array) -> Array:
    """ln p(counts | shift), up to a constant for each unit, for `shifts` as [unit, shift].

    The control has the rate e, and the case e' + shift (1 - e'), with e' its own error rate. `error_prior` is
    [transition or transversion, ERROR_LOGITS].
    """
    pairs = (units.control.reads, units.control.depth, units.case.reads, units.case.depth)
    effective = np.stack([*units.control.effective(noise), *units.case.effective(noise)], axis=-1)
    figures = np.array([noise.precision, noise.spread, noise.ratio, noise.inflation])
    counts = tuple(map(np.ascontiguousarray, pairs))
    return _all_units(counts, effective, units.transversion, np.ascontiguousarray(shifts), figures, error_prior)


@compiled
def _all_units(
    counts: tuple[Array, ...], effective: Array, kinds: Array, shifts: Array, noise: Array, error_prior: Array
) -> Array:
    result, terms = np.zeros(shifts.shape), np.empty(_NODES)
    first, spacing = ERROR_LOGITS[0], ERROR_LOGITS[1] - ERROR_LOGITS[0]
    for unit in range(len(shifts)):
        prior = error_prior[kinds[unit]]
        for strand in range(effective.shape[1]):
            x, m, y, n = (
                counts[0][unit, strand],
                counts[1][unit, strand],
                counts[2][unit, strand],
                counts[3][unit, strand],
            )
            if effective[unit, strand, 3] == 0:
                continue
            for column in range(shifts.shape[1]):
                shift = shifts[unit, column]
                low, high = _error_range(effective[unit, strand], shift, noise[2])
                step = (high - low) / _NODES
                for node in range(_NODES):
                    logit = low + (node + 0.5) * step
                    error = 1 / (1 + math.exp(-logit))
                    own = error * (1 + (noise[2] - 1) * (1 - error) / (1 + error / ERROR_CEILING))
                    likelihood = _replicates(x, m, error, noise) + _replicates(y, n, own + shift * (1 - own), noise)
                    place = (logit - first) / spacing
                    left = int(place)
                    terms[node] = likelihood / noise[3] + prior[left] + (place - left) * (prior[left + 1] - prior[left])
                peak, total = terms.max(), 0.0
                for term in terms:
                    total += math.exp(term - peak)
                result[unit, column] += peak + math.log(total * step)
    return result


@compiled
def _replicates(reads: Array, depth: Array, rate: float, noise: Array) -> float:
    """The beta-binomial log likelihood, without its binomial coefficients."""
    precision = 1 / (1 / noise[0] + noise[1] * rate * (1 - rate))
    a, b = precision * rate, precision * (1 - rate)
    empty, shared, total = math.lgamma(a), math.lgamma(precision) - math.lgamma(b), 0.0
    for replicate in range(len(reads)):
        r, n = reads[replicate], depth[replicate]
        if n > 0:
            total += shared + math.lgamma(n - r + b) - math.lgamma(n + precision)
        if r > 0:
            total += math.lgamma(r + a) - empty
    return total


@compiled
def _error_range(effective: Array, shift: float, ratio: float) -> tuple[float, float]:
    """Logits that enclose the error rate's likelihood, from binomial stand-ins for the two samples."""
    x, m, y, n = effective[0], effective[1], effective[2], effective[3]
    error = (x + 0.5) / (m + 1)
    scale = 1 + (ratio - 1) * (1 - error) / (1 + error / ERROR_CEILING)
    rate = error
    for _ in range(12):  # EM, with each of the case's reads hidden between error and variant
        own = min(scale * error, 1 - 1e-9)
        rate = own + shift * (1 - own)
        error = min((x + 0.5 + y * own / rate) / (m + 1 + n * scale), 1 - 1e-9)
    variance = error * (1 - error)
    width = 1 / math.sqrt(m * variance + n * (scale * (1 - shift) * variance) ** 2 / (rate * (1 - rate)) + 1e-3)
    centre, near, far = math.log(error / (1 - error)), min(5.5 * width, 4.0), 5 * width + 5 * width**2
    low, high = (centre - far, centre + near) if centre < 0 else (centre - near, centre + far)
    if m + n < 30:  # so few reads say little about either side
        low, high = centre - far, centre + far
    low = min(max(low, ERROR_LOGITS[0]), ERROR_LOGITS[-1] - 1)
    return low, max(min(high, ERROR_LOGITS[-1]), ERROR_LOGITS[0] + 1)
