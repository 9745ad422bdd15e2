"""The one type that all case data become."""

import html
import re
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from seirjax.data.cleaning.first_wave import choose_first_wave
from seirjax.data.roles import CUMULATIVE, default_kind
from seirjax.data.series import Series
from seirjax.data.timeline import (
    DECIMALS,
    Label,
    Moment,
    parse_moment,
    plain,
    spoken,
    to_days,
    to_index,
    to_label,
    usual_step,
)
from seirjax.data.versions import Versions
from seirjax.errors import InputError
from seirjax.keywords import for_caller

# The fields that count days back from the last row.
_OF_LAST_DAYS = ("completeness", "completeness_sd")


@dataclass(frozen=True)
class Oddity:
    """Something in a published series that the epidemic did not cause."""

    series: str
    """The column."""
    kind: Literal[
        "revision", "dump", "stopped", "gap", "weekly", "weekend", "uncounted", "year", "nowcast"
    ]
    when: Label
    """The report at fault, or the first row of a stretch."""
    text: str
    until: Label | None = None
    """The last row of a stretch."""
    spoils_increment: bool = False
    """Whether the rise that ends at `when` is no fair count of its reporting interval."""
    resumed: Label | None = None
    """The last day of a gap in new counts. The rise is a fair count of the days after it."""
    weekdays: tuple[int, ...] = ()
    """The days of the week that have no report in a stretch. Monday is 0."""

    def with_times(self, convert: Callable[[Any], Any]) -> "Oddity":
        """Copy the oddity with `convert` applied to each of its times."""
        times = {"when": self.when, "until": self.until, "resumed": self.resumed}
        return replace(self, **{key: convert(at) for key, at in times.items() if at is not None})


