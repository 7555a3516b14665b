"""SAM, BAM and CRAM files: checked once, indexed if need be, then fetched by region."""

import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import pysam
import pysam.utils

from seqvi.io.errors import InputError, error_at, log, quoted
from seqvi.io.reference import Reference
from seqvi.io.regions import Region, contig_mismatch
from seqvi.io.text import first_bytes, read_lines

DEFAULT_BASE_QUALITY = 30  # of reads stored without qualities
EXCLUDED_FLAGS = {"unmapped": 0x4, "secondary": 0x100, "qc_fail": 0x200, "duplicate": 0x400, "supplementary": 0x800}
_CRAM_EOF_SIZE = 38
_SAM_HEADERS = (b"@HD\t", b"@SQ\t", b"@RG\t", b"@PG\t", b"@CO\t")


@dataclass(frozen=True)
class Alignments:
    """Names of files only, so that it can be sent to a worker."""

    path: Path
    indexed: Path  # `path`, or its BAM copy if it is SAM
    index: Path
    cram_reference: Path | None
    lengths: Mapping[str, int]  # of the header's contigs
    occupied: frozenset[str]  # contigs that may hold reads
    read_groups: Mapping[str, str]  # ID to sample
    samples: tuple[str, ...]  # the file's name if it has no read groups

    @contextmanager
    def open(self) -> Iterator[pysam.AlignmentFile]:
        """The file with its index. A decoding failure inside the block becomes an InputError."""
        with _opened(self.path, self.indexed, self.cram_reference, self.index) as file:
            yield file

    def fetch(self, region: Region) -> Iterator[pysam.AlignedSegment]:
        """Every read that overlaps `region`, unfiltered."""
        if region.contig in self.occupied:
            with self.open() as file:
                yield from file.fetch(region.contig, max(region.start, 0), region.end)


def is_alignment_file(path: Path) -> bool:
    start = first_bytes(path, 16).removeprefix(b"\xef\xbb\xbf").replace(b"\0", b"").lstrip(b"\xff\xfe\r\n")
    return start.startswith((b"BAM\1", b"CRAM", *_SAM_HEADERS))


def open_alignments(path: Path, reference: Reference | None, scratch: Path) -> Alignments:
    """Check a file against the reference and find its index. What is missing is built in `scratch`."""
    pysam.set_verbosity(0)
    if not is_alignment_file(path):
        raise error_at(path, None, "is not BAM, CRAM, or SAM with a header")
    magic = first_bytes(path, 4)
    if magic == b"CRAM" and reference is None:
        raise error_at(path, None, "CRAM needs the FASTA that it was written against; give it with --reference")
    if magic == b"CRAM" and not _is_whole_cram(path):
        raise error_at(path, None, "is truncated: CRAM's end-of-file marker is missing; copy the file again")
    cram_reference = reference.indexed if reference and magic == b"CRAM" else None
    folder = Path(tempfile.mkdtemp(dir=scratch))
    indexed = path if magic in (b"BAM\1", b"CRAM") else _sam_to_bam(path, folder)
    with _opened(path, indexed, cram_reference, None) as file:
        lengths = dict(zip(file.references, file.lengths, strict=True))
        lines = [line.split("\t") for line in str(file.header).splitlines()]
    if not lengths:
        raise error_at(path, None, "the header names no contigs; align the reads first")
    if any(fields[0] == "@HD" and "SO:queryname" in fields for fields in lines):
        raise error_at(path, None, "the reads are sorted by name, not position; sort them with samtools sort")
    groups = [dict(field.split(":", 1) for field in fields if ":" in field) for fields in lines if fields[0] == "@RG"]
    read_groups = {group["ID"]: group.get("SM") or path.stem for group in groups if "ID" in group}
    samples = tuple(dict.fromkeys(read_groups.values())) or (path.stem,)
    index = _find_index(indexed) or _build_index(path, indexed, folder)
    alignments = Alignments(path, indexed, index, cram_reference, lengths, frozenset(lengths), read_groups, samples)
    if cram_reference is None:
        with alignments.open() as file:
            occupied = frozenset(stats.contig for stats in file.get_index_statistics() if stats.total)
        alignments = replace(alignments, occupied=occupied or alignments.occupied)
    if reference is not None:
        _check_contigs(alignments, reference)
    return alignments


