"""report.html: one fit, in a file that needs nothing else."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import pandas as pd

from seirjax.data.cleaning.oddities import summarize
from seirjax.data.timeline import spoken
from seirjax.io.readable import rounded
from seirjax.model.formulas.formula import Formula
from seirjax.model.model import Model, days_per_unit
from seirjax.plots import fit_panels
from seirjax.plots.diagram import diagram_svg
from seirjax.plots.fit_panels import FitLike
from seirjax.plots.panel import Panel
from seirjax.report.chart import Chart
from seirjax.report.compartments import compartment_key
from seirjax.report.course import moment, of_the_filter, on_the_datas_days
from seirjax.report.opening import long_vectors, opening, shortened, vector_of
from seirjax.report.pages import render

_MEANINGS = {
    "R0": "people that one case infects when all are susceptible",
    "growth_rate": "of the infected at the start, per day",
    "doubling_time": "of the infected at the start, in days",
    "R_now": "R at the last report, with transmission free to vary",
    "growth_rate_now": "of infections at the last report, per day",
    "final.Rt": "the model's own R at the last report",
    "final.Rt_": "this strain's R at the last report",
    "final.share_": "this strain's share of new infections at the last report",
    "growth_advantage": "its growth rate a day, less that of the strain that was commonest",
    "generation_mean": "mean days from an infection to those that it causes",
    "generation_sd": "standard deviation of that interval, in days",
    "crossing_day.Rt": "when R last passed through 1",
    "freedom": "degrees of freedom of the noise",
    "lead": "days from the model's day 0 to the first report",
    "transmission_noise": "sd of a day's random factor on transmission",
    "dispersion": "overdispersion of the reports",
    "sd": "standard deviation of the noise",
    "scale": "the measurement for one unit of the model's curve",
    "reporting": "ascertainment: the share that is reported",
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
    duration: str


class Vector(NamedTuple):
    """A parameter of too many elements for the main table."""

    name: str
    rows: list[Row]
    chart: Chart | None


def fit_page(
    fit: FitLike, reruns: Sequence[tuple[str, str]], identity: str, in_index: bool = False
) -> bytes:
    """Render a fit's report. `reruns` are introduced commands, and `identity` marks the fit.

    A report that is `in_index` links to the index of regions in the folder above it.
    """
    model = fit.given.model if fit.given else None
    reproduction = fit_panels.fitted_reproduction(fit)
    vectors = long_vectors(fit.parameters.index)
    rows = list(_rows(fit, fit.parameters))
    single = [row for row in rows if vector_of(row.name) not in vectors]
    diagram, diagram_width = _diagram(model) if model else ("", 0)
    return render(
        "report.html",
        fit=fit,
        identity=identity,
        in_index=in_index,
        opening=opening(fit),
        warnings=[shortened(warning, vectors) for warning in fit.warnings],
        series=_charts([*fit_panels.series_panels(fit), *fit_panels.other_totals(fit)]),
        estimated=[row for row in single if row.status != "fixed"],
        fixed=[row for row in single if row.status == "fixed"],
        vectors=[_vector(fit, name, rows) for name in vectors],
        derived=list(_rows(fit, on_the_datas_days(fit, fit.derived))),
        day_zero=spoken(moment(fit, 0)),
        reproduction=reproduction and Chart(reproduction),
        filter=fit.settings.stochastic and of_the_filter(fit),
        filtered=list(map(Chart, fit_panels.filtered_panels(fit))),
        residuals=_charts(fit_panels.residual_panels(fit)),
        oddities=summarize(fit.cases.oddities),
        priors=_priors(fit, vectors),
        model=model,
        compartments=compartment_key(model, fit.parameters["estimate"]) if model else [],
        diagram=diagram,
        diagram_width=diagram_width,
        formulas=list(_formulas(model)) if model else [],
        reruns=reruns,
    )


# The regions of one run share a model, whose diagram costs more than all the rest of a page.
@lru_cache(maxsize=4)
def _diagram(model: Model) -> tuple[str, int]:
    """Draw the model, and give the fewest pixels across at which it can be read."""
    picture = diagram_svg(model)
    return picture, round(float(re.findall(r' width="([\d.]+)pt"', picture)[0]) * 1.1)


def _charts(blocks: list[list[Panel]]) -> list[list[Chart]]:
    """Chart the series that stand alone, and then the groups of each that has groups."""
    alone = [block[0] for block in blocks if len(block) == 1]
    blocks = [alone, *(block for block in blocks if len(block) > 1)]
    return [list(map(Chart, block)) for block in blocks if block]


def _rows(fit: FitLike, table: pd.DataFrame) -> Iterator[Row]:
    model = fit.given.model if fit.given else None
    for name, *numbers, status in table[["estimate", "lower", "upper", "status"]].itertuples():
        stem, _, subject = name.partition(".")
        meaning, duration = _MEANINGS.get(name) or _MEANINGS.get(stem, ""), ""
        meaning = meaning or _MEANINGS.get("".join(name.partition("_")[:2]), "")
        if model and name in model.elements:
            about = model.parameter(name)
            meaning = fit_panels.meaning(about)
            if about.kind == "rate" and about.unit == f"per {model.time_unit}":
                duration = _duration(numbers, model.time_unit)
        elif stem in ("peak_day", "majority_day"):
            meaning = "when it peaked" if stem == "peak_day" else "when it passed half"
        elif stem == "peak":
            series = fit.cases.series.get(subject)
            counted = series is None or series.is_count
            meaning = "people a day" if subject.startswith("new_") else "people" * counted
        yield Row(name, *numbers, status, meaning, duration)  # type: ignore[call-arg]


def _duration(rates: list[float], unit: str) -> str:
    """Word a rate and the ends of its interval as durations."""
    estimate, longest, shortest = (1 / rate if rate > 0 else math.inf for rate in rates)
    if math.isinf(estimate):
        return ""
    text = f"{rounded(estimate)} {unit}{'s' * (rounded(estimate) != '1')}"
    if math.isinf(shortest):
        return text
    end = "or more" if math.isinf(longest) else f"to {rounded(longest)}"
    return f"{text} ({rounded(shortest)} {end})"


def _priors(fit: FitLike, vectors: list[str]) -> dict[str, str]:
    """List each prior, with the parameters that have it."""
    names: dict[str, list[str]] = {}
    for name, prior in fit.search.get("priors", {}).items():
        # A default prior's numbers are worked out, and have more digits than are worth reading.
        text = re.sub(r"\d+\.\d{5,}(e[-+]?\d+)?", lambda long: f"{float(long[0]):.4g}", prior)
        names.setdefault(text, []).append(name)
    return {prior: shortened(", ".join(own), vectors) for prior, own in names.items()}


def _vector(fit: FitLike, name: str, rows: list[Row]) -> Vector:
    rows, chart = [row for row in rows if vector_of(row.name) == name], None
    # A schedule's elements are times. Those of strata may be numbers too, but are not a timeline.
    if name.count(".") >= 2:
        unit = 1.0
        for _, prefix, schedule in fit.given.model.variations if fit.given else ():
            if fit.given and name.startswith(f"{prefix}.") and not schedule.in_days:
                unit = days_per_unit(fit.given.model)
        with suppress(ValueError):
            moments = [moment(fit, unit * float(row.name.rpartition("_")[2])) for row in rows]
            table = pd.DataFrame(rows, moments).sort_index()
            chart = Chart(fit_panels.knot_panel(name, rows[0].meaning, table))
    return Vector(name, rows, chart)


def _formulas(model: Model) -> Iterator[tuple[str, str, str]]:
    def text(rate: Any) -> str:
        return str(rate) if isinstance(rate, Formula) else "a Python function"

    for flow in model.flows:
        yield flow.name, f"{flow.source or 'outside'} → {flow.target or 'outside'}", text(flow.rate)
    for name, rate in model.definitions.items():
        yield name, "definition", text(rate)
