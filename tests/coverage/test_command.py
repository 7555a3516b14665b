"""The command, from files to tables."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import seqvi

ONE = ("--common", 1, "--specific", 1)


def column(rows, name):
    return np.array([float(row[name]) for row in rows])


def all_finite(run):
    cells = (
        cell
        for name in ("segments.tsv", "components.tsv", "bins.tsv")
        for row in run.table(name)
        for cell in row.values()
    )
    return not {"NA", "nan", "inf", "-inf"}.intersection(cells)


def test_a_run_writes_its_tables_and_report(cli, tmp_path):
    rng, names = np.random.default_rng(0), ["<script>x</script>", "=1+1", "$a,b$", "10", "unused"]
    values = rng.normal(np.repeat([0, 0.6, 0, -1, 0], 60), 0.15).astype(str)
    values[[0, 1]] = ["NA", "-inf"]
    (tmp_path / "bins.bg").write_text("".join(f"chr1\t{10 * i}\t{10 * i + 10}\t{v}\n" for i, v in enumerate(values)))
    starts = [0, 600, 1200, 1800, 9000]
    (tmp_path / "s.bed").write_text("".join(f"chr1\t{s}\t{s + 600}\t{n}\n" for s, n in zip(starts, names, strict=True)))
    words = ("coverage", tmp_path / "bins.bg", "--segments", tmp_path / "s.bed")
    run = cli(*words, *ONE, "--report")
    assert run.summary["filtered"] == {"bins_outside_segments": 60, "missing_values": 1, "infinite_values": 1}
    segments = run.table("segments.tsv")
    assert [row["segment"] for row in segments] == [names[0], "'=1+1", *names[2:]]
    assert [row["call"] for row in segments] == ["normal", "gain", "normal", "loss", "NA"]
    assert column(segments, "rho") == pytest.approx([0, 1, 0, 1, 0.5], abs=0.04)
    assert column(segments, "level")[:4] == pytest.approx([0, 0.6, 0, -1], abs=0.07)
    assert (column(segments, "lower") < column(segments, "rho")).all()
    assert (column(segments, "upper") > column(segments, "rho")).all()
    common = run.table("components.tsv")[0]
    assert common["segment"] == "common" and float(common["sd"]) == pytest.approx(0.15, abs=0.02)
    bins = run.table("bins.tsv")
    assert bins[0]["start"] == "20"
    assert column(bins, "specific").round().tolist() == np.repeat([0, 1, 0, 1], 60)[2:].tolist()
    assert "Coverage by component" in run.text("report.html") and "<script>x" not in run.text("report.html")
    assert seqvi.load(run.out)["rho"].mean == pytest.approx(column(segments, "rho"), abs=1e-6)

    again = cli(*words, "--start", run.out / "components.tsv")
    assert column(again.table("segments.tsv"), "rho") == pytest.approx(column(segments, "rho"), abs=1e-3)


@pytest.mark.parametrize(
    "rows", ["3\ta\n", "0\ta\n0\ta\n0\tb\n", "7\ta\n" * 30 + "7\tb\n" * 5 + "9\tc\n"], ids=range(3)
)
@pytest.mark.parametrize("method", ["closed-form", "em"])
def test_single_bins_and_constant_values_give_finite_results(cli, tmp_path, rows, method):
    (tmp_path / "bins.tsv").write_text("vals\tseg\n" + rows)
    run = cli("coverage", tmp_path / "bins.tsv", "--method", method, *ONE)
    assert all_finite(run) and run.table("segments.tsv")[0]["call"] == "normal"


def test_versus_reports_the_calls_that_change(cli):
    run = cli("coverage", "--simulate", *ONE, "--versus", "rho=Beta(1,200)")
    assert [row["call"] for row in run.table("segments.tsv")][:5] == ["normal", "gain", "normal", "partial", "normal"]
    assert "2 gain" in run.summary["versus"][0]["lost"]


def test_help_and_the_closed_form_stay_light(tmp_path):
    code = (
        "import sys; from seqvi.cli import main; main(['coverage', '--help']); assert 'numba' not in sys.modules;"
        f"assert main(['coverage', '--simulate', '--common=1', '--specific=1', '--out', {str(tmp_path)!r}]) == 0;"
        "assert not {'torch', 'matplotlib'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


def test_sim1e5_is_recovered(cli, real_data):
    folder = real_data / "coverage" / "comixr"
    run = cli("coverage", folder / "sim1e5.data.tsv", "--common", 2, "--specific", 2)
    truth = np.loadtxt(folder / "sim1e5.truth.tsv", skiprows=1)[:, 1]
    assert abs(column(run.table("segments.tsv"), "rho") - truth).mean() <= 0.015
    assert column(run.table("components.tsv")[:2], "mean") == pytest.approx([7, 11], abs=0.05)


@pytest.mark.parametrize(
    ("name", "count", "theirs"), [("simple", 1, -14_297), ("vignette", 2, -29_839), ("sim1e5", 2, -243_503)]
)
def test_em_reaches_comixrs_log_likelihood(real_data, name, count, theirs):
    data = seqvi.read("coverage", real_data / "coverage" / "comixr" / f"{name}.data.tsv", common=count, specific=count)
    assert seqvi.fit("coverage", data, method="em").elbo >= theirs


def test_rho_ranks_cnvkits_changed_segments_first(cli, real_data):
    stem = real_data / "coverage" / "cnvkit" / "p2-9_2"
    run = cli("coverage", f"{stem}.cnr", "--segments", f"{stem}.cns", "--common", 2, "--specific", 1)
    copies, probes = np.loadtxt(f"{stem}.call.cns", skiprows=1, usecols=(5, 7)).T
    segments = run.table("segments.tsv")
    assert all_finite(run) and column(segments, "bins").tolist() == probes.tolist()
    changed, neutral = column(segments, "rho")[copies != 2], column(segments, "rho")[copies == 2]
    assert stats.mannwhitneyu(changed, neutral).statistic / (len(changed) * len(neutral)) > 0.8
