"""Install the committed code as a user would, and run every model from the installation.

Each Python gets a new environment outside the checkout. A wheel is installed and run as ``seqvi``, then a git URL as
``python -m inference.fit``. The package is made read-only, and the runs start beside a user's own models.py.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from experiments.measure import MODELS, print_table

ROOT = Path(__file__).parents[1]
# Root ignores permissions unless it gives up this capability.
UNPRIVILEGED = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []


def call(*words: object, **options) -> None:
    subprocess.run(list(map(str, words)), check=True, stdout=subprocess.DEVNULL, **options)


def trials(python: str, scratch: Path) -> Iterator[list[str]]:
    call("git", "clone", "--quiet", ROOT, scratch / "clone")
    call(sys.executable, "-m", "build", "--wheel", "--outdir", scratch, scratch / "clone")
    environment, home = scratch / "environment", scratch / "home"
    call(python, "-m", "venv", environment)
    pip = [environment / "bin" / "python", "-m", "pip", "--quiet"]
    home.mkdir()
    (home / "models.py").write_text("raise ImportError('the user\\'s own module was imported')\n")
    variables = {"HOME": str(home), "PATH": os.environ["PATH"]}
    sources = {
        "wheel": (next(scratch.glob("*.whl")), [environment / "bin" / "seqvi"]),
        "git URL": (f"git+{(scratch / 'clone').as_uri()}", [environment / "bin" / "python", "-m", "inference.fit"]),
    }
    for name, (source, program) in sources.items():
        call(*pip, "install", source)
        package = next(environment.glob("lib/*/site-packages/seqvi"))
        call("chmod", "-R", "a-w", package)
        for model in MODELS:
            call(*UNPRIVILEGED, *program, model, "--simulate", "--out", model, cwd=home, env=variables)
        assert not any(package.rglob("*.nbi")), "Numba wrote to a folder that should be read-only"
        call("chmod", "-R", "u+w", package)
        call(*pip, "uninstall", "--yes", "seqvi")
        yield [python, name, f"{sum((home / model / 'summary.json').exists() for model in MODELS)} of {len(MODELS)}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pythons", nargs="*", default=[sys.executable])

    def rows() -> Iterator[list[str]]:
        for python in parser.parse_args().pythons:
            with tempfile.TemporaryDirectory() as scratch:
                yield from trials(python, Path(scratch))

    print_table(["Python", "Installed from", "Models that ran"], rows())


if __name__ == "__main__":
    main()
