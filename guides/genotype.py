"""A categorical over each sample's genotype at each locus, which holds the exact posterior."""

from collections.abc import Mapping
from typing import Any

import pyro

from seqvi.models.reads import ReadLikelihoods


def guide(data: ReadLikelihoods, q: Mapping[str, Any]) -> None:
    with pyro.plate("locus", len(data.loci), dim=-3), pyro.plate("sample", len(data.samples), dim=-2):
        pyro.sample("genotype", q["genotype"])
