"""report.html: one fit, in a file that needs nothing else."""

import datetime
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import pandas as pd

from seirjax.data.oddities import summarize
from seirjax.data.timeline import spoken
from seirjax.fitting.identifiability import FIXED
from seirjax.fitting.problem import LEAD
from seirjax.model.formula import Formula
from seirjax.plots.diagram import diagram_svg
from seirjax.report import fit_charts
from seirjax.report.chart import Chart, Timeline
from seirjax.report.opening import long_vectors, opening, shortened, vector_of
from seirjax.report.pages import render

_MEANINGS = {
    "R0": "people that one case infects when all are susceptible",
    "growth_rate": "of the infected at the start, per day",
    "doubling_time": "of the infected at the start, in days",
    "final.Rt": "R at the last report",
    "peak": "people",
    LEAD: "days from the model's day 0 to the first report",
    "dispersion": "how far reports scatter beyond Poisson noise",
    "sd": "standard deviation of the reports, in people",
    "reporting": "the share that is reported",
    "delay": "mean delay of the reports, in days",
    "weekday": "reports on this weekday, relative to Monday",
}


class Row(NamedTuple):
    name: str
    estimate: float
    lower: float
    upper: float
    status: str
    meaning: str


class Vector(NamedTuple):
    """A parameter of too many elements for the main table."""

    name: str
    rows: list[Row]
    chart: Chart | None


def fit_page(fit: Any, reruns: Sequence[tuple[str, str]], identity: str) -> bytes:
    """`reruns` are commands, each after the words that introduce it. `identity` marks the fit."""
    model, timeline = fit.given and fit.given.model, Timeline.of(fit.fitted.index)
    vectors = long_vectors(fit.parameters.index)
    rows = list(_rows(fit, fit.parameters))
    single = [row for row in rows if vector_of(row.name) not in vectors]
    diagram, diagram_width = _diagram(model) if model else ("", 0)
    return render(
        "report.html",
        fit=fit,
        identity=identity,
        opening=opening(fit),
        warnings=[shortened(warning, vectors) for warning in fit.warnings],
        series=fit_charts.series_charts(fit, timeline),
        estimated=[row for row in single if row.status != FIXED],
        fixed=[row for row in single if row.status == FIXED],
        vectors=[_vector(fit, name, rows) for name in vectors],
        derived=list(_rows(fit, fit.derived)),
        day_zero=spoken(_moment(fit, 0)),
        reproduction=fit_charts.reproduction_chart(fit, timeline),
        residuals=fit_charts.residual_charts(fit, timeline),
        oddities=summarize(fit.cases.oddities),
        model=model,
        diagram=diagram,
        diagram_width=diagram_width,
        formulas=list(_formulas(model)) if model else [],
        reruns=reruns,
    )


# The regions of one run share a model, whose diagram costs more than all the rest of a page.
@lru_cache(maxsize=4)
def _diagram(model: Any) -> tuple[str, int]:
    """The picture, and the fewest pixels across at which it can be read."""
    picture = diagram_svg(model)
    return picture, round(float(re.findall(r' width="([\d.]+)pt"', picture)[0]) * 1.1)


def _rows(fit: Any, table: pd.DataFrame) -> Iterator[Row]:
    known = fit.given.model.elements if fit.given else {}
    for name, *values in table[["estimate", "lower", "upper", "status"]].itertuples():
        if name in known:
            about = known[name][0]
            unit = about.unit if about.unit not in about.description else ""
            meaning = ", ".join(filter(None, [about.description, unit]))
        elif name.startswith("peak_day."):
            meaning = spoken(_moment(fit, values[0])) if fit.cases.dated else "day of the model"
        else:
            meaning = _MEANINGS.get(name) or _MEANINGS.get(name.partition(".")[0], "")
            meaning += " a day" * name.startswith("peak.new_")
        yield Row(name, *values, meaning)  # type: ignore[call-arg]


def _moment(fit: Any, day: float) -> Any:
    """A day of the model as a date, or as the day number that the data would give it."""
    since = round(day - fit.parameters["estimate"].get(LEAD, 0.0))
    return fit.cases.table.index[0] + (datetime.timedelta(since) if fit.cases.dated else since)


def _vector(fit: Any, name: str, rows: list[Row]) -> Vector:
    rows, chart = [row for row in rows if vector_of(row.name) == name], None
    # A schedule's elements are days. Those of strata may be numbers too, but are not a timeline.
    if name.count(".") >= 2:
        with suppress(ValueError):
            moments = [_moment(fit, float(row.name.rpartition("_")[2])) for row in rows]
            table = pd.DataFrame(rows, moments).sort_index()
            chart = fit_charts.knot_chart(name, rows[0].meaning, table)
    return Vector(name, rows, chart)


def _formulas(model: Any) -> Iterator[tuple[str, str, str]]:
    def text(rate: Any) -> str:
        return str(rate) if isinstance(rate, Formula) else "a Python function"

    for flow in model.flows:
        yield flow.name, f"{flow.source or 'outside'} → {flow.target or 'outside'}", text(flow.rate)
    for name, rate in model.definitions.items():
        yield name, "definition", text(rate)
