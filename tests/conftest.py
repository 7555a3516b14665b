import json
import os
from dataclasses import dataclass
from itertools import count
from pathlib import Path

# The test processes share the cores, so no library may start threads of its own.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import pytest  # noqa: E402

from seqvi.cli import main  # noqa: E402


@dataclass
class Run:
    status: int
    out: Path
    stdout: str
    stderr: str

    @property
    def summary(self):
        return json.loads(self.text("summary.json"))

    def text(self, name):
        assert self.status in (0, 3), self.stderr
        return (self.out / name).read_text()

    def table(self, name):
        """A TSV file as a list of dicts of text."""
        header, *rows = (line.split("\t") for line in self.text(name).splitlines())
        return [dict(zip(header, row, strict=True)) for row in rows]

    def records(self, name="calls.vcf"):
        return [line.split("\t") for line in self.text(name).splitlines() if not line.startswith("#")]

    def refused(self, *phrases):
        """Whether the run ended with status 2, one message holding every phrase, and no result."""
        assert self.status == 2, (self.status, self.stderr)
        assert self.stderr.count("error: ") == 1, self.stderr
        assert all(str(phrase) in self.stderr for phrase in phrases), self.stderr
        return not (self.out / "summary.json").exists()


@pytest.fixture
def cli(tmp_path, capfd):
    """Run a command line in this process, into a new folder unless `out` names one."""
    numbers = count()

    def run(*words, out=None):
        out = out or tmp_path / f"out{next(numbers)}"
        capfd.readouterr()
        status = main([*map(str, words), "--out", str(out)])
        return Run(status, out, *capfd.readouterr())

    return run


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data sets, which is not part of the project."""
    folder = Path(os.environ.get("SEQVI_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent; set SEQVI_DATA to their folder")
    return folder
