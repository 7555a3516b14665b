"""Pyro's autoguides over chosen continuous sites, with the geometry that the optimiser needs."""

from collections.abc import Callable, Collection, Mapping
from operator import attrgetter
from typing import Any

import torch
from pyro import poutine
from pyro.infer import autoguide
from torch import Tensor
from torch.distributions import biject_to, constraints

from seqvi.guides.charts import Geometry
from seqvi.io.arrays import Array
from seqvi.models.runtime import Message

_START_SCALE = 0.1
_RANK = 8


class _Normal(autoguide.AutoNormal):  # type: ignore[misc]
    scale_constraint = constraints.positive


class _LowRank(autoguide.AutoLowRankMultivariateNormal):  # type: ignore[misc]
    scale_constraint = constraints.positive


class _Units(Geometry):
    def __init__(self, read: Callable[[], Tensor | float]) -> None:
        self._read = read

    def units(self, free: Tensor) -> Tensor:
        return torch.as_tensor(self._read(), dtype=free.dtype).detach().expand_as(free)


def build_autoguide(
    kind: str, program: Callable[[], Any], sites: Collection[str], start: Mapping[str, Array]
) -> tuple[Any, list[tuple[Tensor, Geometry]]]:
    """A guide for `sites`, begun at `start` where that lies in the support, and its free parameters."""
    visible = poutine.block(
        program, hide_fn=lambda m: m["type"] == "sample" and m["name"] not in sites and not _is_plate(m)
    )
    initialise = start_at(start)
    if kind == "delta":
        guide = autoguide.AutoDelta(visible, init_loc_fn=initialise)
    elif kind == "low-rank":
        guide = _LowRank(visible, init_loc_fn=initialise, init_scale=_START_SCALE, rank=_RANK)
    else:
        guide = _Normal(visible, init_loc_fn=initialise, init_scale=_START_SCALE)
    with poutine.block():
        guide()
    return guide, [(value, _geometry(guide, name)) for name, value in guide.named_parameters()]


def start_at(values: Mapping[str, Array]) -> Callable[[Message], Tensor | None]:
    """A Pyro initialiser: the given value where it is possible, otherwise the middle of the site's prior."""

    def initialise(site: Message) -> Tensor | None:
        prior = site["fn"]
        if prior.support.is_discrete or not prior.has_rsample:
            return None
        transform = biject_to(prior.support)
        middle = transform.inv(prior.sample((15,))).nan_to_num().median(0).values
        if site["name"] in values and values[site["name"]].size == prior.shape().numel():
            value = torch.tensor(values[site["name"]]).reshape(prior.shape())
            inside = prior.support.check(value)
            inside = inside.reshape(inside.shape + (1,) * (middle.dim() - inside.dim()))
            middle = torch.where(inside, transform.inv(value).nan_to_num(), middle)
        unbounded = bool(prior.support.check(torch.full(prior.shape(), -1e300, dtype=torch.float64)).all())
        return torch.as_tensor(transform(middle if unbounded else middle.clamp(-30, 30)))

    return initialise


def _is_plate(message: Message) -> bool:
    return bool(poutine.util.site_is_subsample(message))


def _geometry(guide: Any, parameter: str) -> Geometry:
    name = parameter.removesuffix("_unconstrained")
    if isinstance(guide, autoguide.AutoDelta):
        return _Units(lambda: _START_SCALE)
    if name.startswith("locs."):
        return _Units(lambda: attrgetter(name.removeprefix("locs."))(guide.scales))
    if name == "loc":
        return _Units(lambda: guide.scale)
    return _Units(lambda: 0.7)  # log scales, and low-rank factors, which Pyro holds relative to the scales
