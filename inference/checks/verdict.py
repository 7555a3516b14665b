"""What the checks found."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Finding:
    """One check. `at_fault` names the updates or sites that failed it, or ``elbo`` for the bound itself."""

    message: str
    at_fault: tuple[str, ...] = ()
    figures: Mapping[str, Any] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        return not self.at_fault


@dataclass(frozen=True)
class Check:
    """The findings by check: ``monotone``, ``same_bound``, ``stationary`` and ``same_optimum``."""

    findings: Mapping[str, Finding]

    def __getitem__(self, check: str) -> Finding:
        return self.findings[check]

    def __bool__(self) -> bool:
        return self.passed

    @property
    def passed(self) -> bool:
        return all(finding.passed for finding in self.findings.values())

    @property
    def at_fault(self) -> tuple[str, ...]:
        """What to mend first. A wrong update or bound also trips later checks, so the most direct one speaks."""
        failed = self._failed()
        return self.findings[failed[0]].at_fault if failed else ()

    def __str__(self) -> str:
        if self.passed:
            return f"The cross-check passed. {self.findings['same_optimum'].message}"
        return f"The cross-check failed. {self.findings[self._failed()[0]].message}"

    def summary(self) -> dict[str, Any]:
        findings = {
            name: {"passed": found.passed, "message": found.message, "at_fault": list(found.at_fault), **found.figures}
            for name, found in self.findings.items()
        }
        return {"passed": self.passed, "message": str(self), **findings}

    def _failed(self) -> list[str]:
        order = ("same_bound", "stationary", "monotone", "same_optimum")
        return [name for name in order if name in self.findings and not self.findings[name].passed]
