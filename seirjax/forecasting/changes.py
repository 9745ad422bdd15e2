"""`Update`: a repeated run, and what has changed since the earlier one."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seirjax.data.completeness import settled
from seirjax.data.revisions import days_added, revisions
from seirjax.data.timeline import plain, spoken, to_days
from seirjax.errors import InputError
from seirjax.findings import warning
from seirjax.fitting.regions import PerRegion
from seirjax.fitting.result import Fit
from seirjax.forecasting.backtest import reported_weeks
from seirjax.forecasting.saved import Issued
from seirjax.forecasting.scores import covers, interval_ends, weighted_interval_score
from seirjax.forecasting.state import target_name
from seirjax.io.files import staged, write_csv
from seirjax.io.readable import listed, readable
from seirjax.io.shown import Shown
from seirjax.report.pages import render

_R_COLUMNS = ["when", "date", "R", "lower", "upper"]
_SCORE_COLUMNS = ["target", "horizon", "target_end_date", "observed", "median", "lower", "upper"]
_SCORE_COLUMNS += ["wis", "coverage_50", "coverage_95", "final"]
_MOST_ROWS = 60


@dataclass(frozen=True, eq=False, repr=False)
class Update(Shown):
    """A run on new data, which is `result`, and how it differs from the earlier run.

    Of several regions, each table has a `region` column.
    """

    result: Any
    _earlier: dict[str, Fit]
    _issued: dict[str, Issued]
    _folder: Path | None
    notes: tuple[str, ...]

    @cached_property
    def _pairs(self) -> dict[str, tuple[Fit, Fit]]:
        several = isinstance(self.result, PerRegion)
        results = self.result.results if several else {"": self.result}
        new = {name: getattr(each, "fit", each) for name, each in results.items()}
        return {name: (old, new[name]) for name, old in self._earlier.items() if name in new}

    def _stacked(self, tables: dict[str, pd.DataFrame], columns: list[str]) -> pd.DataFrame:
        filled = {name: table for name, table in tables.items() if len(table)}
        if not filled:
            filled = {"": next(iter(tables.values()), pd.DataFrame(columns=columns))}
        table = pd.concat(filled, names=["region"]).reset_index("region").reset_index(drop=True)
        return table.drop(columns="region") if "" in self._earlier else table

    @cached_property
    def revisions(self) -> pd.DataFrame:
        """A row for each report that both runs fitted and that has changed, `old` and `new`."""
        tables = {name: revisions(old.cases, new.cases) for name, (old, new) in self._pairs.items()}
        return self._stacked(tables, ["date", "series", "old", "new", "change"])

    @cached_property
    def r(self) -> pd.DataFrame:
        """R at the last report `then`, that day's as now estimated (`revised`), and R `now`."""
        rows = {name: list(_r_rows(*pair)) for name, pair in self._pairs.items()}
        tables = {name: pd.DataFrame(own, columns=_R_COLUMNS) for name, own in rows.items()}
        return self._stacked(tables, _R_COLUMNS)

    @cached_property
    def scores(self) -> pd.DataFrame:
        """How the earlier forecast fared, in each of its weeks that is reported by now."""
        tables = {
            name: _scores(issued, self._pairs[name][1])
            for name, issued in self._issued.items()
            if name in self._pairs
        }
        return self._stacked(tables, _SCORE_COLUMNS)

    @property
    def title(self) -> str:
        return "What has changed" + (f" since {self._folder.name}" if self._folder else "")

    @property
    def answers(self) -> list[str]:
        """What has changed, in a few sentences."""
        return [*self._on_the_data(), *self._on_r(), *self._on_the_forecast()]

    @property
    def warnings(self) -> list[str]:
        """Those of the update itself. The result has its own."""
        found: list[str] = []
        if gone := [name for name in self._earlier if name not in self._pairs]:
            found.append(warning("no-result", f"There is no result any more for {listed(gone)}."))
        if self._pairs and max(days_added(o.cases, n.cases) for o, n in self._pairs.values()) <= 0:
            text = (
                "The reports that were fitted end no later than before. Check that these are the "
                "new data. A fit of the first wave takes later ones only with --start or --end."
            )
            found.append(warning("nothing-new", text))
        return found

    def _on_the_data(self) -> Iterator[str]:
        if ends := [[fit.cases.table.index[-1] for fit in pair] for pair in self._pairs.values()]:
            then, now = map(max, zip(*ends, strict=True))
            yield f"The reports ended on {spoken(then)}, and now end on {spoken(now)}."
        table = self.revisions
        if table.empty:
            yield "No earlier report was revised."
            return
        row = table.loc[table["change"].abs().fillna(0).idxmax()]
        where = f" in {row['region']}" if "region" in row else ""
        old, new = (readable(row[side]) or "no report" for side in ("old", "new"))
        when = spoken(row.get("date", row.get("day")))
        yield (
            f"{len(table):,} earlier report{' was' if len(table) == 1 else 's were'} revised. The "
            f"largest change is in {row['series']}{where} on {when}, from {old} to {new}."
        )

    def _on_r(self) -> Iterator[str]:
        if "" not in self._earlier or self.r.empty:
            return
        said = {
            row.when: f"{row.R:.2f} ({row.lower:.2f} to {row.upper:.2f})".replace(
                " (nan to nan)", ""
            )
            for row in self.r.itertuples()
        }
        revised = f", which the new data revise to {said['revised']}" if "revised" in said else ""
        yield f"R was {said['then']}{revised}. It is now {said['now']}."

    def _on_the_forecast(self) -> Iterator[str]:
        table = self.scores
        if table.empty:
            if self._issued:
                yield "No week of the last forecast is reported yet."
            return
        if len(table) == 1:
            row = table.iloc[0]
            median, lower, upper, seen = map(
                readable, row[["median", "lower", "upper", "observed"]]
            )
            yield (
                f"For the week to {spoken(row['target_end_date'])}, the last forecast said "
                f"{median} ({lower} to {upper}), and {seen} is reported."
            )
        else:
            yield (
                f"Of {len(table):,} weekly values that the last forecast gave and that are now "
                f"reported, {table['coverage_95'].sum():,} lie in its 95% intervals and "
                f"{table['coverage_50'].sum():,} in its 50% intervals."
            )
        if not table["final"].all():
            yield "The newest counts are not final, so that may change."

    def headlines(self) -> pd.DataFrame:
        return self.r.set_index([name for name in ("region", "when") if name in self.r])

    def _remarks(self) -> list[tuple[str, str]]:
        return [*(("note", line) for line in self.answers), *super()._remarks()]

    def write(self, folder: Path) -> None:
        """Write the tables of what has changed."""
        tables = {"revisions": self.revisions, "then_and_now": self.r, "last_forecast": self.scores}
        for name, table in tables.items():
            write_csv(table, folder / f"{name}.csv")

    def save(self, folder: str | Path) -> Path:
        """Save the result as a fresh run does, and what has changed beside it and in its report."""
        folder = Path(folder)
        refuse_overwriting(self._folder, folder)
        self.result.save(folder)
        name = "report.html" if "" in self._earlier else "index.html"
        tables = {
            "R then and now": self.r,
            "The last forecast": self.scores.drop(columns=["horizon", "coverage_50"]),
            "Revisions": self.revisions,
        }
        shown = {heading: x.map(_cell) for heading, x in tables.items() if len(x)}
        values = {"update": self, "tables": shown, "most": _MOST_ROWS}
        section, own = render("changes.html", **values), (folder / name)
        has_page = isinstance(self.result, Fit) or hasattr(self.result, "fits")
        has_page = has_page or getattr(self.result, "_from_data", False)
        page = own.read_bytes() if has_page else render("update.html")
        # It follows the page's opening, which says where things stand now.
        at = page.find(b"</section>") + len(b"</section>")
        with staged(folder) as scratch:
            self.write(scratch)
            (scratch / (name if has_page else "update.html")).write_bytes(
                page[:at] + section + page[at:]
            )
        return folder


