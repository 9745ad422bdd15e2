"""Writing a plan as a file that `simulate` runs, and `project` runs with its uncertainty."""

import json
import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from seirjax.errors import InputError
from seirjax.fitting.result import Fit
from seirjax.fitting.storage.saved import write_record
from seirjax.io.files import write_toml
from seirjax.io.scenario_file import scenario_to_table
from seirjax.model.entries import plain
from seirjax.model.scenarios.changes import with_parameters
from seirjax.model.scenarios.scenario import Scenario
from seirjax.projection.changes import changed, spoken_change
from seirjax.projection.ensemble import Ensemble
from seirjax.projection.plan_file import SavedPlan, write_plan
from seirjax.projection.sources import Assumptions
from seirjax.runtime.threads import computing_on

PLAN_FILE = "plan.toml"
# The plan's folder keeps its own copy of the source, so that it can be moved, and outlives a refit.
_SOURCE = "source"


def at_estimates(
    source: Fit | Scenario, days: int, changes: Sequence[Any]
) -> tuple[Scenario, list[str]]:
    """Make the changes to the source's own scenario, and list those that only draws can take."""
    scenario = source.scenario if isinstance(source, Fit) else source
    ensemble, skipped = Ensemble(replace(scenario, days=days), 1), []
    with computing_on("cpu"):
        for change in changes:
            try:
                ensemble = changed(ensemble, change)
            except InputError:
                skipped.append(spoken_change(change))
        drawn = {name: x[0] for name, x in ensemble.columns.items()}
        return with_parameters(ensemble.scenario, drawn), skipped


def saved_plan(
    source: Fit | Scenario, given: Assumptions, changes: Sequence[Any], outputs: Sequence[Any]
) -> SavedPlan | None:
    """What draws the plan again, or None if some of that is no text or number."""
    plan = SavedPlan(
        _SOURCE if isinstance(source, Fit) else f"{_SOURCE}.toml",
        [_with_full_paths(change) for change in given.changes],
        list(changes),
        dict(given.vary),
        [each for each in outputs if isinstance(each, str)],
        asdict(given.future) if isinstance(source, Fit) else None,
        given.until,
        given.draws,
        given.seed,
    )
    try:
        json.dumps(plain(vars(plan)), allow_nan=False)
    except (TypeError, ValueError):
        return None
    return plan


def _with_full_paths(change: Any) -> Any:
    if not isinstance(change, dict):
        return change
    return {
        name: str(Path(x).resolve()) if isinstance(x, str | Path) and os.path.isfile(x) else x  # noqa: PTH113
        for name, x in change.items()
    }


def write_plan_file(
    source: Fit | Scenario, scenario: Scenario, plan: SavedPlan | None, folder: Path
) -> None:
    """Write the scenario, and with a `plan` also its source. Python's functions cannot be."""
    if (table := scenario_to_table(scenario)) is None:
        return
    write_plan(table, plan, folder / PLAN_FILE)
    if plan and isinstance(source, Fit):
        (folder / plan.source).mkdir()
        write_record(source, folder / plan.source)
    elif plan and isinstance(source, Scenario):
        write_toml(scenario_to_table(source) or {}, folder / plan.source)
