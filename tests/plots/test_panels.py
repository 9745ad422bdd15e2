"""Panels follow a series' kind. The fits are a stored one with other data put in its place."""

import html
import re
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import seirjax as sj
from seirjax.data.series import Series
from seirjax.plots.draw import grid_figure
from seirjax.plots.fit import fit_figure
from seirjax.plots.fit_panels import fitted_reproduction, reproduction_panel, series_panels
from seirjax.plots.panel import Layer, Panel, log_ticks
from seirjax.report.chart import Chart
from seirjax.report.compartments import compartment_key
from seirjax.report.fit_page import fit_page

AGES = [*(f"{age}-{age + 4}" for age in range(0, 75, 5)), "75+"]


@pytest.fixture(scope="module")
def stored():
    return sj.load_fit(Path(__file__).parents[1] / "stored/1/profiled-fit")


def with_series(fit, curves, index=None):
    """`curves` has each `Series` with its expected reports, and the rows that were reported."""
    index = fit.fitted.index if index is None else index
    random, table, fitted, observed = np.random.default_rng(0), {}, {}, {}
    for series, (curve, rows) in curves.items():
        reports = pd.Series(curve * random.lognormal(0, 0.1, len(index)), index)
        reports = reports.iloc[rows].reindex(index)
        column = name = series.column
        table[column] = reports.cumsum() if series.accumulates else reports
        if series.accumulates:
            name = f"new_{column}"
            fitted |= {f"{column}_observed": table[column], f"{column}_fitted": curve.cumsum()}
        parts = {"observed": reports, "fitted": curve, "lower": 0.8 * curve, "upper": 1.2 * curve}
        parts["residual"] = 10 * np.log(reports / curve)
        fitted |= {f"{name}_{part}": values for part, values in parts.items()}
        how = {"of": "I", "counts": "new" if series.accumulates else "level", "likelihood": "x"}
        observed.setdefault(series.name, how | {"columns": []})["columns"].append(column)
    described = {series.column: series for series in curves}
    cases = replace(fit.cases, table=pd.DataFrame(table), series=described, oddities=())
    return replace(fit, cases=cases, fitted=pd.DataFrame(fitted, index), observed=observed)


def wave(fit):
    return np.exp(-(np.linspace(-2.5, 2, len(fit.fitted)) ** 2))


def every_kind(fit, index=None):
    curve, every = wave(fit), slice(None)
    curves = {
        Series("admissions", "incidence"): (90 * curve, every),
        Series("beds_in_use", "prevalence"): (400 * curve, every),
        Series("seroprevalence", "proportion"): (
            0.3 * curve.cumsum() / curve.sum(),
            [9, 19, 29, 39],
        ),
        Series("RNA<b>", "measurement"): (3e5 * curve, slice(None, None, 3)),
        Series("optical density", "measurement"): (0.01 + 0.02 * curve, every),
    }
    return with_series(fit, curves, index)


def by_age(fit):
    curves = {
        Series(name, "incidence", age): (size * (1 + place) * wave(fit), slice(None))
        for name, size in (("cases", 300), ("admissions", 4))
        for place, age in enumerate(AGES)
    }
    return with_series(fit, curves)


def test_each_kind_has_its_own_axis(stored):
    panels = [panel for (panel,) in series_panels(every_kind(stored))]
    assert [(panel.title, panel.unit, panel.scale) for panel in panels] == [
        ("New admissions", "People a day", "linear"),
        ("Beds in use", "People", "linear"),
        ("Seroprevalence", "Proportion", "percent"),
        ("RNA<b>", "Measured", "log"),
        ("Optical density", "Measured", "linear"),
    ]
    for panel in panels:
        (reports,) = (layer.values for layer in panel.layers if layer.label == "Reported")
        assert panel.limits[0] <= reports.min()
        assert panel.limits[1] / 3 < reports.max() < panel.limits[1]
    bars = panels[2].layers[0]
    assert (bars.kind, list(bars.values.index)) == ("bars", list(stored.fitted.index[9:40:10]))
    assert panels[2].label(0.2) == "20%"


def test_any_series_is_in_the_figure_and_the_report_on_fractional_days(stored):
    fit = every_kind(stored, pd.Index(0.25 + np.arange(len(stored.fitted)) / 2, name="day"))
    axes = fit.plot("admissions", ax=Figure().add_subplot())
    assert axes.get_ylabel() == "People in each report"
    assert list(axes.lines[-1].get_xdata()[:2]) == [0.25, 0.75]
    page = fit_page(fit, [], "").decode()
    assert 'aria-label="RNA&lt;b&gt;, Measured"' in page
    assert "RNA<b>" not in page
    assert ">20%</text>" in page
    assert "nan" not in "".join(re.findall(r' d="[^"]*"', page))


