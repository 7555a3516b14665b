"""The paper's mean field: every weight vector, mean, precision, rho and assignment has a factor of its own."""

from collections.abc import Mapping
from typing import Any

import pyro

from seqvi.models.coverage.data import Bins


def guide(data: Bins, q: Mapping[str, Any]) -> None:
    common, specific = data.counts
    if common > 1:
        pyro.sample("common_weight", q["common_weight"])
    with pyro.plate("common", common, dim=-1):
        pyro.sample("common_mean", q["common_mean"])
        pyro.sample("common_precision", q["common_precision"])
    with pyro.plate("segment", len(data.labels), dim=-2):
        pyro.sample("rho", q["rho"])
        if specific > 1:
            pyro.sample("specific_weight", q["specific_weight"])
        with pyro.plate("specific", specific, dim=-1):
            pyro.sample("specific_mean", q["specific_mean"])
            pyro.sample("specific_precision", q["specific_precision"])
    with pyro.plate("bin", len(data.values), dim=-2):
        pyro.sample("assignment", q["assignment"])
