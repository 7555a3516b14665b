"""The wheel, installed away from the checkout. `experiments.install` runs every model from one."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from seqvi.catalogue import CATALOGUE

ROOT = Path(__file__).parents[2]
FOLDERS = ("seqvi", "io", "models", "guides", "inference")


def test_the_wheel_holds_every_module_and_runs_beside_a_users_models_py(tmp_path):
    source, site, home = (tmp_path / name for name in ("source", "site", "home"))
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, source / folder, symlinks=True, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    pip, offline = [sys.executable, "-m", "pip", "--quiet"], ["--no-deps", "--no-index"]
    subprocess.run([*pip, "wheel", *offline, "--no-build-isolation", "-w", tmp_path, source], check=True)
    subprocess.run([*pip, "install", *offline, "--no-compile", "--target", site, *tmp_path.glob("*.whl")], check=True)

    wanted = {path.relative_to(ROOT) for folder in FOLDERS[1:] for path in (ROOT / folder).rglob("*.py")}
    assert wanted <= {path.relative_to(site / "seqvi") for path in (site / "seqvi").rglob("*.py")}
    assert {path.name for path in site.iterdir() if "dist-info" not in path.name} == {"bin", "inference", "seqvi"}

    home.mkdir()
    (home / "models.py").write_text("raise ImportError('the user\\'s own module was imported')")
    (home / "a.tsv").write_text("chrom pos ref A C G T\nc 1 A 900 3 2 1\nc 2 C 1 800 0 2\n")

    def run(*words):
        environment = {**os.environ, "PYTHONPATH": str(site)}
        done = subprocess.run([sys.executable, *words], cwd=home, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    listing = f"import seqvi.catalogue as c; print(c.__file__, *(c.model_of(name).name for name in {list(CATALOGUE)}))"
    assert run("-c", listing).split() == [str(site / "seqvi" / "catalogue.py"), *CATALOGUE]
    assert "rare-variant" in run(site / "bin" / "seqvi", "--help")
    run("-m", "inference.fit", "rare-variant", "--case", "a.tsv", "--report")
    assert "Rates along the sequence" in (home / "out" / "report.html").read_text()