@dataclass(frozen=True, eq=False, repr=False)
class Cases:
    """One region's reports, as published.

    `table` has a sorted index named `date` or `day`, and a column for each series, or for each
    group of one. Incidence is held as its running total. NaN means not reported.
    `series` says what each column measures, and `denominators` has the number tested for each
    column that is a proportion, on the table's rows or more.
    `before` holds a running total at the start of the period of its first report, where known.
    `windowed` says whether a start or an end was asked for.
    `unit_stated` is false if the times are bare numbers, which need not be days.
    `completeness[column][k]` is the share of its final count that the day k days before the last
    row has so far, which is over 1 if it is likely to be revised down. Earlier days are complete.
    `completeness_sd` has the standard errors of those shares' logarithms, unless they are exact.
    `codes` are the file's other names for the region, such as its FIPS or ISO code.
    `covariates` has the columns that a model's formulas can name, on dates of their own, which no
    window cuts.
    `versions` has a column's counts by date of event and date of knowledge, where the file gives
    both. No window cuts them either.
    `margins` has, for each report that is censored, how far it may lie on either side of the
    table's value: a count of `<5` is 2, with a margin of 2. It too has dates of its own.
    `headers` has the file's own name for each series that comes from one column.
    `reading` has the keywords that these were read with, by which newer data can be read alike.
    """

    table: pd.DataFrame
    region: str | None = None
    population: float | None = None
    source: str = ""
    notes: tuple[str, ...] = ()
    oddities: tuple[Oddity, ...] = ()
    before: dict[str, float] = field(default_factory=dict)
    windowed: bool = False
    series: dict[str, Series] = field(default_factory=dict)
    denominators: pd.DataFrame | None = None
    disease: str | None = None
    unit_stated: bool = True
    completeness: dict[str, tuple[float, ...]] = field(default_factory=dict)
    covariates: pd.DataFrame | None = None
    codes: tuple[str, ...] = ()
    versions: dict[str, Versions] = field(default_factory=dict)
    reading: dict[str, Any] = field(default_factory=dict)
    margins: pd.DataFrame | None = None
    completeness_sd: dict[str, tuple[float, ...]] = field(default_factory=dict)
    headers: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        described = {
            column: self.series.get(column) or Series(column, default_kind(column))
            for column in self.table
        }
        object.__setattr__(self, "series", described)
        kept = {column: each for column, each in self.versions.items() if column in described}
        object.__setattr__(self, "versions", kept)

    @property
    def dated(self) -> bool:
        return isinstance(self.table.index, pd.DatetimeIndex)

    @property
    def days(self) -> np.ndarray:
        """The days from the first row to each row."""
        days = to_days(self.table.index)
        return np.round(days - days[0], DECIMALS)

    @property
    def interval(self) -> float:
        """The days that the first rows' reports usually cover: 1 if daily, 7 if weekly."""
        return usual_step(self.days[:8])

    @property
    def span(self) -> str:
        return f"{spoken(self.table.index[0])} to {spoken(self.table.index[-1])}"

    def with_active(self) -> "Cases":
        """Add `active` = cases - recovered - deaths, if those are reported and it is not."""
        table, added = self.table, {}
        for group in dict.fromkeys(series.group for series in self.series.values()):
            active = Series("active", "prevalence", group)
            parts = [Series(name, "cumulative", group).column for name in CUMULATIVE]
            if active.column not in table and set(parts) <= set(table):
                cases, deaths, recovered = (table[part].to_numpy(float) for part in parts)
                if not np.isnan(values := cases - recovered - deaths).all():
                    added[active] = values
        if not added:
            return self
        return replace(
            self,
            table=table.assign(**{series.column: values for series, values in added.items()}),
            series=self.series | {series.column: series for series in added},
        )

    def with_weekly_gaps(self) -> "Cases":
        """Blank the totals that only repeat a weekly report, before taking their differences.

        Only JHU's global series still hold such totals when they have been read.
        """
        weeks = [odd for odd in self.oddities if odd.kind == "weekly" and odd.series in self.table]
        if not weeks:
            return self
        table, before = self.table.copy(), dict(self.before)
        for odd in weeks:
            totals = table[odd.series]
            unmoved = totals == totals.ffill().shift(fill_value=before.get(odd.series, np.nan))
            inside = (table.index >= odd.when) & (table.index <= odd.until)
            # In any other series these days are blank already, and the reports lie a week apart.
            days = self.days[totals.notna()]
            daily = np.isin(self.days - 1, days) | np.isin(self.days + 1, days)
            if (repeats := unmoved & inside & daily).any():
                table.loc[repeats, odd.series] = np.nan
                if inside[0]:
                    before.pop(odd.series, None)
        table = table.dropna(how="all")
        return replace(self, table=table, before=before) if len(table) else self

    def window(self, start: Moment | None = None, end: Moment | None = None) -> "Cases":
        """Keep the reports from `start` to `end`, both included."""
        if start is None and end is None:
            return self
        index = self.table.index
        first = index[0] if start is None else parse_moment(start, self.dated, "--start")
        last = index[-1] if end is None else parse_moment(end, self.dated, "--end")
        if start is not None and end is not None and first > last:
            raise InputError(
                f"The window is reversed: it starts on {spoken(first)}, after its end on "
                f"{spoken(last)}. Swap --start and --end."
            )
        if self.table.loc[first:last].isna().all(axis=None):
            ends = (("from", start, first), ("up to", end, last))
            asked = " ".join(
                f"{word} {spoken(at)}" for word, given, at in ends if given is not None
            )
            raise InputError(
                f"The window {asked} is empty: the reports run from {self.span}. "
                "Choose a --start and an --end that take in some of them."
            )
        given = (("start", start, first), ("end", end, last))
        reading = self.reading | {key: plain(at) for key, asked, at in given if asked is not None}
        cut = replace(self._cut(first, last), windowed=True, reading=reading)
        if first < index[0] or last > index[-1]:
            return cut._with_note(
                f"The window reaches past the data, and was clipped to {cut.span}."
            )
        return cut

    def first_wave(self) -> "Cases":
        """Cut to the window that is fitted by default, with a note that says which and why."""
        first, last, reason = choose_first_wave(self.table, self.series)
        cut = self._cut(self.table.index[first], self.table.index[last])
        return cut._with_note(f"Using {cut.span}: {reason}. Choose another with --start and --end.")

    def _with_note(self, note: str) -> "Cases":
        return replace(self, notes=(*self.notes, for_caller(note)))

    def _cut(self, first: Label, last: Label) -> "Cases":
        table = self.table.loc[first:last].dropna(axis="columns", how="all")
        table = table.loc[table.first_valid_index() : table.last_valid_index()]
        first, last = table.index[0], table.index[-1]
        oddities = tuple(
            odd if odd.when >= first else replace(odd, when=first, spoils_increment=False)
            for odd in self.oddities
            if odd.when <= last and (odd.when if odd.until is None else odd.until) >= first
        )
        before = {c: total for c in table if (total := self._total_before(c, first)) is not None}
        dropped = int(self.days[-1] - self.days[self.table.index.get_loc(last)])
        late: dict[str, Any] = {
            key: {
                column: each[dropped:]
                for column, each in getattr(self, key).items()
                if column in table and len(each) > dropped + 1
            }
            for key in _OF_LAST_DAYS
        }
        return replace(self, table=table, oddities=oddities, before=before, **late)

    def _total_before(self, column: str, first: Label) -> float | None:
        """The running total one usual period before the column's first report from `first` on."""
        if not self.series[column].accumulates:
            return None
        totals = self.table[column].dropna()
        at, days = totals.index.searchsorted(first), to_days(totals.index)
        if at == 0:
            return self.before.get(column)
        # Months differ by up to three days.
        usual = abs((days[at] - days[at - 1]) / usual_step(days[at:][:8]) - 1) <= 0.11
        return float(totals.iloc[at - 1]) if usual else None

    def to_dict(self) -> dict[str, Any]:
        """Convert to plain JSON values, with None for a value not reported."""
        tested = self.denominators
        return {
            "table": _to_lists(self.table),
            "region": self.region,
            "population": self.population,
            "source": self.source,
            "notes": list(self.notes),
            "oddities": [asdict(odd.with_times(plain)) for odd in self.oddities],
            "before": dict(self.before),
            "windowed": self.windowed,
            "series": {column: asdict(series) for column, series in self.series.items()},
            "denominators": None if tested is None else _to_lists(tested),
            "disease": self.disease,
            "unit_stated": self.unit_stated,
            "codes": list(self.codes),
            "completeness": {column: list(shares) for column, shares in self.completeness.items()},
            "completeness_sd": {column: list(sd) for column, sd in self.completeness_sd.items()},
            "versions": {column: each.to_dict() for column, each in self.versions.items()},
            "margins": None if self.margins is None else _to_lists(self.margins),
            "headers": self.headers,
            "reading": self.reading,
        } | ({} if self.covariates is None else {"covariates": _to_lists(self.covariates)})

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> "Cases":
        def label(value: Any) -> Any:
            return pd.Timestamp(value) if isinstance(value, str) else value

        try:
            table = _from_lists(content["table"])
            oddities = tuple(
                Oddity(**odd | {"weekdays": tuple(odd.get("weekdays", ()))}).with_times(label)
                for odd in content["oddities"]
            )
            rest = {key: content[key] for key in ("region", "population", "source", "windowed")}
            notes, before = tuple(content["notes"]), dict(content["before"])
            # The first release wrote none of what follows.
            rest |= {key: content[key] for key in ("disease", "unit_stated") if key in content}
            rest["series"] = {c: Series(**about) for c, about in content.get("series", {}).items()}
            for key in _OF_LAST_DAYS:
                rest[key] = {column: tuple(x) for column, x in content.get(key, {}).items()}
            rest["codes"] = tuple(map(str, content.get("codes", ())))
            versions = content.get("versions", {})
            rest["versions"] = {c: Versions.from_dict(each) for c, each in versions.items()}
            rest |= {key: dict(content.get(key, {})) for key in ("headers", "reading")}
            for key in filter(content.get, ("denominators", "covariates", "margins")):
                rest[key] = _from_lists(content[key])
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"The saved case data are damaged ({error}). Read them again from their source."
            ) from error
        return cls(table, notes=notes, oddities=oddities, before=before, **rest)

    def _summary(self) -> str:
        parts = [self.region or self.source, f"{len(self.table)} rows", self.span]
        if self.population is not None:
            parts.append(f"population {self.population:,.0f}")
        if self.covariates is not None:
            parts.append(f"covariates: {' '.join(self.covariates)}")
        if self.oddities:
            parts.append(f"oddities: {len(self.oddities)}")
        return ", ".join(part for part in parts if part)

    def __repr__(self) -> str:
        rows = self.table.to_string(max_rows=8, na_rep="", float_format="{:.12g}".format)
        return f"Cases: {self._summary()}\n{rows}"

    def _repr_html_(self) -> str:
        rows = self.table.to_html(max_rows=8, na_rep="", float_format="{:.12g}".format)
        notes = "".join(f"<p>Note: {html.escape(note)}</p>" for note in self.notes)
        return f"<p><strong>{html.escape(self._summary())}</strong></p>{rows}{notes}"


