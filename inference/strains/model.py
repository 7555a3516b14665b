"""The strain model, as the shared machinery sees it. Its functions are deferred because they import Numba."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from seqvi.inference.model import Deferred, Layout, Model, Schedule
from seqvi.io.arrays import Array
from seqvi.io.errors import InputError, log, quoted
from seqvi.models.strains import presence  # noqa: F401 - `seqvi.load` looks its family up
from seqvi.models.strains.data import MAX_STRAINS, READ_LENGTH, SITES, Flows, priors_for


def _read(
    path: str | os.PathLike[str],
    coverage: str | os.PathLike[str] | None = None,
    *,
    read_length: int = READ_LENGTH,
    strains: int | None = None,
) -> Flows:
    """A folder, or a GFA file and its table. Without `strains`, each fit chooses their number."""
    from seqvi.inference.strains.observations import flows_of
    from seqvi.io.graphs.folder import read_assembly

    data, assembly = flows_of(read_assembly(Path(path), None if coverage is None else Path(coverage)), read_length)
    for gene, reason in assembly.skipped.items():
        log.warning("gene %s is left out: %s", quoted(gene), reason)
    return replace(data, strains=strains or 0)


def _prepare(data: object) -> Flows:
    if not isinstance(data, Flows):
        raise InputError("strains: take the data from seqvi.read or seqvi.simulate")
    if not 0 <= data.strains <= MAX_STRAINS:
        raise InputError(f"strains: their number must lie between 1 and {MAX_STRAINS}")
    return data


def _layout(data: Flows) -> dict[str, Layout]:
    strain = {"strain": data.strain_names}
    unitig = {"unitig": [f"{gene.name}:{name}" for gene in data.genes for name in gene.graph.names]}
    depths = Layout({**strain, "sample": data.samples})
    sites = {"gamma": depths, "depth": depths, "lambda": Layout(strain), "theta": Layout(unitig), "tau": Layout({})}
    return sites | {"path": Layout({**strain, **unitig})}


def _statistics(data: Flows, values: Mapping[str, Array]) -> dict[str, float]:
    observed = data.share > 0
    counts = np.maximum(values["counts"], 0) * observed
    # What is left once each unitig's total and each sample's share are known: the trace that strains leave.
    flat = counts.sum(1, keepdims=True) * counts.sum(0) / max(counts.sum(), 1.0)
    depth = (counts.sum(1) / data.lengths)[observed.any(1)]
    return {
        "mean count": float(counts[observed].mean()),
        "sd of log unitig depth": float(np.log1p(depth).std()),
        "spread beyond one strain": float(((counts - flat) ** 2 / (flat + 1))[observed].mean()),
    }


def _own(module: str, name: str) -> Deferred:
    return Deferred(f"seqvi.inference.strains.{module}", name)


STRAINS = Model(
    name="strains",
    program=Deferred("seqvi.models.strains.program", "program"),
    sites=SITES,
    priors=priors_for,
    guide=Deferred("seqvi.guides.strains", "guide"),
    initial=_own("search", "initial"),
    updates=_own("closed_form", "updates"),
    elbo=_own("closed_form", "elbo"),
    warm_up=_own("search", "warm_up"),
    svi_start=_own("search", "svi_start"),
    schedule=Schedule(restarts=6),
    solvers={"closed-form": _own("search", "solve")},
    vectorised=True,
    prepare=_prepare,
    settle=_own("selection", "settle"),
    derived=_own("depths", "derived"),
    layout=_layout,
    align=_own("search", "align"),
    subset=_own("observations", "subset"),
    statistics=_statistics,
    simulate=_own("simulation", "simulate"),
    read=_read,
)