def refuse_repeats(paths: Sequence[Path]) -> None:
    """Raise if one file is given twice, by any name: its reads would count double."""
    seen: dict[tuple[int, int], Path] = {}
    for path in filter(Path.exists, paths):
        key = (path.stat().st_dev, path.stat().st_ino)
        if key in seen:
            raise error_at(path, None, f"is the same file as {seen[key]}; give each file once")
        seen[key] = path


@contextmanager
def _opened(path: Path, source: Path, reference: Path | None, index: Path | None) -> Iterator[pysam.AlignmentFile]:
    if reference is not None:
        os.environ["REF_PATH"] = os.devnull  # htslib looks here, perhaps online, for contigs that the FASTA lacks
    file = None
    try:
        file = pysam.AlignmentFile(
            str(source),
            check_sq=False,
            reference_filename=str(reference) if reference else None,
            index_filename=str(index) if index else None,
        )
        yield file
    except InputError:
        raise
    except (OSError, ValueError, NotImplementedError) as error:
        cause = "is truncated or damaged, or its index is out of date"
        if reference is not None:
            cause += ", or --reference is not the FASTA that this CRAM was written against"
        raise error_at(path, None, f"{cause} ({error})") from None
    finally:
        if file is not None:
            with suppress(OSError):  # a failed read is reported again on closing
                file.close()


def _is_whole_cram(path: Path) -> bool:
    """htslib reads a file that was cut between two containers without complaint. Versions from 2.1 end in a marker."""
    with path.open("rb") as stream:
        version = stream.read(6)[4:]
        stream.seek(max(path.stat().st_size - _CRAM_EOF_SIZE, 0))
        return version < b"\2\1" or b"\xe0EOF" in stream.read()


def _sam_to_bam(path: Path, folder: Path) -> Path:
    header_lines = []
    for _, line in read_lines(path):
        if not line.startswith("@"):
            break
        header_lines.append(line.rstrip() + "\n")
    try:
        header = pysam.AlignmentHeader.from_text("".join(header_lines))
    except (ValueError, KeyError, AssertionError) as error:
        raise error_at(path, None, f"the SAM header is malformed ({error})") from None
    with pysam.AlignmentFile(str(folder / "reads.bam"), "wbu", header=header) as bam:
        for number, line in read_lines(path):
            try:
                if not line.startswith("@"):
                    bam.write(pysam.AlignedSegment.fromstring(line.rstrip(), header))
            except ValueError:
                raise error_at(path, number, f"{quoted(line)} is not a whole SAM record") from None
    return folder / "reads.bam"


def _find_index(path: Path) -> Path | None:
    """An index beside the file, unless it is more than a minute older: copying alone reorders dates a little."""
    suffixes = (".crai",) if first_bytes(path, 4) == b"CRAM" else (".bai", ".csi")
    for index in (name for suffix in suffixes for name in (Path(f"{path}{suffix}"), path.with_suffix(suffix))):
        if index.is_file() and index.stat().st_mtime > path.stat().st_mtime - 60:
            return index
    return None


def _build_index(path: Path, indexed: Path, folder: Path) -> Path:
    index = folder / "reads.index"
    try:
        pysam.index("-c", str(indexed.absolute()), str(index))
    except pysam.utils.SamtoolsError:
        problem = "cannot be indexed: the reads are not sorted by position (use samtools sort), or it is truncated"
        raise error_at(path, None, problem) from None
    return index


def _check_contigs(alignments: Alignments, reference: Reference) -> None:
    shared = [contig for contig in alignments.lengths if contig in reference.lengths]
    absent = [
        contig for contig in alignments.lengths if contig in alignments.occupied and contig not in reference.lengths
    ]
    if absent and not alignments.occupied.intersection(shared):
        raise contig_mismatch(alignments.path, absent, reference.path, reference.lengths)
    for contig in shared:
        here, there = alignments.lengths[contig], reference.lengths[contig]
        if here != there:
            problem = f"{contig} has {here:,} bases here but {there:,} in {reference.path}"
            raise error_at(alignments.path, None, f"{problem}; give the reference that the reads were aligned to")
    if absent:
        log.warning(
            "%s: left out %d contig(s) that the reference lacks, such as %s", alignments.path, len(absent), absent[0]
        )