def known_until(cases: Cases, last: Label) -> Cases:
    """Drop the reports and the covariates of the days after `last`, which nobody had by then."""
    if cases.table.index[-1] > last:
        cases = replace(cases.window(end=last), windowed=cases.windowed)
    if cases.covariates is None:
        return cases
    known = cases.covariates.loc[:last]
    return replace(cases, covariates=known if len(known) else None)


def refuse_mistyped_years(cases: Cases) -> None:
    """Refuse data with a mistyped year, since a model would be solved for all the years between."""
    for odd in cases.oddities:
        if odd.kind == "year":
            raise InputError(odd.text)


def without_weekends(cases: Cases) -> Cases:
    """Blank the weekends that are filled with zeros, so that Monday's report covers them.

    Where it does not, they become gaps. A forecast of weekly sums as published needs them kept.
    """
    closures = [odd for odd in cases.oddities if odd.weekdays and odd.series in cases.table]
    if not closures:
        return cases
    table, before, gaps = cases.table.copy(), dict(cases.before), []
    index = pd.DatetimeIndex(table.index)
    for odd in closures:
        totals = cases.table[odd.series]
        unmoved = (totals == totals.shift(fill_value=before.get(odd.series, np.nan))).to_numpy()
        inside = (index >= odd.when) & (index <= odd.until)
        closed = unmoved & inside & index.day_of_week.isin(odd.weekdays)
        table.loc[closed, odd.series] = np.nan
        if closed[0] and odd.kind == "weekend":
            before.pop(odd.series, None)
        if odd.kind == "uncounted":
            gaps += [
                Oddity(odd.series, "gap", index[at + 1], odd.text, None, True, index[at])
                for at in np.flatnonzero(closed[:-1] & ~closed[1:])
            ]
    # The rows stay, since the data still reach to their last day.
    return replace(cases, table=table, before=before, oddities=(*cases.oddities, *gaps))