def refuse_overwriting(earlier: Path | None, folder: Path) -> None:
    """Refuse to save an update in the folder of the run that it repeats."""
    if earlier and folder.expanduser().resolve().is_relative_to(earlier.resolve()):
        raise InputError(f"An update leaves {earlier} whole. Choose another folder with --out.")


def _cell(value: Any) -> str:
    return str(plain(value)) if isinstance(value, pd.Timestamp) else readable(value)


def _r_rows(old: Fit, new: Fit) -> Iterator[tuple[Any, ...]]:
    if not (old.present and new.present):
        return
    then, now = (fit.cases.table.index[-1] for fit in (old, new))
    yield "then", then, *old.present.r
    # Where the last reports and not the model set the present R, the model's curve is no match.
    if new.rt is not None and then in new.rt.index and not (new.present.series or then == now):
        yield "revised", then, *new.rt.loc[then].iloc[:3]
    yield "now", now, *new.present.r


def _scores(issued: Issued, new: Fit) -> pd.DataFrame:
    cases, parts = new.cases.with_active(), []
    days = to_days(issued.ends) - to_days(cases.table.index)[0]
    for series in (series for series in issued.quantiles if series in cases.table):
        quantiles, observed = issued.quantiles[series], reported_weeks(cases, series, days)
        columns = [
            *(
                target_name(cases.series[series]),
                np.arange(1, len(days) + 1),
                issued.ends,
                observed,
            ),
            *(interval_ends(quantiles, 0)[0], *interval_ends(quantiles, 0.95)),
            weighted_interval_score(quantiles, observed),
            *(covers(quantiles, observed, level).astype(int) for level in (0.5, 0.95)),
            issued.ends <= settled(cases).table.index[-1],
        ]
        parts.append(pd.DataFrame(dict(zip(_SCORE_COLUMNS, columns, strict=True))).dropna())
    return pd.concat(parts) if parts else pd.DataFrame(columns=_SCORE_COLUMNS)