def test_sixteen_groups_of_two_series_are_small_multiples(stored):
    fit = by_age(stored)
    figure = fit_figure(fit)
    titles = [f"New {name}, {age}" for name in ("cases", "admissions") for age in AGES]
    assert [axes.get_title("left") for axes in figure.axes] == ["Totals", *titles]
    boxes = [axes.get_tightbbox() for axes in figure.axes[:6]]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    reported = fit.cases.table.filter(like="cases_").iloc[-1].sum()
    assert figure.axes[0].lines[0].get_ydata()[-1] == pytest.approx(reported)
    assert fit_page(fit, [], "").count(b'class="charts small"') == 4


def test_r_has_a_log_axis_with_plain_labels_and_a_line_at_one(stored):
    axes = stored.plot("Rt", ax=Figure().add_subplot())
    assert axes.get_yscale() == "log"
    assert {"1", "1.5"} <= {label.get_text() for label in axes.get_yticklabels()}
    assert [1, 1] in [list(line.get_ydata()) for line in axes.lines]
    chart = Chart(fitted_reproduction(stored))
    (path,) = (path for layer, path in chart.shapes if layer.kind == "rule")
    at = {label: at for at, label in chart.value_ticks}
    assert float(path.split()[-1]) == pytest.approx(at["1"], abs=0.05)


@pytest.mark.parametrize("values", [[0, 0], [np.nan, np.inf], [1, 1], [1e-9, 300]])
def test_any_r_has_an_axis(values):
    panel = reproduction_panel(pd.Series(values, dtype=float))
    assert 0 < panel.limits[0] < 1 < panel.limits[1] < np.inf
    assert 1 in panel.ticks


def test_log_ticks_are_few_round_and_inside():
    assert log_ticks(0.4, 12) == [0.5, 1, 2, 5, 10]
    for low, decades in np.random.default_rng(0).uniform([-9, 0.4], [9, 20], (200, 2)):
        ticks = np.log10(log_ticks(10**low, 10 ** (low + decades)))
        assert 2 <= len(ticks) <= 7
        assert low <= ticks[0] < ticks[-1] <= low + decades


@pytest.mark.parametrize(
    ("scale", "limits", "value", "label", "down"),
    [("linear", (0, 4000), 3000, "3,000", 25), ("log", (0.1, 1000), 10, "10", 50)],
)
def test_a_chart_puts_values_where_its_ticks_say(scale, limits, value, label, down):
    values = pd.Series(np.nan, pd.date_range("2021-01-01", "2021-05-01", freq="D"))
    values["2021-03-01"] = value
    chart = Chart(Panel("", "", [Layer("points", values, "black")], limits, scale))
    x, y = map(float, re.fullmatch(r"M(\S+) (\S+)h.001", chart.shapes[0][1]).groups())
    assert {text: at for at, text in chart.time_ticks}["Mar"] == pytest.approx(x, abs=0.01)
    assert {text: at for at, text in chart.value_ticks}[label] == pytest.approx(y)
    assert y == down


def test_the_key_tells_the_infectious_from_those_who_only_count_in_the_population():
    flows = [
        sj.Flow("infection", "S", "E", "force * S"),
        sj.Flow("onset", "E", "I", "E / 3"),
        sj.Flow("recovery", "I", "R", "I / 5"),
        sj.Flow("vaccination", "S", "V", "S / 100"),
    ]
    force = {"force": "beta * (I + early * E) / (S + E + I + R + V)"}
    values = {"beta": 0.5, "early": 0.0}
    model = sj.Model("own", list("SEIRV"), flows, values, infected=["E", "I"], definitions=force)
    key = compartment_key(model, {})
    assert [entry.role for entry in key] == [
        *("susceptible", "infected, not infectious", "infectious"),
        *("after infection, not infectious", "not infected"),
    ]
    assert key[1][2:] == (["infection from S"], ["onset to I"])
    assert compartment_key(model, {"early": 0.2})[1].role == "infectious"


def test_the_report_gives_rates_as_durations_and_lists_the_priors(stored):
    parameters = stored.parameters.copy()
    parameters.loc["gamma", ["estimate", "lower", "upper"]] = 0.2, 0.125, 0.25
    parameters.loc["beta", ["estimate", "lower", "upper"]] = 1.0, 0.0, 2.0
    page = html.unescape(fit_page(replace(stored, parameters=parameters), [], "").decode())
    assert "1/gamma = 5 days (4 to 8)" in page
    assert "1/beta = 1 day (0.5 or more)" in page
    assert "1/beta.step.factor" not in page
    assert "<th>gamma</th><td><code>lognormal(0.2, 0.5)</code>" in page


@pytest.mark.parametrize("count", [2, 7, 15])
def test_a_long_legend_stays_inside_its_figure_and_under_its_axes(count):
    line = pd.Series([1.0, 2.0])
    layers = [Layer("line", line, "#000000", f"half the doses {n}") for n in range(count)]
    figure = grid_figure([[Panel("Cases", "", layers, (0, 3))]], "Scenarios")
    figure.draw_without_rendering()
    box = figure.legends[0].get_window_extent()
    assert 0 <= box.x0 < box.x1 <= figure.bbox.x1
    assert box.y1 < figure.axes[0].get_tightbbox().y0
