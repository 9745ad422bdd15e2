"""joint.json, which holds what a joint fit's regions have in common, and names their folders."""

import html
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import pandas as pd

from seirjax.fitting.result import Fit, load_fit
from seirjax.fitting.storage.saved import (
    Columns,
    as_columns,
    as_table,
    opened_settings,
    read_versioned,
    stored_settings,
)
from seirjax.fitting.summary.tables import COLUMNS
from seirjax.io.files import write_json
from seirjax.io.readable import readable
from seirjax.io.scenario_file import scenario_from_table, scenario_to_table
from seirjax.model.entries import plain
from seirjax.model.model import Model
from seirjax.model.scenarios.scenario import Scenario
from seirjax.problems.settings import Settings

FORMAT_VERSION = 1
FILE = "joint.json"


@dataclass(frozen=True, eq=False, repr=False)
class Joint:
    """What the regions of a joint fit have in common.

    Attributes:
        parameters: The shared ones, and each pooled one's `.mean` and `.spread`, with intervals.
        converged: Whether the search for them reached a mode.
        given: The scenario that the fit started from. None once reopened, if the model was written
            as Python functions.
    """

    parameters: pd.DataFrame
    converged: bool
    notes: list[str]
    warnings: list[str]
    given: Scenario | None
    settings: Settings

    def __repr__(self) -> str:
        table = self.parameters.map(readable).rename_axis(None).to_string()
        return "\n".join([*self.notes, table, *self.warnings])

    def _repr_html_(self) -> str:
        said = (f"<p>{html.escape(line)}</p>" for line in (*self.notes, *self.warnings))
        return "".join([self.parameters.map(readable).to_html(), *said])


class JointFile(msgspec.Struct):
    format_version: int
    converged: bool
    notes: list[str]
    warnings: list[str]
    parameters: Columns
    settings: dict[str, Any]
    # Null if the model holds Python functions. Its values are then kept apart.
    scenario: dict[str, Any] | None
    scenario_parameters: dict[str, Any]
    # Each region's subfolder, and why any other region has no fit.
    folders: dict[str, str]
    reasons: dict[str, str]


def write_joint(
    joint: Joint, folders: Mapping[str, str], reasons: Mapping[str, str], folder: Path
) -> None:
    file = JointFile(
        FORMAT_VERSION,
        joint.converged,
        joint.notes,
        joint.warnings,
        as_columns(joint.parameters, ["parameter"]),  # type: ignore[arg-type]
        stored_settings(joint.settings),
        scenario_to_table(joint.given) if joint.given else None,
        plain(joint.given.parameters if joint.given else {}),
        dict(folders),
        dict(reasons),
    )
    write_json(msgspec.to_builtins(file, enc_hook=lambda x: x.tolist()), folder / FILE)


def holds_joint_fit(folder: str | Path) -> bool:
    folder = Path(folder).expanduser()
    return (folder / FILE).is_file() and not (folder / "fit.json").is_file()


def read_joint(
    folder: str | Path, model: Model | None = None
) -> tuple[dict[str, Fit], dict[str, str], Joint]:
    """Each region's fit, the reason why any other has none, and what they have in common."""
    folder = Path(folder).expanduser()

    def opened(content: dict[str, Any]) -> tuple[JointFile, Joint]:
        file = msgspec.convert(content, JointFile)
        if not file.folders or any(Path(x).name != x or x == ".." for x in file.folders.values()):
            raise ValueError("it does not name a subfolder for each region")
        if file.scenario is not None:
            given: Scenario | None = scenario_from_table(file.scenario)
        else:
            given = None if model is None else Scenario(model, file.scenario_parameters)
        table: Any = as_table(file.parameters, ["parameter"])
        settings = opened_settings(file.settings)
        return file, Joint(
            table[COLUMNS], file.converged, file.notes, file.warnings, given, settings
        )

    remedy = "Name the folder of a fit made with --share or --pool."
    file, joint = read_versioned(folder / FILE, FORMAT_VERSION, {}, opened, remedy)
    fits = {name: load_fit(folder / own, model) for name, own in file.folders.items()}
    return fits, file.reasons, joint
