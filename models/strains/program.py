"""The strain model as a Pyro program."""

from collections.abc import Mapping

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine

from seqvi.models.priors import Prior
from seqvi.models.pyro_priors import to_pyro
from seqvi.models.runtime import tensor
from seqvi.models.strains.data import Flows
from seqvi.models.strains.pyro_families import PyroWalk, visits_of
from seqvi.models.strains.walks import Walk


def program(data: Flows, priors: Mapping[str, Prior]) -> None:
    prior = {name: to_pyro(value) for name, value in priors.items() if not isinstance(value, str)}
    any_walk = PyroWalk(data.lattice, tensor(Walk.uniform(data.lattice).log_steps))
    samples = pyro.plate("sample", len(data.samples), dim=-1)
    tau = pyro.sample("tau", prior["tau"])
    with pyro.plate("strain", data.strains, dim=-2):
        path = pyro.sample("path", any_walk)
        depth_prior = prior["gamma"] if "gamma" in prior else dist.Exponential(pyro.sample("lambda", prior["lambda"]))
        with samples:
            gamma = pyro.sample("gamma", depth_prior)
    depth = visits_of(data.lattice, path.squeeze(-2)).mT @ gamma
    observed = data.share > 0
    with pyro.plate("unitig", len(data.counts), dim=-2):
        theta = pyro.sample("theta", prior["theta"])
        reads = dist.Normal(
            tensor(data.lengths[:, None]) * theta * depth, tensor(data.variance).sqrt() * torch.rsqrt(tau)
        )
        with samples, poutine.mask(mask=tensor(observed)), poutine.scale(scale=tensor(data.share + ~observed)):
            pyro.sample("counts", reads, obs=tensor(data.counts))
