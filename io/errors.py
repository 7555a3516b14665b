"""The error that bad input raises, and the log that carries warnings."""

import logging
from pathlib import Path

log = logging.getLogger("seqvi")


class InputError(ValueError):
    """Input or options that cannot be used. The message names the place and the mend."""


def error_at(path: Path, line: int | None, problem: str) -> InputError:
    return InputError(f"{path}: {problem}" if line is None else f"{path}, line {line}: {problem}")


def require_file(path: Path) -> None:
    """Raise unless `path` is a regular file that can be read. This also keeps URLs away from htslib."""
    if not path.is_file():
        problem = "is not a regular file; give the path of a file" if path.exists() else "no such file"
        raise error_at(path, None, problem)
    try:
        path.open("rb").close()
    except OSError as error:
        raise error_at(path, None, f"cannot be read ({error.strerror})") from None


def quoted(text: str, limit: int = 60) -> str:
    """A user's text, short and printable enough for a message."""
    return repr(text if len(text) <= limit else text[:limit] + "...")
