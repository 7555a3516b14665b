"""What either test reports."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Call:
    """One allele at one site in one sample. `frequency`, with its 95% interval, is the share beyond the control's."""

    site: int
    base: int
    log_doubt: float  # ln of the probability that there is no such variant
    frequency: float
    lower: float
    upper: float
    filters: tuple[str, ...] = ()

    def lost(self) -> "Call":
        """The call of a test that had case and control swapped, seen from the case."""
        return Call(self.site, self.base, self.log_doubt, -self.frequency, -self.upper, -self.lower, self.filters)
