"""What submissions to forecast hubs and scenario hubs share: names, weeks, samples and the file."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seirjax.data.cases import Cases
from seirjax.data.regions.countries import country_code
from seirjax.data.series import Series
from seirjax.data.timeline import spoken
from seirjax.data.words import listing
from seirjax.errors import InputError, import_extra
from seirjax.fitting.result import Fit
from seirjax.model.varying.drift import WEEK
from seirjax.models import diseases
from seirjax.projection.hubs.config import (
    OUTPUT_COLUMNS,
    Round,
    Target,
    Task,
    Value,
    faults,
    format_of,
)

LOCATION, HORIZON = "location", "horizon"
END_DATES = ("target_end_date", "target_date")
SHARES = {"prop", "proportion"}
_MODEL_ID = re.compile(r"[\w+]+-[\w+]+", re.ASCII)
# What hubs call a series, where that is not the start of its name.
_WORDS = {"admission": "hosp", "hospitali": "hosp"}
_ARROW_TYPES = {"integer": "int32", "double": "float64", "Date": "date32", "logical": "bool"}


@dataclass(frozen=True, eq=False, repr=False)
class Submission:
    """A file for a hub, which has passed its configuration: its `name`, and its `table`."""

    name: str
    table: pd.DataFrame
    notes: tuple[str, ...]
    _types: Mapping[str, str] = field(default_factory=dict)

    def write(self, folder: Path) -> None:
        path = folder / self.name
        if path.suffix == ".csv":
            # Its text is the hub's own, and must come back letter for letter.
            self.table.to_csv(path, index=False, na_rep="NA", lineterminator="\n")
            return
        arrow = import_extra("pyarrow", "parquet", "A hub that takes no CSV")
        from pyarrow import feather, parquet

        columns = {}
        for name, column in self.table.items():
            kind = _ARROW_TYPES.get(self._types[str(name)], "string")
            cells = column.astype(float if kind in ("int32", "float64") else "string")
            columns[name] = arrow.array(cells, from_pandas=True).cast(kind)
        write = parquet.write_table if path.suffix == ".parquet" else feather.write_feather
        write(arrow.table(columns), path)

    def __repr__(self) -> str:
        return f"<Submission {self.name}: {len(self.table):,} rows>"


class Part(NamedTuple):
    """Some rows of one target. A sample's `output_type_id` is its draw, counted from 0."""

    task: Task
    target: Target
    rows: pd.DataFrame


def check_model_id(model_id: Any) -> None:
    if model_id is not None and not _MODEL_ID.fullmatch(str(model_id)):
        raise InputError(
            "A hub knows a model as TEAM-MODEL, in letters, digits and underscores, and not as "
            f"{model_id!r}."
        )


def checked_table(
    parts: Sequence[Part], hub: Round, notes: Sequence[str], counted: bool = True
) -> pd.DataFrame:
    """Join the parts, and refuse a table that the hub would refuse."""
    table = pd.concat(_by_task(parts, hub), ignore_index=True)
    for fault in faults(table, hub, counted):
        raise InputError(
            f"The hub would refuse this submission, since {fault}. {' '.join(notes)}".strip()
        )
    return table


def finished(
    parts: Sequence[Part],
    hub: Round,
    date: pd.Timestamp,
    model_id: str | None,
    model_name: str,
    notes: Sequence[str],
) -> Submission:
    """Check the parts, and name their file. `model_name` stands in for a missing `model_id`."""
    table, notes = checked_table(parts, hub, notes), list(notes)
    others = {t.target_id for task in hub.model_tasks for t in task.target_metadata}
    if others := others - {each.target.target_id for each in parts}:
        notes.append(f"The hub's other targets are left out: {listing(sorted(others))}.")
    if not hub.file_format:
        notes.append(
            "The hub's formats are in its admin.json, which is not beside tasks.json, so the "
            "submission is CSV. To have its own format, give the hub's folder."
        )
    model_id = model_id or "seirjax-" + re.sub(r"\W", "_", model_name, flags=re.ASCII)
    name = f"{spoken(date)}-{model_id}.{format_of(hub)}"
    notes.insert(0, f"The submission is {name}, and it passes the hub's configuration.")
    return Submission(name, table, tuple(dict.fromkeys(notes)), hub.types)


