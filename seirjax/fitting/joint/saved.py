"""joint.json, which holds what a joint fit's regions have in common, and names their folders."""

import html
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import pandas as pd

from seirjax.findings import Finding
from seirjax.fitting.result import Fit
from seirjax.fitting.storage import saved
from seirjax.fitting.storage.load import load_fit
from seirjax.fitting.summary.tables import COLUMNS
from seirjax.io.readable import readable
from seirjax.model.model import Model
from seirjax.model.scenarios.scenario import Scenario
from seirjax.problems.settings import Settings

_MIGRATIONS = (saved.with_no_codes,)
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
    notes: list[Finding]
    warnings: list[Finding]
    given: Scenario | None
    settings: Settings

    def __repr__(self) -> str:
        table = self.parameters.map(readable).rename_axis(None).to_string()
        return "\n".join([*self.notes, table, *self.warnings])

    def _repr_html_(self) -> str:
        said = (f"<p>{html.escape(line)}</p>" for line in (*self.notes, *self.warnings))
        return "".join([self.parameters.map(readable).to_html(), *said])


class JointFile(saved.CommonFile):
    parameters: saved.Columns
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
        **saved.stored_common(joint, _MIGRATIONS),
        **saved.stored_scenario(joint.given),
        parameters=saved.as_columns(joint.parameters, ["parameter"]),  # type: ignore[arg-type]
        folders=dict(folders),
        reasons=dict(reasons),
    )
    saved.write_file(file, folder / FILE)


def holds_joint_fit(folder: str | Path) -> bool:
    folder = Path(folder).expanduser()
    return (folder / FILE).is_file() and not (folder / "fit.json").is_file()


def read_joint(
    folder: str | Path, model: Model | None = None
) -> tuple[dict[str, Fit], dict[str, str], Joint]:
    """Open each region's fit, the reason why any other has none, and what they share."""
    folder = Path(folder).expanduser()

    def opened(content: dict[str, Any]) -> tuple[JointFile, Joint]:
        file = msgspec.convert(content, JointFile)
        if not file.folders or any(Path(x).name != x or x == ".." for x in file.folders.values()):
            raise ValueError("it does not name a subfolder for each region")
        table = saved.as_table(file.parameters, ["parameter"])[COLUMNS]
        given = saved.opened_scenario(file, model)
        return file, Joint(parameters=table, given=given, **saved.opened_common(file))

    remedy = "Name the folder of a fit made with --share or --pool."
    file, joint = saved.read_versioned(folder / FILE, _MIGRATIONS, opened, remedy)
    fits = {name: load_fit(folder / own, model) for name, own in file.folders.items()}
    return fits, file.reasons, joint
