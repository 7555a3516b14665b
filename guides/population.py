"""The paper's mean field: a Dirichlet for each locus's frequencies, and a categorical for each sample's genotype."""

from collections.abc import Mapping
from typing import Any

import pyro
import torch
from torch import Tensor

from seqvi.guides.charts import DirichletChart, chart_of
from seqvi.models.population.data import GenotypeLikelihoods
from seqvi.models.population.frequencies import PADDING, Frequencies
from seqvi.models.population.simplex import PaddedDirichlet


def guide(data: GenotypeLikelihoods, q: Mapping[str, Any]) -> None:
    loci, samples = data.ploidy.shape
    with pyro.plate("locus", loci, dim=-2):
        pyro.sample("frequencies", q["frequencies"])
        with pyro.plate("sample", samples, dim=-1):
            pyro.sample("genotype", q["genotype"])


class _FrequenciesChart(DirichletChart):
    """Padding stays padding."""

    def __init__(self, factor: Frequencies) -> None:
        super().__init__(factor)
        self._present = torch.tensor(factor.concentration > PADDING)

    def distribution(self, free: Tensor) -> Any:
        concentration = self._concentration(free)
        return PaddedDirichlet(concentration, self._present.reshape(concentration.shape))

    def factor(self, free: Tensor) -> Frequencies:
        return Frequencies(torch.where(self._present, self._concentration(free), PADDING).numpy())

    def skewed(self, free: Tensor) -> Tensor:
        # With the genotypes summed out, q(pi) is conjugate, and the score term would be the gradient's only noise.
        return torch.tensor(True)


chart_of.register(Frequencies, _FrequenciesChart)
