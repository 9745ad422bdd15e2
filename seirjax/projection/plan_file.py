"""A plan's TOML file: a scenario, with a table that tells `project` how to draw it again."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from seirjax.errors import InputError
from seirjax.io.files import write_toml
from seirjax.io.scenario_file import FORMAT_VERSION, is_path, names_petab, read_toml
from seirjax.model.entries import entries, plain

TABLE = "projection"
_KEYS = {
    "source": str,
    "common": list,
    "changes": list,
    "vary": dict,
    "outputs": list,
    "future": dict,
    "until": int,
    "draws": int,
    "seed": int,
    "digest": str,
}


@dataclass(frozen=True)
class SavedPlan:
    """A source, with what was changed before its parameters were varied, and what after.

    Args:
        source: A saved fit or a scenario file, from the plan's own folder.
    """

    source: str
    common: list[Any] = field(default_factory=list)
    changes: list[Any] = field(default_factory=list)
    vary: dict[str, Any] = field(default_factory=dict)
    outputs: list[str] | None = None
    future: dict[str, Any] | None = None
    until: int | None = None
    draws: int = 1000
    seed: int = 0


def toml_of(source: Any) -> dict[str, Any]:
    """The tables of a source that is a TOML file, and otherwise none."""
    if not (isinstance(source, os.PathLike) or (isinstance(source, str) and is_path(source))):
        return {}
    path = Path(source).expanduser()
    is_toml = os.path.isfile(path) and not names_petab(source) and path.suffix != ".json"  # noqa: PTH113
    return read_toml(path) if is_toml else {}


def write_plan(scenario: Mapping[str, Any], plan: SavedPlan | None, path: Path) -> None:
    """Write a scenario's tables, and how to draw it if it is uncertain."""
    if plan:
        own = plain(asdict(plan)) | {"digest": _digest(scenario)}
        scenario = {**scenario, "format_version": FORMAT_VERSION, TABLE: own}
    write_toml(scenario, path)


def read_plan(source: Any) -> SavedPlan | None:
    """The plan that a source is, if it is one with uncertainty."""
    if TABLE not in (table := toml_of(source)):
        return None
    own: dict[str, Any] = entries(
        table[TABLE], f"[{TABLE}] of {source}", _KEYS, ("source", "digest")
    )
    if own.pop("digest") != _digest(table):
        raise InputError(
            f"The scenario in {source} was edited, and its [{TABLE}] table would run the plan as "
            "it was. Undo that and use --set, or remove the table to run with no uncertainty."
        )
    own["source"] = str(Path(source).expanduser().parent / own["source"])
    return SavedPlan(**own)


def _digest(table: Mapping[str, Any]) -> str:
    stated = {key: table.get(key) for key in ("days", "start", "parameters", "model")}
    return hashlib.sha256(json.dumps(stated, sort_keys=True, default=str).encode()).hexdigest()[:12]
