"""The specification of a fit: its model, data and settings, and what was decided on the way."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from seirjax.data.cases import Cases
from seirjax.errors import InputError
from seirjax.findings import Finding
from seirjax.fitting.defaults.natural_history import NaturalHistory
from seirjax.model.scenarios.scenario import Scenario
from seirjax.problems.settings import Settings


@dataclass(frozen=True)
class Retry:
    """A further search that a fit ran, with a change to the problem that nobody asked for.

    Attributes:
        code: The rule that called for it.
        change: What it changed.
        loss: Where it ended, or None if it failed.
        kept: Whether the fit's results rest on it.
    """

    code: str
    change: str
    loss: float | None
    kept: bool


@dataclass(frozen=True, repr=False)
class Specification:
    """What to fit and how. `specify` makes one, and `resolve` fills in every default.

    Attributes:
        cases: One region's data, once they are read.
        reading: The keywords of `read_cases`, until then.
        regions: The data of several regions, or why a region has none.
        history: What is assumed of the generation interval.
        findings: What the defaults and the retries have to tell.
        remedy: What to advise if the model misses its data.
        asked: The record of the request, from a job that has more to it than this fit.
    """

    scenario: Scenario
    settings: Settings
    cases: Cases | Any = None
    reading: Mapping[str, Any] = field(default_factory=dict)
    regions: Mapping[str, Cases | InputError] | None = None
    history: NaturalHistory = field(default_factory=NaturalHistory)
    findings: tuple[Finding, ...] = ()
    retries: tuple[Retry, ...] = ()
    remedy: str = ""
    asked: Mapping[str, Any] = field(default_factory=dict)

    def with_findings(self, *findings: Finding) -> "Specification":
        return replace(self, findings=(*self.findings, *findings))

    def with_settings(self, **changes: Any) -> "Specification":
        return replace(self, settings=replace(self.settings, **changes))

    def __repr__(self) -> str:
        return f"Specification of {self.scenario.model.name}, with {self.settings}"
