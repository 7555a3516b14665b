import numpy as np
import pysam
import pytest

from seqvi.io.reads.locus import Variant
from seqvi.io.reads.simulation import write_reads, write_reference


class Genome:
    """A reference of 1,200 random bases, and files of reads from haplotypes given as the positions of their SNVs."""

    def __init__(self, folder):
        self.folder, self.rng, self.path = folder, np.random.default_rng(4), folder / "reference.fa"
        self.sequence = self.rng.choice(np.frombuffer(b"ACGT", np.uint8), 1200).tobytes()
        write_reference(self.path, self.sequence)

    def snv(self, position, step=2):
        base = chr(self.sequence[position - 1])
        return Variant(position - 1, base, "ACGT"[("ACGT".index(base) + step) % 4])

    def bam(self, name, haplotypes, fractions=None, depth=40, sample=None, edit=None):
        """`edit(read, number)` changes each read of haplotype `number`."""
        path = self.folder / f"{name}.bam"
        variants = [[v if isinstance(v, Variant) else self.snv(v) for v in own] for own in haplotypes]
        write_reads(path, self.sequence, variants, self.rng, depth=depth, fractions=fractions, sample=sample or name)
        if edit:
            with pysam.AlignmentFile(path) as file:
                header, reads = file.header, list(file)
            with pysam.AlignmentFile(path, "wb", header=header) as file:
                for read in reads:
                    edit(read, int(read.query_name[1]))
                    file.write(read)
            pysam.index(str(path))
        return path


@pytest.fixture
def genome(tmp_path):
    return Genome(tmp_path)
