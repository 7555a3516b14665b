"""Observations and priors of the strain model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from seqvi.io.arrays import Array
from seqvi.io.graphs.graph import Gene
from seqvi.io.graphs.lattice import Lattice
from seqvi.models.distributions import Gamma
from seqvi.models.priors import Prior, Site
from seqvi.models.strains.truncated import TruncatedNormal

MAX_STRAINS = 24
READ_LENGTH = 150
SITES = {
    "gamma": Site("A strain's read depth in a sample", "positive", "Exponential(lambda)"),
    "lambda": Site("The rate of a strain's depths", "positive", Gamma(1, 1), Gamma),
    "theta": Site("A unitig's coverage bias", "positive", "a TruncatedNormal at 1, fitted in scale", TruncatedNormal),
    "tau": Site("The precision of counts, relative to their weights", "positive", Gamma(1, 1), Gamma),
}


@dataclass(frozen=True, eq=False)
class Flows:
    """Read counts on the unitigs of several genes, with all that is held fixed during one fit.

    Attributes:
        counts: x as [unitig, sample].
        lengths: [unitig] The reads that one unit of depth puts there: L over the read length.
        kmers: [unitig] The unitig's own k-mers over the read length.
        variance: 1 / w as [unitig, sample].
        share: [unitig, sample] The power of each likelihood term: 1 / m for a unitig that m genes hold, 0 if missing.
        strains: Their number, or 0 while it is still to be chosen.
        settled: Whether `strains`, `variance` and `bias_scale` are final.
        bias_scale: The scale of theta's default prior.
        found: The best factors that the choice of `strains` came upon, from which the closed form continues.
        truth: For simulated data, the values of `gamma`, `theta` and `path`, the last as [strain, unitig].
    """

    genes: Sequence[Gene]
    samples: Sequence[str]
    lattice: Lattice
    counts: Array
    lengths: Array
    kmers: Array
    variance: Array
    share: Array
    strains: int = 0
    settled: bool = False
    bias_scale: float = 0.1
    found: Mapping[str, Any] = field(default_factory=dict, repr=False)
    truth: Mapping[str, Array] = field(default_factory=dict, repr=False)

    @cached_property
    def gene_of(self) -> Array:
        """[unitig]"""
        return np.repeat(np.arange(len(self.genes)), [len(gene.graph.names) for gene in self.genes])

    @cached_property
    def weights(self) -> Array:
        return np.asarray(self.share / self.variance)

    @cached_property
    def weighted_counts(self) -> Array:
        return np.asarray(self.weights * self.counts)

    @property
    def strain_names(self) -> list[str]:
        return [f"strain{number + 1}" for number in range(self.strains)]

    def recounts(self, visits: Array) -> float:
        """How many unitigs a read is counted in, on average along paths with these `visits` as [strain, unitig]."""
        passing = visits.sum(0) + 1e-9
        return float(passing @ self.lengths / (passing @ self.kmers))


def priors_for(data: Flows, given: Mapping[str, Prior]) -> dict[str, Prior]:
    """A prior for gamma takes the place of its Exponential, and so of lambda."""
    priors = {name: site.default for name, site in SITES.items()} | {"theta": TruncatedNormal(1, data.bias_scale)}
    return {name: prior for name, prior in (priors | dict(given)).items() if name != "lambda" or "gamma" not in given}
