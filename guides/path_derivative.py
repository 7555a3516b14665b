"""Reparameterised draws whose log density holds the parameters fixed.

This drops the score term, whose mean is zero, from the ELBO's gradient. What remains has little variance near the
optimum, and none where the factor is the exact posterior. Along the ridge between tightly coupled factors, though,
the score term cancels noise, so SVI keeps it wherever it is well behaved.
"""

from typing import Any, ClassVar

import pyro.distributions as dist
from torch import Size, Tensor


class PathDerivative(dist.TorchDistribution):  # type: ignore[misc]
    """Draws come from `live`; densities come from `frozen`, the same distribution without gradients."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    has_rsample = True

    def __init__(self, live: Any, frozen: Any) -> None:
        self.live, self.frozen = live, frozen
        super().__init__(live.batch_shape, live.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.live.support

    def expand(self, batch_shape: Size, _instance: Any = None) -> "PathDerivative":
        return PathDerivative(self.live.expand(batch_shape), self.frozen)

    def rsample(self, sample_shape: tuple[int, ...] = ()) -> Any:
        return self.live.rsample(sample_shape)

    def log_prob(self, value: Tensor) -> Any:
        return self.frozen.log_prob(value)
