"""Text files to numbered lines, however they were compressed, encoded or ended."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, cast

from seqvi.io.errors import error_at, require_file

MAX_LINE_LENGTH = 1 << 26
GZIP_MAGIC = b"\x1f\x8b"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def first_bytes(path: Path, count: int) -> bytes:
    """The start of a file, after gzip or bgzip is undone."""
    try:
        with _open_binary(path) as stream:
            return stream.read(count)
    except (EOFError, OSError, zlib.error):
        raise error_at(path, None, "the compressed data is truncated or damaged; copy the file again") from None


def read_lines(path: Path, max_length: int = MAX_LINE_LENGTH) -> Iterator[tuple[int, str]]:
    """Yield (line number, line without its ending) for each line that is not blank."""
    encoding = _encoding(first_bytes(path, 512))
    number = 0
    try:
        with io.TextIOWrapper(_open_binary(path), encoding, errors="surrogateescape") as stream:
            while line := stream.readline(max_length + 1):
                number += 1
                line = line.rstrip("\n")
                if len(line) > max_length:
                    raise error_at(path, number, f"the line is longer than the limit of {max_length:,} characters")
                if "\0" in line:
                    raise error_at(path, number, "holds binary data where text was expected; save it as plain text")
                if not line.isascii():
                    line = line.lstrip("\ufeff").replace("\xa0", " ")
                    line.encode()  # raises on the bytes that did not decode
                if line.strip(" \t\x1a"):
                    yield number, line
    except UnicodeError:
        raise error_at(path, max(number, 1), "the text is not valid UTF-8 or UTF-16; save it as UTF-8") from None
    except (EOFError, OSError, zlib.error):
        raise error_at(path, number + 1, "the compressed data is truncated or damaged; copy the file again") from None


def _open_binary(path: Path) -> BinaryIO:
    require_file(path)
    with path.open("rb") as stream:
        compressed = stream.read(2) == GZIP_MAGIC
    return cast(BinaryIO, gzip.open(path) if compressed else path.open("rb"))


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 3 and min(even, odd) == 0:
        return "utf-16-le" if odd else "utf-16-be"
    return "utf-8"
