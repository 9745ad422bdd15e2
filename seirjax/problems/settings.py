"""Everything that a user can choose about a fit, checked once and saved with the result."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from seirjax.errors import InputError, check_choice
from seirjax.model.distributions import as_text
from seirjax.model.entries import listed_numbers, numbers
from seirjax.model.model import Model
from seirjax.model.parameter import Parameter
from seirjax.model.varying.drift import drifts
from seirjax.models import diseases
from seirjax.observation.late_reports import as_delay
from seirjax.observation.observation import as_likelihood

OPTIMIZERS = ("gauss-newton", "lbfgs", "adam")
INTERVALS = ("laplace", "profile", "nuts")
_MOST_STARTS = 100_000
# The sd of the log of an uncertain parameter in the search, and how many true sds bound its draws.
_HELD, _REACH = 1e-3, 6


@dataclass(frozen=True)
class Settings:
    """The choices of a fit, each of which `seirjax.fit` describes."""

    likelihood: str = "auto"
    observe: Mapping[str, Any] = field(default_factory=dict)
    fix: Mapping[str, float] = field(default_factory=dict)
    free: Sequence[str] = ()
    bounds: Mapping[str, Sequence[float]] = field(default_factory=dict)
    priors: Mapping[str, str] = field(default_factory=dict)
    default_priors: bool = True
    origin: Any = None
    complete_rows: bool = False
    optimizer: Any = "gauss-newton"
    starts: int | None = None
    seed: int = 0
    intervals: str = "laplace"
    draws: int = 1000
    noise: Mapping[str, str] = field(default_factory=dict)
    solver: Any = None
    disease: str | None = None
    generation: Any = None
    report_delay: Any = None
    share: Sequence[str] = ()
    pool: Sequence[str] = ()
    stochastic: bool = False
    particles: int | None = None
    retries: bool = True
    # For each parameter that a narrow prior holds: the sd of its log, which the intervals add.
    cut: Mapping[str, float] = field(default_factory=dict)
    # Whether R and the intervals are averaged over the smoothness of a drift.
    averaged: bool = False

    def __post_init__(self) -> None:
        for name in ("observe", "free", "share", "pool"):
            if isinstance(getattr(self, name), str):
                object.__setattr__(self, name, [getattr(self, name)])
        if isinstance(self.observe, list | tuple):
            object.__setattr__(self, "observe", {str(series): {} for series in self.observe})
        for name in ("observe", "fix", "bounds", "priors", "noise", "cut"):
            if not isinstance(getattr(self, name), Mapping):
                raise InputError(f"{name} takes names with values, not {getattr(self, name)!r}.")
        for name in ("free", "share", "pool"):
            names = getattr(self, name)
            if not isinstance(names, list | tuple) or not all(type(n) is str for n in names):
                raise InputError(f"{name} takes a list of names, not {names!r}.")
        for name in set(self.share) & set(self.pool):
            raise InputError(f"{name} is both shared and pooled. Choose one.")
        for name in set(self.joint) & set(self.fix):
            raise InputError(f"{name} is fixed, so it cannot also be shared or pooled.")
        for name in ("default_priors", "complete_rows", "stochastic", "retries", "averaged"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} is true or false, not {getattr(self, name)!r}.")
        if self.stochastic and self.joint:
            raise InputError(
                "A stochastic fit takes each region alone, and cannot share or pool parameters. "
                "Leave those out, or leave out --stochastic."
            )
        object.__setattr__(self, "likelihood", as_likelihood(self.likelihood, ["auto"]))
        object.__setattr__(self, "noise", {n: as_likelihood(x) for n, x in self.noise.items()})
        object.__setattr__(self, "priors", {n: as_text(x) for n, x in self.priors.items()})
        object.__setattr__(self, "observe", {n: _named(x) for n, x in self.observe.items()})
        if self.disease is not None:
            diseases.of_disease(self.disease)
        if self.generation is not None:
            known, given = diseases.as_given(self.generation), listed_numbers(self.generation, "")
            object.__setattr__(self, "generation", (*known[:2], *filter(None, given[2:])))
        for name, sd in self.cut.items():
            Parameter(f"The sd of the log of {name}", sd, "factor")
        if self.report_delay is not None:
            object.__setattr__(self, "report_delay", as_delay(self.report_delay))
        check_choice("kind of intervals", self.intervals, INTERVALS)
        if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            check_choice("optimizer", self.optimizer, list(OPTIMIZERS))
        for name, low, high in (
            ("starts", 1, _MOST_STARTS),
            ("seed", 0, 2**32 - 1),
            ("draws", 20, 10**6),
            ("particles", 16, 2**20),
        ):
            value = getattr(self, name)
            if name in ("starts", "particles") and value is None:
                continue
            if (
                isinstance(value, bool)
                or not hasattr(value, "__index__")
                or not low <= value <= high
            ):
                raise InputError(
                    f"{name} must be a whole number from {low} to {high:,}, not {value!r}."
                )
            object.__setattr__(self, name, int(value))

    @property
    def asked(self) -> set[str]:
        """The parameters that the user has freed, outright or with bounds or a prior."""
        return {*self.free, *self.bounds, *self.priors}

    @property
    def named(self) -> set[str]:
        """The parameters that the user has freed or fixed."""
        return {*self.asked, *self.fix}

    @property
    def joint(self) -> tuple[str, ...]:
        """The parameters that regions share or pool."""
        return (*self.share, *self.pool)

    def with_uncertain(
        self, name: str, value: float, sd: float, most: float = math.inf
    ) -> "Settings":
        """Hold a parameter at a value that the data may not move, and whose log has this sd."""
        bounds = value * math.exp(-_REACH * sd), min(value * math.exp(_REACH * sd), most)
        return replace(
            self,
            bounds={**self.bounds, name: bounds},
            priors={**self.priors, name: f"lognormal({value}, {_HELD})"},
            cut={**self.cut, name: sd},
        )

    def curve_of(self, series: str) -> str:
        """Give the formula that a series observes: the user's, or else the series' own name."""
        given = self.observe.get(series) or {}
        return str(given if isinstance(given, str) else dict(given).get("of", series))

    def usual_starts(self, model: Model) -> int:
        """Choose how many descents to run."""
        # A drift can follow the data from any start, and a step through `diffeqsolve` is slow.
        return 1 if drifts(model) else 64 if self.solver is None else 8

    @classmethod
    def names(cls) -> list[str]:
        return [setting.name for setting in fields(cls)]

    @property
    def changed(self) -> list[str]:
        """The names of the settings that differ from their defaults."""
        return [name for name in self.names() if getattr(self, name) != getattr(Settings(), name)]

    def overridden(self, choices: Mapping[str, Any]) -> "Settings":
        """Put `choices` on top of these settings, where None changes nothing.

        What is said of parameters is merged, and replaces whatever it contradicts.
        """
        for name in choices:
            check_choice("setting of a fit", name, self.names())
        given = {name: value for name, value in choices.items() if value is not None}
        new = Settings(**given)
        fix, bounds, priors = (dict(_flat(table)) for table in (new.fix, new.bounds, new.priors))
        freed = {*new.free, *bounds, *priors, *new.joint}
        merged: dict[str, Any] = {
            "fix": {n: v for n, v in self.fix.items() if n not in freed} | numbers(fix, "fix"),
            "free": tuple(dict.fromkeys([*(n for n in self.free if n not in fix), *new.free])),
            "bounds": {n: v for n, v in self.bounds.items() if n not in fix}
            | numbers(bounds, "bounds"),
            "noise": {**self.noise, **new.noise},
            "priors": {n: v for n, v in self.priors.items() if n not in fix} | priors,
        }
        for name in ("share", "pool"):
            kept = (n for n in getattr(self, name) if n not in {*fix, *new.joint})
            merged[name] = tuple(dict.fromkeys([*kept, *getattr(new, name)]))
        if "disease" in given and "generation" not in given:
            merged["generation"] = None
        return replace(self, **given | merged)


def _named(observed: Any) -> Any:
    """What a series observes, with a name in the place of a likelihood that is a function."""
    if isinstance(observed, Mapping) and "likelihood" in observed:
        return {**observed, "likelihood": as_likelihood(observed["likelihood"])}
    return observed


def _flat(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Flatten a table, since TOML reads `initial.E = 1` as a table within a table."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
