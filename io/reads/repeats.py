"""Tandem repeats, in which polymerases slip: both the sequencer's and the cell's."""

import numpy as np

from seqvi.io.arrays import Array
from seqvi.io.jit import compiled
from seqvi.io.reads.locus import Variant
from seqvi.io.reads.options import MAX_INDEL

_MAX_PERIOD = 6
# The Phred chance that a read gains a base in a homopolymer, or loses one, by the homopolymer's length.
_SLIP_QUALITY = np.interp(np.arange(41), [1, 3, 6, 10, 15, 20, 40], [45, 43, 33, 21, 16, 14, 12])
_SLIP = 10 ** (-_SLIP_QUALITY / 10)
_EXTEND, _EXTEND_IN_UNITS = 0.2, 0.5
_TRANSITIONS = {"AG", "GA", "CT", "TC"}
_MNV_SHARE = 0.01  # of the SNV rate, for a given change of two adjacent bases
_INDEL_SHARE = 0.15  # of the indel rate, for a given indel of one base outside repeats


@compiled
def homopolymer_equivalent(tract: int, period: int) -> int:
    """The length of the homopolymer that slips as often as a repeat of `tract` bases."""
    return min(int(tract / (0.4 + 0.6 * period)), len(_SLIP) - 1)


@compiled
def gap_probabilities(sequence: Array, opening: Array, extension: Array) -> None:
    """Fill in the chance of opening and of extending a gap after each base.

    A gap anywhere in a repeat spells the same read, so the repeat's chance is shared among its bases.
    """
    for index in range(len(sequence)):
        opening[index], extension[index] = _SLIP[1], _EXTEND
    for period in range(1, _MAX_PERIOD + 1):
        start = 0
        for end in range(period, len(sequence) + 1):
            if end < len(sequence) and sequence[end] == sequence[end - period]:
                continue
            if end - start >= 2 * period:
                chance = _SLIP[homopolymer_equivalent(end - start, period)] / (end - start)
                for index in range(start, end):
                    if chance > opening[index]:
                        opening[index], extension[index] = chance, _EXTEND if period == 1 else _EXTEND_IN_UNITS
            start = end - period + 1


def left_aligned(variant: Variant, reference: str, origin: int) -> Variant:
    """Without the bases that REF and ALT share, and as far left as it goes. `reference` starts at `origin`."""
    position, ref, alt = variant
    while ref and alt and ref[-1] == alt[-1]:
        ref, alt = ref[:-1], alt[:-1]
    while ref and alt and ref[0] == alt[0]:
        position, ref, alt = position + 1, ref[1:], alt[1:]
    if bool(ref) == bool(alt):
        return Variant(position, ref, alt)
    bases, limit = ref or alt, max(position - MAX_INDEL, origin, 0)
    while position > limit and reference[position - 1 - origin] == bases[-1]:
        position, bases = position - 1, bases[-1] + bases[:-1]
    return Variant(position, bases, "") if ref else Variant(position, "", bases)


def reach(variant: Variant, reference: str, origin: int) -> int:
    """Where the variant would end if it were shifted as far right as it goes."""
    if variant.ref and variant.alt:
        return variant.end
    bases, after = variant.ref or variant.alt, reference[variant.end - origin : variant.end - origin + MAX_INDEL]
    return variant.end + next((i for i, base in enumerate(after) if base != bases[i % len(bases)]), len(after))


def mutability(variant: Variant, reaches: int) -> float:
    """The prior rate of this very allele, as a multiple of the heterozygosity of SNVs or of indels."""
    if not variant.is_indel:
        if len(variant.ref) > 1:
            return float(_MNV_SHARE ** (len(variant.ref) / 2))
        return 2 / 3 if variant.ref + variant.alt in _TRANSITIONS else 1 / 6
    bases = max(variant.ref, variant.alt, key=len)
    period = (bases + bases).index(bases, 1)
    tract = reaches - variant.position
    if (variant.ref and variant.alt) or tract < 2 * period:
        return _INDEL_SHARE / len(bases)
    slips = _SLIP[homopolymer_equivalent(tract, period)] / _SLIP[1]
    return float(_INDEL_SHARE * slips**1.2 * period / len(bases))
