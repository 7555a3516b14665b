import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from seqvi import InputError
from seqvi.io.reads.given import read_given
from seqvi.io.reads.haplotypes import spell
from seqvi.io.reads.locus import Variant
from seqvi.io.reads.repeats import left_aligned, reach
from seqvi.io.reference import Reference
from tests.reads.support import Pile, calls, needs_bcftools, other_base, random_bases, realigned_by_bcftools


def variants(pile, **options):
    return [variant for locus in pile.loci(**options) for variant in locus.variants]


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.text("AC", min_size=6, max_size=14), st.integers(0, 5), st.integers(1, 3), st.text("AC", max_size=3))
def test_left_alignment_and_reach_bound_every_equivalent_indel(text, position, size, inserted):
    variant = Variant(position, "" if inserted else text[position : position + size], inserted)
    result, removed = spell([variant], text, 0), len(variant.ref)
    places = [
        start
        for start in range(len(text) - removed + 1)
        if text[:start] + result[start : start + len(inserted)] + text[start + removed :] == result
    ]
    leftmost = left_aligned(variant, text, 0)
    assert spell([leftmost], text, 0) == result
    assert (leftmost.position, reach(leftmost, text, 0)) == (min(places), max(places) + removed)


def repeat_pile(folder):
    return Pile(folder, random_bases(479) + "CC" + "GATA" * 8 + "CC" + random_bases(485, seed=1))


def test_one_indel_placed_anywhere_in_a_repeat_is_one_candidate(tmp_path):
    pile = repeat_pile(tmp_path)
    longer = pile.reference[:481] + "GATA" + pile.reference[481:]
    for before in range(31, 62, 3):
        pile.add(450, longer[450:550], f"{before}M4I{96 - before}M")
    assert variants(pile) == [Variant(481, "", "GATA")]


def test_an_indel_that_the_aligner_split_is_put_together(tmp_path):
    pile = Pile(tmp_path)
    shorter = pile.reference[:500] + pile.reference[507:]
    for start in range(450, 456):
        pile.add(start, shorter[start : start + 100], f"{498 - start}M3D4M4D{start - 402}M")
    assert variants(pile) == [left_aligned(Variant(500, pile.reference[500:507], ""), pile.reference, 0)]


def test_a_gap_near_the_end_of_a_read_is_not_respelt_as_mismatches(tmp_path):
    pile = Pile(tmp_path)
    for start in (420, 425):
        pile.add(start, pile.bases(start, 500 - start, {496}) + pile.bases(502, 2), f"{500 - start}M2D2M")
    assert sorted(len(variant.ref) - len(variant.alt) for variant in variants(pile)) == [0, 2]


@pytest.mark.parametrize(("removed", "added"), [(35, ""), (0, random_bases(25, seed=9))])
def test_a_long_indel_is_found_in_soft_clips(tmp_path, cli, removed, added):
    pile = Pile(tmp_path)
    changed = pile.reference[:500] + added + pile.reference[500 + removed :]
    for start in range(440, 446):
        pile.add(start, changed[start : start + 110], f"{500 - start}M{start - 390}S", flag=16 * (start % 2))
    for start in range(470, 476):
        clipped = 500 + len(added) - start
        pile.add(500 + removed, changed[start : start + 110], f"{clipped}S{110 - clipped}M", flag=16 * (start % 2))
    ((position, call),) = calls(pile.cover(12).call(cli)).items()
    assert spell([Variant(position - 1, call["REF"], call["ALT"])], pile.reference, 0) == changed
    assert (call["GT"], call["FILTER"]) == ("0/1", "PASS")


def test_clipped_adapters_propose_and_cover_nothing(tmp_path, cli):
    pile = Pile(tmp_path)
    for start in range(440, 452):
        pile.add(start, pile.bases(start, 500 - start) + "AGATCGGAAGAGCACACGTCTGAACTCCAGTCA", f"{500 - start}M33S")
    assert variants(pile, min_reads=1) == []
    assert calls(pile.cover(6, {515}, start=490).call(cli))[516]["DP"] == "6"


def test_adjacent_changes_on_the_same_reads_are_one_mnv(tmp_path, cli):
    pile = Pile(tmp_path).cover(10, {500, 501}).cover(10)
    (call,) = calls(pile.call(cli)).values()
    assert (call["REF"], call["ALT"], call["GT"]) == (pile.bases(500, 2), pile.bases(500, 2, {500, 501}), "0/1")


def test_the_least_fraction_is_set_for_each_sample(tmp_path):
    pile = Pile(tmp_path, groups={"n": "normal", "t": "tumour"})
    pile.cover(147, group="n").cover(3, {480}, group="n").cover(147, group="t").cover(3, {500}, group="t")
    assert [variant.position for variant in variants(pile, min_fraction=(0.1, 0.015))] == [500]


def test_single_reads_of_several_samples_make_a_candidate(tmp_path):
    pile = Pile(tmp_path, groups={name: name for name in "abcd"})
    for name in "abc":
        pile.cover(1, {500} | ({480} if name == "a" else set()), group=name).cover(2, group=name)
    assert [variant.position for variant in variants(pile.cover(40, group="d"))] == [500]