def _by_task(parts: Sequence[Part], hub: Round) -> Iterator[pd.DataFrame]:
    """Yield each task's rows, with ids for its samples that no other task or unit has."""
    taken = 0
    for task in hub.model_tasks:
        if not (own := [each.rows for each in parts if each.task is task]):
            continue
        rows = pd.concat(own, ignore_index=True).reindex(columns=[*hub.columns, *OUTPUT_COLUMNS])
        if (is_sample := rows["output_type"] == "sample").any():
            samples, sampling = rows[is_sample], task.output_type["sample"].sampling
            apart = {hub.round_id, *(sampling.compound_taskid_set or [LOCATION])}
            units = samples.groupby(
                [n for n in hub.columns if n in apart], dropna=False, sort=False
            )
            draws = samples["output_type_id"].to_numpy(int)
            ids = taken + 1 + units.ngroup().to_numpy() * (draws.max() + 1) + draws
            taken = int(ids.max())
            named = [f"s{n}" for n in ids] if sampling.type == "character" else ids.tolist()
            rows.loc[is_sample, "output_type_id"] = np.array(named, object)
        yield rows


def is_one_to_one(pairs: list[tuple[str, str]]) -> bool:
    """Tell whether targets have been paired with series, and none of either twice."""
    return bool(pairs) and all(len(set(side)) == len(pairs) for side in zip(*pairs, strict=True))


def of_its_disease(fit: Fit, targets: Sequence[str]) -> list[str]:
    """Keep the targets that name no other disease than the fit's, and refuse if none does."""
    disease = fit.settings.disease or fit.cases.disease
    word = diseases.entry(disease).get("hub") if disease else None
    foreign = (
        {each.get("hub") for each in diseases.catalogue().values()} - {word} if word else set()
    )
    if not (kept := [name for name in targets if not words_in(name) & foreign]):
        raise InputError(
            f"This fit is of {disease}, and the hub's targets are {listing(list(targets))}. "
            "Name the right disease with --disease."
        )
    return kept


def week_ending(date: pd.Timestamp, horizon: int, weekday: int = 5) -> pd.Timestamp:
    """Find a horizon's Saturday, or other weekday. That of 0 is the last up to the round's date."""
    return date + pd.Timedelta(days=WEEK * horizon - (date.day_of_week - weekday) % WEEK)


def words_in(text: str) -> set[str]:
    return set(re.findall(r"[a-z]+", text.casefold()))


def describes(target: str, series: Series) -> bool:
    """Whether a weekly target's name has the word for this series."""
    words, name = words_in(target), series.name.casefold()
    if words & SHARES or not series.accumulates:
        return bool(words & SHARES) and not series.is_count
    own = [name.removesuffix("s"), *(word for stem, word in _WORDS.items() if stem in name)]
    return "cum" not in words and any(word.startswith(tuple(own)) for word in words)


def location_of(cases: Cases, allowed: list[Value]) -> Value | None:
    """The hub's code for a region: one that its file gave, its name, or its country's ISO code."""

    def plain(code: Value) -> str:
        return str(code).casefold().lstrip("0")

    codes, name = {plain(code): code for code in allowed}, cases.region or ""
    if found := [codes[key] for key in map(plain, (*cases.codes, name)) if key in codes]:
        return found[0]
    # A state with a code of its own, such as Georgia, is no country.
    country = None if any(map(str.isdigit, cases.codes)) else country_code(name)
    return next((x for x in allowed if country and country_code(str(x)) == country), None)


def table_of(labels: Mapping[str, Any], kind: str, ids: Sequence[Any], values: Any) -> pd.DataFrame:
    """Make rows of objects, so that whole numbers stay whole beside blanks and fractions."""
    columns = {**labels, "output_type": kind, "output_type_id": list(ids), "value": values.tolist()}
    return pd.DataFrame(columns, dtype=object)
