"""What every solver takes, and what it returns."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np

from seqvi.inference.model import Factors, Layout, Model, Update
from seqvi.models.priors import Prior, describe

Method: TypeAlias = Literal["closed-form", "svi", "autoguide", "exact", "nuts", "em"]
GuideKind: TypeAlias = Literal["normal", "low-rank", "delta"]


@dataclass(frozen=True)
class Settings:
    """`map` runs independent tasks, such as restarts, perhaps on other processes. It keeps their order."""

    method: str | None = None
    guide: str = "normal"
    seed: int = 0
    draws: int = 400  # per chain of NUTS
    map: Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]] = map


@dataclass(frozen=True)
class Solution:
    """`elbo` is the log evidence for `exact`, the maximised objective for `em`, and None for `nuts`."""

    factors: Factors
    elbo: float | None = None
    trace: Sequence[float] = ()
    iterations: int = 1
    converged: bool = True
    diagnostics: Mapping[str, Any] = field(default_factory=dict)  # plain values, for summary.json
    start: Factors | None = None  # where the winning run began
    seconds: float | None = None  # set by a solver that also spends time on imports or diagnostics


@dataclass(frozen=True)
class Problem:
    """A model, its data, and the priors that the user gave, as `accept_priors` returns them."""

    model: Model
    data: Any
    given: Mapping[str, Prior] = field(default_factory=dict)

    @cached_property
    def priors(self) -> Any:
        if self.model.priors is not None:
            return self.model.priors(self.data, self.given)
        return {name: self.given.get(name, site.default) for name, site in self.model.sites.items()}

    @cached_property
    def layout(self) -> Mapping[str, Layout]:
        return self.model.layout(self.data) if self.model.layout else {}

    @property
    def swapped(self) -> list[str]:
        return swapped_sites(self.model, self.given)

    @cached_property
    def conjugate(self) -> "Problem":
        """The same problem with the default in place of each prior that has no closed form."""
        kept = {name: prior for name, prior in self.given.items() if name not in self.swapped}
        return Problem(self.model, self.data, kept) if self.swapped else self

    @property
    def updates(self) -> Sequence[Update]:
        updates = self.model.updates
        return updates(self.data) if callable(updates) else updates

    def program(self) -> Any:
        return self.model.program(self.data, self.priors)

    def initial(self, rng: np.random.Generator) -> Factors:
        return self.model.initial(self.data, self.conjugate.priors, rng) if self.model.initial else {}

    def apply(self, update: Update, q: Factors) -> Factors:
        return {**q, **update.apply(self.data, self.priors, q)}

    def elbo(self, q: Factors) -> float:
        assert self.model.elbo is not None
        return float(self.model.elbo(self.data, self.priors, q))

    def described_priors(self) -> dict[str, str]:
        priors = self.priors
        named = priors if isinstance(priors, Mapping) else {f.name: getattr(priors, f.name) for f in fields(priors)}
        return {name: prior if isinstance(prior, str) else describe(prior) for name, prior in named.items()}


def swapped_sites(model: Model, given: Mapping[str, Prior]) -> list[str]:
    """The sites whose given prior is outside the conjugate family."""
    return [name for name, prior in given.items() if not isinstance(prior, model.sites[name].conjugate or ())]
