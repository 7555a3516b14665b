"""F1 of `genotype` on Genome in a Bottle samples, beside bcftools and freebayes. Genotypes must match.

seqvi is scored on its PASS calls, and each peer at the better of QUAL >= 0 and QUAL >= 20.
"""

import argparse
import gzip
import json
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pysam

from experiments.measure import measure, print_table, run_seqvi

# The folder, its reads, their truth, and the share of the reads to keep.
SETS = {
    "NA12878, 50x": ("na12878_50x", "reads.bam", "truth.vcf.gz", 1),
    "The same, thinned to 15x": ("na12878_50x", "reads.bam", "truth.vcf.gz", 0.3),
    "The same, thinned to 7x": ("na12878_50x", "reads.bam", "truth.vcf.gz", 0.14),
    "NA12878, another library at 7x": ("na12878_7x", "reads.bam", "truth.vcf.gz", 1),
    "NA12878, the trio's window": ("trio", "HG001.bam", "truth.vcf.gz", 1),
    "HG002": ("tumour_mixture", "normal.bam", "germline_truth.vcf.gz", 1),
}


def peers(reads: Path, fasta: Path, out: Path) -> dict[str, str]:
    """The shell command of each, which writes `out`."""
    bam, reference, calls = (shlex.quote(str(path)) for path in (reads, fasta, out))
    return {
        "bcftools": f"bcftools mpileup -Ou -f {reference} {bam} | bcftools call -mv -o {calls}",
        "freebayes": f"freebayes -f {reference} {bam} > {calls}",
    }


def row(folder: Path, reads: Path, truth: Path, scorer: Path, scratch: Path) -> Iterator[str]:
    fasta = scratch / f"{folder.name}.fa"
    if not fasta.exists():
        fasta.write_bytes(gzip.decompress((folder / "ref.fa.gz").read_bytes()))  # freebayes reads no gzip
        pysam.faidx(str(fasta))

    def score(calls: Path, least: int = 0) -> dict:
        words = [sys.executable, scorer, calls, truth, fasta, folder / "confident.bed", "--min-qual", str(least)]
        return json.loads(subprocess.run(words, check=True, capture_output=True).stdout)["all"]

    run_seqvi("genotype", reads, "--reference", fasta, out=scratch / "out")
    ours = score(scratch / "out" / "calls.vcf")
    yield from (f"{ours['TP']} / {ours['FP']} / {ours['FN']}", f"{ours['f1']:.3f}")
    for command in peers(reads, fasta, scratch / "peer.vcf").values():
        measure(command)
        yield f"{max(score(scratch / 'peer.vcf', least)['f1'] for least in (0, 20)):.3f}"


def rows(data: Path, scorer: Path, scratch: Path) -> Iterator[list[str]]:
    for name, (folder_name, file, truth, share) in SETS.items():
        folder = data / "reads" / folder_name
        reads = folder / file
        if share < 1:
            reads = scratch / "thinned.bam"
            pysam.view("--subsample", str(share), "-o", str(reads), str(folder / file), catch_stdout=False)
            pysam.index(str(reads))
        yield [name, *row(folder, reads, folder / truth, scorer, scratch)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--scorer", type=Path, help="score_vcf.py; by default in the tools folder beside the data")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        script = arguments.scorer or arguments.data.resolve().parent / "tools" / "score_vcf.py"
        header = ["Reads", "True / false / missed", "seqvi", "bcftools", "freebayes"]
        print_table(header, rows(arguments.data, script, Path(temporary)))
