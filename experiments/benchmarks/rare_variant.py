"""The closed form against SVI, counting bases against samtools, and a million sites."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pysam

import seqvi
from experiments.measure import Row, fastest, on_one_and_two_workers, time_seqvi
from experiments.rare_variant_design import passing, write_design

AMPLICON, READS, READ_LENGTH = 2000, 1_000_000, 150


def run(scratch: Path, data: Path | None) -> Iterator[Row]:
    yield from closed_form_and_svi()
    yield from counting(scratch)
    yield from many_sites(scratch)


def closed_form_and_svi() -> Iterator[Row]:
    both = seqvi.simulate("rare-variant", sites=400, replicates=6, variants=14)
    case = seqvi.Counts(both.non_reference[:, 1], both.depth[:, 1])
    closed, svi = (seqvi.fit("rare-variant", case, method=method).seconds for method in ("closed-form", "svi"))
    yield Row("Closed form, 400 sites by 6 replicates", f"{closed:.2f} s", f"{svi / closed:.0f} times as fast as SVI")


def counting(scratch: Path) -> Iterator[Row]:
    fasta, bam = write_amplicon(scratch)
    words = ["rare-variant", "--case", bam, "--reference", fasta]
    ours = time_seqvi(*words, out=scratch / "out")
    theirs = fastest(["samtools", "mpileup", "-B", "-d", 0, "-q", 5, "-f", fasta, bam])
    task = f"Counting and fitting {READS:,} reads at {READS * READ_LENGTH // AMPLICON:,}x"
    yield Row(task, ours, f"{ours.seconds / theirs.seconds:.2f} of `samtools mpileup -B` ({theirs})")


def many_sites(scratch: Path) -> Iterator[Row]:
    alone = []
    for sites in (100_000, 1_000_000):
        words, truth, _ = write_design(scratch, 0, 0.01, 4000, sites=sites, variants=sites // 1000)
        one, two = on_one_and_two_workers("rare-variant", *words, out=scratch / "out")
        calls = set(passing(scratch / "out"))
        found = f"{len(calls & truth):,} of {len(truth):,} variants, {len(calls - truth)} false"
        growth = "".join(f"{one.seconds / fewer.seconds:.1f} times the time; " for fewer in alone)
        yield Row(f"{sites:,} sites by 6 replicates, case and control", one, growth + found)
        yield two
        alone.append(one)


def write_amplicon(folder: Path) -> tuple[Path, Path]:
    """Pairs of reads, most of which overlap, with one error in 500 bases."""
    rng = np.random.default_rng(0)
    letters = np.frombuffer(b"ACGT", np.uint8)
    genome = rng.choice(letters, AMPLICON)
    fasta, sam, bam = (folder / name for name in ("amplicon.fa", "amplicon.sam", "amplicon.bam"))
    fasta.write_text(f">amplicon\n{genome.tobytes().decode()}\n")
    qualities = [
        bytes(rng.choice([44, 58, 70], READ_LENGTH, p=[0.03, 0.07, 0.9]).tolist()).decode() for _ in range(997)
    ]
    with sam.open("w") as stream:
        stream.write(f"@SQ\tSN:amplicon\tLN:{AMPLICON}\n")
        for batch in range(READS // 20_000):
            first = rng.integers(AMPLICON - 2 * READ_LENGTH - 50, size=10_000)
            starts = np.stack([first, first + rng.integers(20, READ_LENGTH + 50, len(first))], axis=1)
            bases = genome[starts[..., None] + np.arange(READ_LENGTH)]
            wrong = rng.random(bases.shape) < 0.002
            bases[wrong] = rng.choice(letters, wrong.sum())
            for pair, ((left, right), reads) in enumerate(zip((starts + 1).tolist(), bases, strict=True)):
                span = right - left + READ_LENGTH
                for place, read in zip(((99, left, right, span), (147, right, left, -span)), reads, strict=True):
                    middle = "{}\tamplicon\t{}\t60\t150M\t=\t{}\t{}".format(*place)
                    stream.write(
                        f"r{batch}_{pair}\t{middle}\t{read.tobytes().decode()}\t{qualities[(pair + place[0]) % 997]}\n"
                    )
    pysam.sort("-l", "1", "-o", str(bam), str(sam))
    pysam.index(str(bam))
    pysam.faidx(str(fasta))
    sam.unlink()
    return fasta, bam