def in_days(cases: Cases, days_per_unit: float) -> Cases:
    """Convert times with no stated unit to days, taking them to be in the model's unit."""
    if cases.unit_stated or days_per_unit == 1:
        return cases

    def rescaled(frame: pd.DataFrame) -> pd.DataFrame:
        return frame.set_axis(to_index(to_days(frame.index) * days_per_unit, dated=False))

    def moved(odd: Oddity) -> Oddity:
        def label(time: Any) -> Label:
            return to_label(float(time) * days_per_unit, dated=False)

        text = re.sub(r"\bday (-?\d+(\.\d+)?)", lambda day: spoken(label(day[1])), odd.text)
        return replace(odd.with_times(label), text=text)

    note = f"The data's times have no unit, and are taken in the model's: {days_per_unit:g} days."
    return replace(
        cases,
        table=rescaled(cases.table),
        denominators=None if cases.denominators is None else rescaled(cases.denominators),
        covariates=None if cases.covariates is None else rescaled(cases.covariates),
        margins=None if cases.margins is None else rescaled(cases.margins),
        oddities=tuple(map(moved, cases.oddities)),
        versions={column: each.rescaled(days_per_unit) for column, each in cases.versions.items()},
        notes=(*cases.notes, note),
        unit_stated=True,
    )


def _to_lists(frame: pd.DataFrame) -> dict[str, list[Any]]:
    time = "date" if isinstance(frame.index, pd.DatetimeIndex) else "day"
    return {time: [plain(label) for label in frame.index]} | {
        name: [None if np.isnan(value) else value for value in column.tolist()]
        for name, column in frame.items()
    }


def _from_lists(content: dict[str, list[Any]]) -> pd.DataFrame:
    columns = dict(content)
    dated = "date" in columns
    days = np.array(columns.pop("date"), "M8[D]").astype(int) if dated else columns.pop("day")
    frame = pd.DataFrame(columns, index=to_index(days, dated), dtype=float)
    if frame.empty or (np.diff(to_days(frame.index)) <= 0).any():
        raise ValueError("the rows are missing or out of order")
    return frame
