"""`ForecastPolicy`: what is assumed of the days after the last report."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from seirjax.errors import InputError, check_choice
from seirjax.model.entries import numbers
from seirjax.model.parameter import Parameter


@dataclass(frozen=True)
class ForecastPolicy:
    """The rules by which a fit goes on past its data. The defaults were tuned on forecast hubs.

        forecast(fit, policy={"pull": 0, "least_scatter": 0.2})

    Attributes:
        new_drift_sd: The sd of a week's change in log transmission, where that was constant in
            the fit. With 0 it stays constant.
        sd: In place of each fitted drift's own. `Drift` describes it, and the next three.
        momentum: Likewise.
        pull: Likewise.
        trend: Likewise.
        tails: The degrees of freedom of Student's t, for changes and for errors of reports.
        memory: The days of the past whose mean R a drift can be pulled to.
        fewest_regions: With so many regions or more, each one's R is drawn towards the others'.
        recent_weeks: How many weeks the scatter of a week's count is judged from.
        least_scatter: The least scale of a week's error, as a logarithm.
        largest_error: As a logarithm. A past week that is further off had a backlog or no report.
        unseen_factor: How many times larger a fit's errors are on weeks that it has not seen.
        trend_damping: The share of a series' own growth that lasts from week to week, in a model
            that weighs that trend in.
    """

    new_drift_sd: float = 0.1
    sd: float | None = None
    momentum: float | None = None
    pull: float | None = None
    trend: float | None = None
    tails: float = 4.0
    memory: float = 364.0
    fewest_regions: float = 4.0
    recent_weeks: float = 12.0
    least_scatter: float = 0.08
    largest_error: float = 0.5
    unseen_factor: float = 1.5
    trend_damping: float = 0.75

    def __post_init__(self) -> None:
        kinds = {"momentum": "share", "pull": "share", "trend_damping": "share", "trend": "number"}
        for name, value in vars(self).items():
            if value is not None or getattr(ForecastPolicy, name) is not None:
                about = Parameter(f"A forecast policy's {name}", 0.0, kinds.get(name, "factor"))
                object.__setattr__(self, name, about.checked(value))
        for name in ("tails", "memory", "recent_weeks"):
            if getattr(self, name) < 1:
                raise InputError(f"A forecast policy's {name} must be 1 or more.")


POLICIES = {
    "default": ForecastPolicy(),
    # The fitted model as it stands: each rate keeps its last value.
    "held": ForecastPolicy(new_drift_sd=0, sd=0, momentum=0, pull=0, trend=0),
}


def policy_of(given: Any) -> ForecastPolicy:
    """Take a policy, its name, numbers by name, or a list of those, each laid over the last."""
    policy = POLICIES["default"]
    for each in given if isinstance(given, list | tuple) else [] if given is None else [given]:
        if isinstance(each, str) and "=" not in each:
            check_choice("forecast policy", each, POLICIES)
            each = POLICIES[each]
        elif isinstance(each, str):
            name, _, text = (part.strip() for part in each.partition("="))
            each = {name: text}
        if isinstance(each, Mapping):
            for name in each:
                check_choice("number of a forecast policy", name, [f.name for f in fields(policy)])
            own: Any = {n: x if x is None else numbers(x, n) for n, x in each.items()}
            each = replace(policy, **own)
        if not isinstance(each, ForecastPolicy):
            raise InputError(f"A forecast policy is a name or numbers by name, not {each!r}.")
        policy = each
    return policy
