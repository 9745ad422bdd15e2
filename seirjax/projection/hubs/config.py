"""A hub's tasks.json, as the hubverse defines it, and checking a submission against it."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import msgspec
import numpy as np
import pandas as pd

from seirjax.data.words import listing
from seirjax.errors import InputError, import_extra

Value: TypeAlias = str | int | float
OUTPUT_COLUMNS = ("output_type", "output_type_id", "value")
# In the order in which one is chosen.
FORMATS = ("csv", "parquet", "arrow")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class Choices(msgspec.Struct):
    required: list[Value] | None = None
    optional: list[Value] | None = None

    @property
    def allowed(self) -> list[Value]:
        return [*(self.required or ()), *(self.optional or ())]


class ValueRange(msgspec.Struct):
    type: str = "double"
    minimum: float = -np.inf
    maximum: float = np.inf


class Sampling(msgspec.Struct):
    type: str = "character"
    max_length: int = 15
    min_samples_per_task: int = 1
    max_samples_per_task: int = 10**9
    compound_taskid_set: list[str] | None = None
    # Where schemas before version 4 have it.
    is_required: bool = False


class Output(msgspec.Struct):
    output_type_id: Choices | None = None
    output_type_id_params: Sampling | None = None
    is_required: bool | None = None
    value: ValueRange = msgspec.field(default_factory=ValueRange)

    @property
    def ids(self) -> list[Value]:
        return self.output_type_id.allowed if self.output_type_id else []

    @property
    def sampling(self) -> Sampling:
        return self.output_type_id_params or Sampling()

    @property
    def needed(self) -> bool:
        if self.is_required is not None:
            return self.is_required
        return self.sampling.is_required or bool(
            self.output_type_id and self.output_type_id.required
        )


class Target(msgspec.Struct):
    target_id: str
    target_name: str = ""
    target_keys: dict[str, str] | None = None
    target_type: str = "continuous"
    is_step_ahead: bool = True
    target_units: str = ""
    time_unit: str | None = None


class Task(msgspec.Struct):
    task_ids: dict[str, Choices]
    output_type: dict[str, Output]
    target_metadata: list[Target]

    def allowed(self, column: str | None) -> list[Value]:
        return self.task_ids[column].allowed if column in self.task_ids else []


class Round(msgspec.Struct):
    """A round. `read_rounds` fills in the hub's `file_format`, and the `types` of its columns."""

    round_id: str
    round_id_from_variable: bool
    model_tasks: list[Task]
    file_format: list[str] | None = None
    types: dict[str, str] = {}

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for task in self.model_tasks for name in task.task_ids))


class _File(msgspec.Struct):
    rounds: list[Round]
    output_type_id_datatype: str = "auto"


class _Admin(msgspec.Struct):
    file_format: list[str] | None = None


def read_rounds(given: str | Path) -> list[Round]:
    """Read the rounds that go by date, from a tasks.json or from the hub's folder."""
    if not isinstance(given, str | Path):
        raise InputError(f"--hub takes the path of a tasks.json, not {given!r}.")
    path = Path(given).expanduser()
    if path.is_dir():
        path = (
            path / "hub-config" / "tasks.json"
            if (path / "hub-config").is_dir()
            else path / "tasks.json"
        )
    tasks, admin = _read(path, _File, "tasks.json"), path.with_name("admin.json")
    if not (dated := [x for x in tasks.rounds if x.round_id_from_variable and x.model_tasks]):
        raise InputError(f"{path} has no round that goes by date, as a forecast hub's do.")
    usual = _read(admin, _Admin, "admin.json").file_format if admin.is_file() else None
    types = _column_types(tasks)
    for each in dated:
        each.file_format, each.types = each.file_format or usual, types
    if all(format_of(each) != "csv" for each in dated):
        import_extra("pyarrow", "parquet", "A hub that takes no CSV")
    return dated


def _read(path: Path, kind: type, name: str) -> Any:
    try:
        return msgspec.convert(json.loads(path.read_bytes()), kind)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give the hub's {name}.") from None
    except (ValueError, RecursionError, msgspec.ValidationError) as error:
        raise InputError(f"{path} is no hub's {name}: {error}.") from None


def format_of(hub: Round) -> str:
    """Choose among the formats that the hub takes. One that names none gets CSV."""
    taken = [name for name in FORMATS if name in (hub.file_format or FORMATS)]
    if not taken:
        raise InputError(f"The hub takes none of the formats {listing(list(FORMATS))}.")
    return taken[0]


