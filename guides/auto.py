"""Pyro's autoguides over chosen continuous sites, with the geometry that the optimiser needs."""

from collections.abc import Callable, Collection, Mapping
from operator import attrgetter
from typing import Any

import torch
from pyro import poutine
from pyro.infer import autoguide
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to, constraints

from seqvi.guides.charts import Geometry
from seqvi.io.arrays import Array
from seqvi.models.distributions import Distribution
from seqvi.models.runtime import Message, sample_sites

_START_SCALE = 0.1
_RANK = 8


class _Normal(autoguide.AutoNormal):  # type: ignore[misc]
    scale_constraint = constraints.positive


class _LowRank(autoguide.AutoLowRankMultivariateNormal):  # type: ignore[misc]
    scale_constraint = constraints.positive


class _Units(Geometry):
    # Where the posterior is far from normal, the gradient is noisy and has rare, huge values.
    tolerance, clip = 0.3, 3.0

    def __init__(self, read: Callable[[], Tensor | float], max_step: Tensor | float = Geometry.max_step) -> None:
        self._read, self.max_step = read, max_step

    def units(self, free: Tensor) -> Tensor:
        return torch.as_tensor(self._read(), dtype=free.dtype).detach().expand_as(free)


def build_autoguide(
    kind: str, program: Callable[[], Any], sites: Collection[str], start: Mapping[str, Distribution]
) -> tuple[Any, list[tuple[Tensor, Geometry]]]:
    """A guide for `sites`, begun at `start` where that lies in the support, and its free parameters."""

    def hidden(message: Message) -> bool:
        return message["type"] == "sample" and message["name"] not in sites and not site_is_subsample(message)

    visible = poutine.block(program, hide_fn=hidden)
    initialise = start_at({name: factor.mean for name, factor in start.items()})
    if kind == "delta":
        guide = autoguide.AutoDelta(visible, init_loc_fn=initialise)
    elif kind == "low-rank":
        guide = _LowRank(visible, init_loc_fn=initialise, rank=_RANK)
    else:
        guide = _Normal(visible, init_loc_fn=initialise)
    with poutine.block():
        guide()
    widths: dict[str, tuple[Tensor, ...]] = {
        name: _width(site, start.get(name)) for name, site in sample_sites(guide.prototype_trace).items()
    }
    if kind == "low-rank":
        widths = {
            "loc": tuple(torch.cat([part.flatten() for part in parts]) for parts in zip(*widths.values(), strict=True))
        }
    return guide, [(free, _geometry(guide, name, free, widths)) for name, free in guide.named_parameters()]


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
        return torch.as_tensor(transform(middle if _unbounded(prior) else middle.clamp(-30, 30)))

    return initialise


def _width(site: Message, factor: Distribution | None) -> tuple[Tensor, Tensor]:
    """A site's starting scale and its longest step, on the unconstrained scale.

    Logs and logits have no units. A real site has the data's, which only its starting factor or its prior can tell.
    """
    prior = site["fn"]
    ones = torch.ones_like(biject_to(prior.support).inv(site["value"]).detach())
    if not _unbounded(prior):
        return _START_SCALE * ones, Geometry.max_step * ones
    spread = prior.sample((101,)).quantile(torch.tensor([0.3, 0.7], dtype=torch.float64), dim=0).diff(dim=0)[0] * ones
    if factor is None or factor.sd.size != ones.numel():
        return _START_SCALE * spread, Geometry.max_step * spread
    sd = torch.tensor(factor.sd).reshape(ones.shape).clamp(min=1e-6 * spread.min())
    return sd, torch.maximum(0.3 * sd, 0.01 * spread)


def _unbounded(prior: Any) -> bool:
    return bool(prior.support.check(torch.full(prior.shape(), -1e300, dtype=torch.float64)).all())


def _geometry(guide: Any, parameter: str, free: Tensor, widths: Mapping[str, tuple[Tensor, ...]]) -> Geometry:
    """The geometry of one of the guide's parameters. A scale is also set to its starting value."""
    name = parameter.removesuffix("_unconstrained")
    if isinstance(guide, autoguide.AutoDelta):
        return _Units(lambda: widths[name][0], widths[name][1])
    kind, _, site = name.partition(".")
    if kind in ("loc", "locs"):
        return _Units(lambda: attrgetter(site)(guide.scales) if site else guide.scale, widths[site or "loc"][1])
    if kind in ("scale", "scales"):
        free.data.copy_(widths[site or "loc"][0].log())
    return _Units(lambda: 0.7)  # log scales, and low-rank factors, which Pyro holds relative to the scales
