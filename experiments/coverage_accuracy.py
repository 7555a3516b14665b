"""The coverage model on comixr's sets, on a real CNVkit sample, and on simulations with known rho."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import stats

import seqvi
from experiments.measure import print_table

COMIXR = {"simple": -14_297, "vignette": -29_839, "sim1e5": -243_503}  # its EM's log-likelihoods


def counts(fit: seqvi.Posterior) -> str:
    return f"{fit.diagnostics['common']} + {fit.diagnostics['specific']}"


def holds(site, truth: np.ndarray) -> np.ndarray:
    lower, upper = site.interval()
    return (lower <= truth) & (truth <= upper)


def comixr(folder: Path) -> Iterator[list[object]]:
    for name, theirs in COMIXR.items():
        fit = seqvi.fit("coverage", seqvi.read("coverage", folder / f"{name}.data.tsv"), method="em")
        yield [name, counts(fit), f"{fit.elbo:,.1f}", f"{theirs:,}"]


def sim1e5(folder: Path) -> str:
    fit = seqvi.fit("coverage", seqvi.read("coverage", folder / "sim1e5.data.tsv", common=2, specific=2))
    truth = np.loadtxt(folder / "sim1e5.truth.tsv", skiprows=1)[:, 1]
    error, means = abs(fit["rho"].mean - truth).mean(), fit["common_mean"].mean.round(3)
    held = f"{holds(fit['rho_corrected'], truth).sum()} of {len(truth)} intervals hold rho"
    return f"sim1e5: mean rho error {error:.4f}, common means {means}, {held}"


def cnvkit(stem: Path) -> Iterator[list[object]]:
    changed = np.loadtxt(f"{stem}.call.cns", skiprows=1, usecols=5) != 2
    for options in ({}, {"min_shift": 1.0}, {"min_shift": 0.0}):
        data = seqvi.read("coverage", f"{stem}.cnr", segments=f"{stem}.cns", **options)
        fit = seqvi.fit("coverage", data)
        rho = fit["rho"].mean
        auc = stats.mannwhitneyu(rho[changed], rho[~changed]).statistic / (changed.sum() * (~changed).sum())
        groups = [f"{np.median(rho[k]):.2f}; {(rho[k] > 0.5).sum()} of {k.sum()}" for k in (changed, ~changed)]
        yield [data.min_shift, counts(fit), f"{auc:.3f}", *groups]


def intervals(seeds: int) -> Iterator[list[object]]:
    """20 segments of 300 bins, with rho between 0.2 and 0.6 and own components some sds to either side."""
    segment = np.repeat(np.arange(20), 300)
    for apart in (6, 3, 2):
        held, errors = [], []
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            rho, level = rng.uniform(0.2, 0.6, 20), apart * rng.choice([-1, 1], 20)
            values = rng.normal(np.where(rng.random(len(segment)) < rho[segment], level[segment], 0))
            fit = seqvi.fit("coverage", seqvi.Bins(values, segment, common=1, specific=1), seed=seed)
            held.append([holds(fit[site], rho).mean() for site in ("rho", "rho_corrected")])
            errors.append(abs(fit["rho"].mean - rho).mean())
        yield [apart, f"{np.mean(errors):.3f}", *(f"{share:.0%}" for share in np.mean(held, 0))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of public data sets; without it, only simulations run")
    parser.add_argument("--seeds", type=int, default=25)
    arguments = parser.parse_args()
    if arguments.data:
        folder = arguments.data / "coverage"
        print_table(["Set", "Components chosen", "Log-likelihood of `em`", "comixr"], comixr(folder / "comixr"))
        print(f"\n{sim1e5(folder / 'comixr')}\n")
        header = ["`--min-shift`", "Components chosen", "AUC", "Gained or lost", "Neutral"]
        print_table(header, cnvkit(folder / "cnvkit" / "p2-9_2"))
        print()
    print_table(["Sds apart", "Mean error of rho", "Mean field", "Corrected"], intervals(arguments.seeds))


if __name__ == "__main__":
    main()
