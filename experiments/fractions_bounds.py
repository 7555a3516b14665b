"""The mean field against quadrature: interval coverage, the slack of its bounds, and what that does to Bayes factors.

python -m experiments.fractions_bounds
"""

from collections.abc import Iterator

import numpy as np

import seqvi
from experiments.cases.fractions import draw_from
from experiments.measure import print_table

LOCI, DEPTHS = 1000, (30, 100, 300)
DESIGNS = {"fractions": ([50, 50], [1, 1]), "somatic": ([50, 50, 0.05], [1.5, 1.5, 1])}


def rows() -> Iterator[list[str]]:
    for model, concentrations in DESIGNS.items():
        for depth in DEPTHS:
            data, truth = draw_from(model, depth, *concentrations, LOCI, depth)
            exact, closed = (seqvi.fit(model, data, method=method) for method in ("exact", "closed-form"))
            slack = exact["log_evidence"].mean - closed["log_evidence"].mean
            labels = exact["genotype"].dims["haplotypes"][truth["genotype"]]
            homozygous = np.array([label[0] == label[2] for label in labels])
            for name, chosen in (("heterozygous", ~homozygous), ("homozygous", homozygous)):
                covered = []
                for fit in (exact, closed):
                    lower, upper = fit["fractions"].interval()
                    inside = ((lower <= truth["fractions"]) & (truth["fractions"] <= upper))[chosen, 0]
                    covered.append(
                        f"{inside[:, 0].mean():.0%}" + f", {inside[:, -1].mean():.0%}" * (model == "somatic")
                    )
                middle, most = np.quantile(slack[chosen], [0.5, 0.95])
                yield [model, f"{depth}x", f"{name} ({chosen.sum()})", *covered, f"{middle:.2f}", f"{most:.2f}"]


if __name__ == "__main__":
    header = [
        "Model",
        "Depth",
        "Germline (loci)",
        "Coverage, exact",
        "Coverage, closed form",
        "Median slack",
        "95th percentile",
    ]
    print_table(header, rows())