def test_pruning_keeps_the_reference_and_the_haplotypes_that_reads_show(tmp_path):
    shown = [{470, 476, 482, 500}, {473, 476, 490}, {485, 500}, {470}, {473}, {476, 490}, {482, 485}]
    pile = Pile(tmp_path)
    for snvs in shown:
        pile.cover(6, snvs)
    (locus,) = pile.loci(max_haplotypes=8)
    positions = np.array([variant.position for variant in locus.variants])
    assert sorted(sorted(positions[row]) for row in locus.carries) == sorted([[], *map(sorted, shown)])


def test_no_variant_is_lost_when_a_high_ploidy_allows_few_haplotypes(tmp_path, cli):
    pile, positions = Pile(tmp_path), range(470, 500, 5)
    for position in positions:
        pile.cover(20, {position})
    found = calls(pile.call(cli, "--ploidy", 24))
    assert {position - 1: call["GT"].count("1") for position, call in found.items()} == dict.fromkeys(positions, 4)


def test_given_variants_are_normalised_and_all_genotyped(tmp_path, cli):
    pile = repeat_pile(tmp_path).cover(8, {450, 460}).cover(8)
    text = pile.reference
    rows = [
        (451, text[450], other_base(text[450])),
        (506, "GATAG", "G"),
        (900, text[899], f"{other_base(text[899])},*"),
    ]
    (tmp_path / "given.vcf").write_text("".join(f"chr1\t{pos}\t.\t{ref}\t{alt}\n" for pos, ref, alt in rows))
    run = pile.call(cli, "--candidates", tmp_path / "given.vcf")
    found = {position: (call["REF"], call["GT"], call["FILTER"]) for position, call in calls(run).items()}
    assert found == {
        451: (text[450], "0|1", "PASS"),
        481: ("CGATA", "0/0", "LowQual"),
        900: (text[899], "./.", "LowQual"),
    }
    assert run.summary["filtered"] == {"candidates that are not a change of plain bases": 1}


@pytest.mark.parametrize(
    ("line", "phrases"),
    [
        ("chr1\t500\t.\tAAAA\tA", ("line 2", "REF is 'AAAA'")),
        ("chr1\t5000\t.\tA\tC", ("line 2", "outside chr1")),
        ("1\t500\t.\tA\tC", ("'1'", "'chr1'")),
        ("chr1\tfive\t.\tA\tC", ("line 2", "not a VCF record")),
        ("chr1\t500\t.\tA\t<DEL>", ("no variants",)),
    ],
)
def test_bad_given_variants_are_refused(tmp_path, cli, line, phrases):
    (tmp_path / "given.vcf").write_text(f"##fileformat=VCFv4.2\n{line}\n")
    assert Pile(tmp_path).cover(4).call(cli, "--candidates", tmp_path / "given.vcf").refused("given.vcf", *phrases)


def given_in(path, content):
    path.write_bytes(content)
    return read_given(path, Reference(path, path, {"chr1": 1000})).by_contig


def test_given_variants_are_read_however_they_were_saved(tmp_path):
    text, path = "#CHROM\tPOS\tID\tREF\tALT\nchr1\t5\t.\tA\tC,G\t.\nchr1\t9\t.\tAT\tA\n", tmp_path / "given"
    clean = given_in(path, text.encode())
    assert [entry.variant for entry in clean["chr1"]] == [(4, "A", "C"), (4, "A", "G"), (8, "AT", "A")]
    for saved in (text.replace("\n", "\r\n"), text.replace("\t", " "), text.lower(), "\ufeff" + text):
        assert given_in(path, saved.encode()) == clean
    assert given_in(path, text.encode("utf-16")) == given_in(path, gzip.compress(text.encode())) == clean


_WORDS = st.sampled_from([b"chr1", b"5", b"0", b"9" * 30, b"A", b"AC,T", b".", b"", b"#", b"\n", b"\xc2\xb2"])


@settings(derandomize=True, deadline=None, max_examples=100)
@given(st.binary(max_size=60) | st.lists(_WORDS, max_size=12).map(b"\t".join))
def test_any_bytes_give_variants_or_a_clear_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any.vcf"
    try:
        assert all(0 <= entry.variant.position < 1000 for entry in given_in(path, content)["chr1"])
    except InputError as error:
        assert str(path) in str(error)


@needs_bcftools
def test_an_indel_at_the_start_of_a_contig_takes_the_base_after(tmp_path, cli):
    pile = Pile(tmp_path, "AAAAAC" + random_bases(300))
    for _ in range(8):
        pile.add(0, pile.reference[1:81], "3M1D77M").add(0, pile.reference[:80])
    (tmp_path / "given.vcf").write_text("chr1\t3\t.\tAA\tA\n")
    run = pile.call(cli, "--candidates", tmp_path / "given.vcf")
    assert [(position, call["REF"], call["ALT"]) for position, call in calls(run).items()] == [(1, "AA", "A")]
    assert realigned_by_bcftools(run.out / "calls.vcf", pile.fasta()) == 0
