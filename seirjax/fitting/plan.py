"""What to fit and how, from a model, a fit file or a saved fit, with the user's choices on top."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from seirjax import models
from seirjax.data.cases import Cases
from seirjax.data.roles import ROLES
from seirjax.errors import InputError
from seirjax.fitting.result import Fit, load_fit
from seirjax.fitting.settings import Settings
from seirjax.io.scenario_file import open_scenario, read_toml
from seirjax.model.entries import entries
from seirjax.model.scenario import Scenario

_READING: dict[str, type] = {
    **dict.fromkeys(["data", "start", "end", "population", "sheet"], object),
    **dict.fromkeys(["country", "region", "date_order", "decimal", "encoding"], str),
    **dict.fromkeys(["columns", "where"], dict),
}


@dataclass(frozen=True)
class Plan:
    scenario: Scenario
    settings: Settings
    # The data, either as keywords of `read_cases` or already read.
    reading: dict[str, Any] = field(default_factory=dict)
    cases: Cases | None = None


def plan_for(source: Any, choices: Mapping[str, Any]) -> Plan:
    """`choices` are settings, where None leaves the source's own."""
    plan = _open(models.DEFAULT if source is None else source)
    return replace(plan, settings=plan.settings.overridden(choices))


def _open(source: Any) -> Plan:
    if isinstance(source, Cases):
        raise InputError('Give the model first and the data second, as in fit("seir", cases).')
    if isinstance(source, str) and source in models.CATALOGUE:
        # A scenario of the same name would bring its own population.
        source = models.named(source)
    named = isinstance(source, str) and source in models.SCENARIOS
    path = (
        Path(source).expanduser() if isinstance(source, str | os.PathLike) and not named else None
    )
    if path and (path.name == "fit.json" or os.path.isdir(path)):  # noqa: PTH112
        source = load_fit(path)
    if isinstance(source, Fit):
        return Plan(source.stated, source.settings, cases=source.cases)
    scenario = open_scenario(source)[0]
    if not (path and os.path.isfile(path)):  # noqa: PTH113
        return Plan(scenario, Settings())
    table = read_toml(path)
    try:
        reading = entries(table.get("data", {}), "[data]", _READING)
        settings = Settings().overridden(table.get("fit", {}))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if {"country", "region"} <= set(reading):
        raise InputError(f"{path}: give country or region, not both.")
    if "country" in reading:
        reading["region"] = reading.pop("country")
    if "data" in reading:
        reading["data"] = _beside(reading["data"], path.parent)
    return Plan(scenario, settings, reading)


def _beside(data: Any, folder: Path) -> Any:
    """Paths in a file start from its folder. The names of examples and downloads stay."""
    if isinstance(data, Mapping):
        return {role: _beside(part, folder) for role, part in data.items()}
    if isinstance(data, list):
        return [_beside(part, folder) for part in data]
    if not isinstance(data, str):
        raise InputError(f"In [data], data is a path or a list of paths, not {data!r}.")
    role, _, rest = data.partition("=")
    if role in ROLES and rest:
        return f"{role}={_beside(rest, folder)}"
    is_path = os.path.exists(folder / data) or Path(data).suffix or "/" in data  # noqa: PTH110
    return str(folder / Path(data).expanduser()) if is_path else data
