"""Any kind of prior as a Pyro distribution, for use inside a program."""

import math
from typing import Any

import pyro.distributions as dist
import torch
from pyro import poutine
from torch.distributions import constraints

from seqvi.io.errors import InputError
from seqvi.models.distributions import Beta, Delta, Dirichlet, Distribution, Gamma, Normal
from seqvi.models.priors import Named, Prior
from seqvi.models.runtime import as_float64, isolated


def to_pyro(prior: Prior, categories: int | None = None) -> Any:
    """The prior as a float64 Pyro distribution. Call it outside plates, since it may sample hyperpriors.

    `categories` is the length of a simplex; single numbers are repeated to fill it.
    """
    if isinstance(prior, Dirichlet):
        return dist.Dirichlet(_filled(prior.concentration, categories, 0))
    if isinstance(prior, Distribution):
        return prior.to_pyro()
    if isinstance(prior, Named):
        return _named(prior, categories)
    if not isinstance(prior, torch.distributions.Distribution):
        return to_pyro(prior(), categories)
    if categories is not None and prior.event_shape != (categories,):
        raise InputError(f"the prior is over {prior.event_shape.numel()} categories, but the site has {categories}")
    return as_float64(prior)


def inspect_prior(name: str, prior: Prior) -> tuple[Prior, str | tuple[float, float]]:
    """A Pyro distribution or a function: the plain value where there is one, and its support."""
    if isinstance(prior, torch.distributions.Distribution) and not isinstance(prior, dist.Distribution):
        raise InputError(f"prior for {name}: take the distribution from pyro.distributions, not from torch")
    try:
        with isolated(0), poutine.block():
            distribution = to_pyro(prior)
    except TypeError as error:
        need = "text, a Pyro distribution, or a function without arguments that returns one"
        raise InputError(f"prior for {name}: give {need} ({error})") from None
    support = distribution.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if support is constraints.simplex or support.is_discrete:
        return _plain(prior), "categories" if support.is_discrete else "simplex"
    if isinstance(distribution, dist.Delta):
        return _plain(prior), (float(distribution.v.min()), float(distribution.v.max()))
    low = torch.as_tensor(getattr(support, "lower_bound", -math.inf)).min()
    high = torch.as_tensor(getattr(support, "upper_bound", math.inf)).max()
    return _plain(prior), (float(low), float(high))


def _plain(prior: Prior) -> Prior:
    match type(prior):
        case dist.Beta:
            return Beta(prior.concentration1.detach(), prior.concentration0.detach())
        case dist.Gamma:
            return Gamma(prior.concentration.detach(), prior.rate.detach())
        case dist.Exponential:
            return Gamma(1, prior.rate.detach())
        case dist.Normal:
            return Normal(prior.loc.detach(), prior.scale.detach())
        case dist.Dirichlet:
            return Dirichlet(prior.concentration.detach())
        case dist.Delta:
            return Delta(prior.v.detach())
    return prior


def _named(prior: Named, categories: int | None) -> Any:
    if prior.family == "LogisticNormal":
        return dist.LogisticNormal(*(_filled(value, categories, 1) for value in prior.arguments))
    arguments = [torch.tensor(value, dtype=torch.float64) for value in prior.arguments]
    if prior.family == "LogitNormal":
        return dist.TransformedDistribution(dist.Normal(*arguments), [dist.transforms.SigmoidTransform()])
    return getattr(dist, prior.family)(*arguments)


def _filled(value: Any, categories: int | None, fewer: int) -> torch.Tensor:
    """Parameters for a simplex, of which a family needs `fewer` than there are categories."""
    tensor: torch.Tensor = torch.atleast_1d(torch.tensor(value, dtype=torch.float64))
    if categories is None:
        return tensor
    if tensor.shape[-1] not in (1, categories - fewer):
        raise InputError(f"the prior lists {tensor.shape[-1]} numbers; this site needs 1 or {categories - fewer}")
    return tensor.expand(*tensor.shape[:-1], categories - fewer)
