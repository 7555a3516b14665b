"""Signs that the reads behind a somatic call are artefacts. The model takes errors to be independent; these are not."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from seqvi.io.arrays import Array

_STRAND_P, _STRAND_SHARE = 0.01, 0.1
_BASE_QUALITY, _BASE_QUALITY_GAP = 20, 5
_MAPPING_QUALITY = 30
_END_DISTANCE = 8

FILTERS = {
    "StrandBias": f"Under {_STRAND_SHARE:.0%} of the supporting reads are on one strand, unlike the others (p < {_STRAND_P})",
    "BaseQuality": f"The supporting bases have a median quality below {_BASE_QUALITY}, and {_BASE_QUALITY_GAP} below the others",
    "MappingQuality": f"The supporting reads have a median mapping quality below {_MAPPING_QUALITY}",
    "ReadEnd": f"The variant typically lies within {_END_DISTANCE} bases of the ends of its reads, unlike in the others",
    "NormalSupport": "The normal's reads support the variant too",
}


@dataclass(frozen=True)
class Pileup:
    """The fragments that cover one variant, each field by fragment."""

    supports: Array  # clearly favours the variant
    opposes: Array  # clearly favours another allele
    log_ratio: Array  # ln p(fragment | variant) - ln p(fragment | no variant)
    in_normal: Array
    reverse: Array
    base_quality: Array
    mapping_quality: Array
    end_distance: Array


def artefacts(pileup: Pileup) -> dict[str, bool]:
    """Whether the call fails each filter. The tumours' other reads show what is usual at this place."""
    own, others = pileup.supports & ~pileup.in_normal, pileup.opposes & ~pileup.in_normal
    if not own.any():
        return dict.fromkeys(FILTERS, False)

    def medians(values: Array) -> tuple[float, float]:
        return float(np.median(values[own])), float(np.median(values[others if others.any() else own]))

    quality, usual_quality = medians(pileup.base_quality)
    distance, usual_distance = medians(pileup.end_distance)
    return {
        "StrandBias": _one_strand(pileup.reverse[own], pileup.reverse[others]),
        "BaseQuality": quality < _BASE_QUALITY and quality <= usual_quality - _BASE_QUALITY_GAP,
        "MappingQuality": medians(pileup.mapping_quality)[0] < _MAPPING_QUALITY,
        "ReadEnd": distance < _END_DISTANCE and 2 * distance < usual_distance,
        "NormalSupport": _shared_with_normal(pileup),
    }


def fisher_tail(hits: int, drawn: int, marked: int, total: int) -> float:
    """The chance of at most `hits` marked items among `drawn`, out of `total` of which `marked` are marked."""
    counts = np.arange(max(0, drawn + marked - total), hits + 1)
    log_ways = _log_choose(marked, counts) + _log_choose(total - marked, drawn - counts)
    return float(np.exp(log_ways - _log_choose(total, drawn)).sum())


def _one_strand(own: Array, others: Array) -> bool:
    rarer = own.mean() < 0.5
    hits, marked = int((own == rarer).sum()), int((own == rarer).sum() + (others == rarer).sum())
    return (
        hits < _STRAND_SHARE * len(own) and 2 * fisher_tail(hits, len(own), marked, len(own) + len(others)) < _STRAND_P
    )


def _shared_with_normal(pileup: Pileup) -> bool:
    """Whether the normal's reads are likelier if an artefact affects every sample alike than if they lack the variant."""
    if not (pileup.supports & pileup.in_normal).any():
        return False
    share = min(pileup.supports.sum() / (pileup.supports | pileup.opposes).sum(), 1 - 1e-9)
    return bool(np.logaddexp(np.log1p(-share), np.log(share) + pileup.log_ratio[pileup.in_normal]).sum() > 0)


def _log_choose(n: int, k: int | Array) -> Array:
    return np.asarray(special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1))