def _column_types(config: _File) -> dict[str, str]:
    """Give each column the simplest type that holds its values in every round, as hubs do."""
    found: dict[str, set[str]] = {name: set() for name in OUTPUT_COLUMNS}
    for task in (task for each in config.rounds for task in each.model_tasks):
        for name, choices in task.task_ids.items():
            found.setdefault(name, set()).update(map(_type_of, choices.allowed))
        for kind, output in task.output_type.items():
            ids = [_type_of(x) for x in output.ids if x != "NA"]
            found["output_type_id"].update([output.sampling.type] if kind == "sample" else ids)
            found["value"].add(output.value.type)
    if config.output_type_id_datatype != "auto":
        found["output_type_id"] = {config.output_type_id_datatype}
    numbers = {"integer", "double"}
    return {
        name: own.pop() if len(own) == 1 else "double" if own == numbers else "character"
        for name, own in found.items()
    }


def _type_of(value: Value) -> str:
    if isinstance(value, str):
        return "Date" if _DATE.fullmatch(value) else "character"
    return "integer" if isinstance(value, int) else "double"


def faults(table: pd.DataFrame, hub: Round, counted: bool = True) -> Iterator[str]:
    """Yield each way in which the hub would refuse this table.

    Args:
        counted: Whether to check how many samples it has.
    """
    if list(table) != [*hub.columns, *OUTPUT_COLUMNS]:
        yield f"its columns are not {', '.join([*hub.columns, *OUTPUT_COLUMNS])}"
        return
    if table.duplicated([*hub.columns, *OUTPUT_COLUMNS[:2]]).any():
        yield "it has a row twice"
    known, samples = np.zeros(len(table), bool), set[Value]()
    for task in hub.model_tasks:
        own = table["output_type"].isin(task.output_type).to_numpy(copy=True)
        for name in hub.columns:
            allowed = task.allowed(name)
            own &= table[name].isin(allowed) if allowed else table[name].isna()
        known |= own
        rows = table[own]
        yield from _faults_in_task(rows, task, hub, counted)
        ids = set(rows["output_type_id"][rows["output_type"] == "sample"])
        if ids & samples:
            yield "two of its tasks share a sample's id"
        samples |= ids
    if not known.all():
        row = table[~known].iloc[0].dropna().drop("value")
        yield f"no task has {', '.join(f'{name} {value}' for name, value in row.items())}"


def _faults_in_task(rows: pd.DataFrame, task: Task, hub: Round, counted: bool) -> Iterator[str]:
    targets = {name for each in task.target_metadata for name in each.target_keys or ()}
    # Where any location may be left out, so may all, as with one of RespiCast's two targets.
    places = task.task_ids.get("location", Choices())
    optional = len(hub.model_tasks) > 1 and places.optional and not places.required
    needed = any(task.task_ids.get(name, Choices()).required for name in targets)
    if rows.empty and (optional or not needed):
        return
    for name, choices in task.task_ids.items():
        if name != hub.round_id and (lacking := set(choices.required or ()) - set(rows[name])):
            yield f"it lacks the required {name} {listing(sorted(map(str, lacking)))}"
    for kind, output in task.output_type.items():
        own = rows[rows["output_type"] == kind]
        if len(own):
            yield from _faults_in_output(own, kind, output, hub.columns, counted)
        elif output.needed:
            yield f"it lacks the output type {kind}, which is required"


def _faults_in_output(
    rows: pd.DataFrame, kind: str, output: Output, columns: list[str], counted: bool
) -> Iterator[str]:
    values, limits = rows["value"].astype(float), output.value
    if not (np.isfinite(values) & values.between(limits.minimum, limits.maximum)).all():
        yield f"a {kind} lies outside {limits.minimum:g} to {limits.maximum:g}"
    if limits.type == "integer" and (values % 1).any():
        yield f"a {kind} is no whole number"
    units: Any = rows.assign(value=values).groupby(columns, dropna=False, sort=False)
    ids, sizes = rows["output_type_id"], units.size()
    if kind == "sample":
        sampling = output.sampling
        least, most = sampling.min_samples_per_task, sampling.max_samples_per_task
        if counted and not sizes.between(least, most).all():
            yield "it has too few or too many samples"
        if sampling.type == "character" and ids.astype(str).str.len().max() > sampling.max_length:
            yield f"a sample's name is longer than {sampling.max_length}"
    elif kind in ("quantile", "pmf", "cdf") and not (
        ids.isin(output.ids).all() and (sizes == len(set(output.ids))).all()
    ):
        yield f"its {kind} levels are not the hub's"
    if kind == "quantile" and (units["value"].diff() < 0).any():
        yield "its quantiles fall"
    if kind == "cdf" and (units["value"].diff() < 0).any():
        yield "its cumulative probabilities fall"
    if kind == "pmf" and not np.allclose(units["value"].sum(), 1, rtol=0, atol=1e-8):
        yield "its probabilities do not add up to 1"
