"""The README's figure: the closed form agrees with SVI, and both are too narrow beside the exact posterior."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import seqvi

TARGET = Path(__file__).parents[1] / "docs" / "comparison.png"
STYLES = {
    "exact": {"color": "#222222", "label": "exact (the default)"},
    "closed-form": {"color": "#0072b2", "label": "closed form", "lw": 2.5},
    "svi": {"color": "#e69f00", "label": "Pyro SVI", "ls": "--"},
}


def main() -> None:
    result = seqvi.compare("rare-variant", seqvi.simulate("rare-variant"), methods=list(STYLES))
    figure = Figure(figsize=(9, 3.3), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    closed, svi = (100 * result[method]["mu"].mean.ravel() for method in ("closed-form", "svi"))
    left.axline((1, 1), (2, 2), color="#999999", lw=1)
    left.plot(closed, svi, "o", color=STYLES["svi"]["color"], ms=4, alpha=0.8)
    left.set(
        xscale="log", yscale="log", xlabel="closed form (%)", ylabel="Pyro SVI (%)", title="The derivation is right"
    )
    for axis in (left.xaxis, left.yaxis):
        axis.set_major_formatter("{x:g}")
    site = int(result["exact"]["mu"].mean[1].argmax())
    rates = np.linspace(*100 * np.array(result["exact"]["mu"].interval(0.999))[:, 1, site], 200)
    for method, style in STYLES.items():
        right.plot(rates, stats.gaussian_kde(100 * result[method]["mu"].draws(40_000)[:, 1, site])(rates), **style)
    right.set(xlabel="non-reference rate at one variant (%)", yticks=[], title="but the mean field is too sure")
    right.legend(frameon=False)
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(TARGET, dpi=110, metadata={"Software": None})
    print(result)


if __name__ == "__main__":
    main()
