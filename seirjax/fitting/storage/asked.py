"""What a fit was asked for, before any default or retry, by which it is repeated on new data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from seirjax.data.cases import Cases
from seirjax.errors import InputError
from seirjax.fitting.result import Fit
from seirjax.fitting.specification import Specification
from seirjax.fitting.storage import saved
from seirjax.fitting.storage.replay import repeating
from seirjax.io.scenario_file import scenario_from_table, scenario_to_table
from seirjax.problems.settings import Settings


def record(job: str, spec: Specification, cases: Cases, **own: Any) -> dict[str, Any]:
    """Record a request as plain values. `own` are the job's keywords that are no settings."""
    return {
        "job": job,
        "scenario": None if job == "rt" else scenario_to_table(spec.scenario),
        "settings": saved.stored_settings(spec.settings),
        "custom": saved.custom_settings(spec.settings),
        "reading": cases.reading,
        **own,
    }


def asked_of(fit: Fit) -> Mapping[str, Any]:
    """Give a fit's request. One that kept none is taken as a plain fit."""
    return fit.search.get("asked") or {"job": "fit", "reading": fit.cases.reading}


def specification_asked(fit: Fit) -> Specification:
    """State a fit as it was asked for, with no data."""
    if (asked := fit.search.get("asked")) is None:
        return replace(repeating(fit), cases=None)
    objects = {name: getattr(fit.settings, name) for name in asked["custom"]}
    if lost := [name for name, x in objects.items() if x == getattr(Settings(), name)]:
        raise InputError(
            f"This fit's {lost[0]} was a Python object, which a saved fit cannot keep. Fit the "
            "new data afresh."
        )
    plain = {name: x for name, x in asked["settings"].items() if name not in objects}
    scenario = scenario_from_table(asked["scenario"]) if asked["scenario"] else fit.stated
    return Specification(scenario, replace(Settings().overridden(plain), **objects))
