"""What each panel of a fit shows. Figures, the report and the explorer all draw these.

A series is shown by its kind, and never by its name.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from seirjax.data.cases import Cases
from seirjax.data.series import Series
from seirjax.model.parameter import Parameter
from seirjax.model.scenarios.scenario import Scenario
from seirjax.observation import case_counts
from seirjax.plots.panel import Layer, Panel, rule
from seirjax.plots.style import COLORS

*_HUES, INK, _GREY = COLORS
# With no more reports than this, each has a bar in place of a band through them all.
_SPARSE = 8
# Measurements that span more than this factor have a log axis.
_WIDE = 30
# The axis of R goes no lower, or an R near zero would flatten the rest.
_LEAST_R = 0.02


class FitLike(Protocol):
    """What figures and pages read of a `Fit`, which describes each part."""

    @property
    def title(self) -> str: ...
    @property
    def given(self) -> Scenario | None: ...
    @property
    def stated(self) -> Scenario: ...
    @property
    def final_state(self) -> pd.DataFrame | None: ...
    @property
    def cases(self) -> Cases: ...
    @property
    def observed(self) -> Mapping[str, Mapping[str, Any]]: ...
    @property
    def fitted(self) -> pd.DataFrame: ...
    @property
    def parameters(self) -> pd.DataFrame: ...
    @property
    def derived(self) -> pd.DataFrame: ...
    @property
    def covariance(self) -> pd.DataFrame: ...
    @property
    def profiles(self) -> pd.DataFrame | None: ...
    @property
    def draws(self) -> pd.DataFrame | None: ...
    @property
    def search(self) -> Mapping[str, Any]: ...
    @property
    def settings(self) -> Any: ...
    @property
    def warnings(self) -> Sequence[str]: ...
    @property
    def notes(self) -> Sequence[str]: ...
    @property
    def present(self) -> Any: ...
    @property
    def rt(self) -> pd.DataFrame | None: ...
    @property
    def model_name(self) -> str: ...
    @property
    def converged(self) -> bool: ...
    @property
    def describes_data(self) -> bool: ...


class Column(NamedTuple):
    """A column of the data, as it is shown. `counts` is `new`, `total` or `level`."""

    series: Series
    counts: str
    color: str

    @classmethod
    def of(cls, cases: Cases, column: str, counts: str) -> "Column":
        """Describe a column of `cases`, giving the groups of a series one colour."""
        known = cases.series if column in cases.series else cases.with_active().series
        names = list(dict.fromkeys(each.name for each in known.values()))
        return cls(known[column], counts, _HUES[names.index(known[column].name) % len(_HUES)])

    @property
    def compared(self) -> str:
        """The start of its columns' names in `fit.fitted`."""
        return f"new_{self.series.column}" if self.counts == "new" else self.series.column

    @property
    def title(self) -> str:
        group = "" if self.series.group is None else f", {self.series.group}"
        return _capital(case_counts.heading(self.series.name, self.counts)) + group

    def panel(self, layers: list[Layer], core: list[pd.Series], period: str = "") -> Panel:
        """Make a panel on an axis that suits the series, and shows all of `core`."""
        kind, most = self.series.kind, _extent(core)[1]
        if kind == "measurement":
            return measured_panel(self.title, layers, core)
        if kind == "proportion":
            top = min(_limits(layers, 0, most)[1], 1.02)
            return Panel(self.title, "Proportion", layers, (0, top), "percent")
        unit = f"People {period}" if self.counts == "new" else "People"
        return Panel(self.title, unit, layers, (0, _limits(layers, 0, max(most, 1))[1]))


def measured_panel(
    title: str, layers: list[Layer], core: list[pd.Series], may_be_log: bool = True
) -> Panel:
    """Make a panel for measurements, which may have any unit and sign."""
    least, most = _extent(core)
    if may_be_log and 0 < _WIDE * least < most:
        return Panel(title, "Measured", layers, _log_limits(layers, least, most), "log")
    return Panel(title, "Measured", layers, _limits(layers, least, most))


def _capital(text: str) -> str:
    # A name such as pH or mRNA keeps its own capitals.
    return text[0].upper() + text[1:] if text.partition(" ")[0].islower() else text


def meaning(parameter: Parameter) -> str:
    unit = parameter.unit if parameter.unit and parameter.unit not in parameter.description else ""
    return ", ".join(filter(None, [parameter.description, unit]))


def _extent(curves: Iterable[Any]) -> tuple[float, float]:
    """The least and the greatest finite value, or zeros if there is none."""
    values = np.hstack([[], *curves])
    values = values[np.isfinite(values)]
    return (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)


def _bands(layers: list[Layer], *more: float) -> tuple[float, float]:
    ends = [end for each in layers if each.upper is not None for end in (each.values, each.upper)]
    return _extent([*ends, more])


def _limits(layers: list[Layer], least: float, most: float) -> tuple[float, float]:
    """Choose an axis from zero to these values, and on to the bands unless they dwarf the rest."""
    least, most = min(least, 0), max(most, 0) or float(least >= 0)
    low, high = _bands(layers, least, most)
    return 1.05 * max(low, 1.7 * least), 1.05 * min(high, 1.7 * most)


def _log_limits(layers: list[Layer], least: float, most: float) -> tuple[float, float]:
    low, high = _bands(layers, least, most)
    return max(low, least / 2) / 1.1, min(high, 2 * most) * 1.1


def fitted_columns(fit: FitLike) -> list[Column]:
    return [
        Column.of(fit.cases, column, how["counts"])
        for name, how in fit.observed.items()
        for column in how.get("columns", [name])
    ]


def by_series(columns: Iterable[Column], panels: Iterable[Panel]) -> list[list[Panel]]:
    """Group the columns' panels into a block for each series."""
    blocks = groupby(zip(columns, panels, strict=True), lambda pair: pair[0].series.name)
    return [[panel for _, panel in block] for _, block in blocks]


def series_panels(fit: FitLike) -> list[list[Panel]]:
    columns = fitted_columns(fit)
    return by_series(columns, (fitted_panel(fit, column) for column in columns))


def fitted_panel(fit: FitLike, column: Column) -> Panel:
    """Make the panel of a column's reports against the fit and its prediction band."""
    observed, fitted, lower, upper, residual = (
        fit.fitted[f"{column.compared}_{part}"]
        for part in ("observed", "fitted", "lower", "upper", "residual")
    )
    used, sparse = residual.notna(), observed.count() <= _SPARSE
    rows = lower.notna() & upper.notna() & (observed.notna() | (not sparse))
    kind: Any = "bars" if sparse else "band"
    band = Layer(kind, lower[rows], column.color, "95% prediction", upper[rows], 0.2 + 0.1 * sparse)
    left_out = observed[~used].dropna()
    # The first report of a running total is where it starts from, and is no outlier.
    left_out = left_out.iloc[:0] if column.counts == "total" else left_out
    crosses = [Layer("crosses", left_out, _GREY, "Left out")] if len(left_out) else []
    late = _nowcast(fit, column)
    behind, nowcast = [band, *crosses, *late], [line.values for line in late[1:]]
    return series_panel(column, observed[used], fitted.dropna(), "Fit", behind, nowcast)


def _nowcast(fit: FitLike, column: Column) -> list[Layer]:
    """Make the layers of the nowcast, for the reports that are still incomplete."""
    name = f"{column.compared}_nowcast"
    if name not in fit.fitted:
        return []
    table = fit.fitted[fit.fitted[name] > 1.005 * fit.fitted[f"{column.compared}_observed"]]
    kind: Any = "band" if len(table) > 2 else "bars"
    return [
        Layer(kind, table[f"{name}_lower"], _GREY, "Nowcast, 95%", table[f"{name}_upper"], 0.5),
        Layer("line", table[name], INK, "Nowcast"),
    ]


def series_panel(
    column: Column,
    reports: pd.Series,
    curve: pd.Series,
    label: str,
    behind: Iterable[Layer] = (),
    in_view: Iterable[pd.Series] = (),
) -> Panel:
    """Make a panel of reports and a curve, whose axis also holds whatever is `in_view`."""
    layers = [
        *behind,
        Layer("line", curve, column.color, label),
        Layer("points", reports, INK, "Reported"),
    ]
    # A model's curve may start far below anything that could be measured.
    floor = reports.min() / 3 if column.series.kind == "measurement" and reports.min() > 0 else None
    return column.panel(layers, [reports, curve.clip(lower=floor), *in_view], _period(curve.index))


def _period(times: pd.Index) -> str:
    steps = np.diff(times) / (np.timedelta64(1, "D") if times.dtype.kind == "M" else 1)
    # A few late or missing reports do not change what the rest cover.
    for days, words in ((1, "a day"), (7, "a week")):
        if steps.size and np.isclose(steps, days).mean() >= 0.9:
            return words
    return "in each report"


def _totals(fit: FitLike) -> dict[Column, list[pd.Series]]:
    """The reported and the fitted total of each series of counts, summed over its groups."""
    known, table, found = fit.cases.with_active().series, fit.fitted, {}
    counted = [each for column, each in known.items() if f"{column}_fitted" in table]
    for name in dict.fromkeys(each.name for each in counted if each.is_count):
        columns = [each.column for each in counted if each.name == name]
        first = Column.of(
            fit.cases, columns[0], "total" if known[columns[0]].accumulates else "level"
        )
        found[first._replace(series=Series(name, first.series.kind))] = [
            table[[f"{column}_{part}" for column in columns]].sum(axis=1, skipna=False).dropna()
            for part in ("observed", "fitted")
        ]
    return found


def totals_panel(fit: FitLike) -> Panel | None:
    """Make one panel of all series of counts together, if there are any."""
    layers = []
    for column, (observed, fitted) in _totals(fit).items():
        label = _capital(case_counts.heading(column.series.name, "level"))
        layers += [
            Layer("points", observed, column.color),
            Layer("line", fitted, column.color, label),
        ]
    return curves_panel("Totals", "People", layers) if layers else None


def other_totals(fit: FitLike) -> list[list[Panel]]:
    """Make a panel for each total that `series_panels` does not show."""
    shown = {column.compared for column in fitted_columns(fit)}
    totals = {c: curves for c, curves in _totals(fit).items() if c.compared not in shown}
    return [[series_panel(column, *curves, "Fit")] for column, curves in totals.items()]  # type: ignore[call-arg]


def curves_panel(title: str, unit: str, layers: list[Layer]) -> Panel:
    """Make a panel of curves that each have a label of their own."""
    limits = _limits(layers, *_extent(layer.values for layer in layers))
    return Panel(title, unit, layers, limits, own_legend=True)


def _interval(lower: pd.Series, upper: pd.Series, limits: tuple[float, float]) -> Layer:
    """Make an interval's band. A missing end is unbounded, or the estimate would look certain."""
    ends = lower.fillna(limits[0]).clip(*limits), upper.fillna(limits[1]).clip(*limits)
    return Layer("band", ends[0], COLORS[0], "95% interval", ends[1], 0.2)


def fitted_reproduction(fit: FitLike) -> Panel | None:
    table = fit.fitted
    if "Rt" not in table or table["Rt"].isna().all():
        return None
    by_strain = {n[3:]: table[n] for n in table if n.startswith("Rt_") and f"{n}_lower" in table}
    label = "All strains" if by_strain else "Estimate"
    return reproduction_panel(table["Rt"], label, (table["Rt_lower"], table["Rt_upper"]), by_strain)


def filtered_panels(fit: FitLike) -> list[Panel]:
    """Make a panel for each compartment of a stochastic fit, given the reports up to each day."""
    names = [c.removesuffix("_filtered") for c in fit.fitted if c.endswith("_filtered")]
    panels = []
    for name in [n for n in names if not fit.given or n in fit.given.model.compartments]:
        mean, *ends = (fit.fitted[f"{name}_filtered{end}"] for end in ("", "_lower", "_upper"))
        limits = 0, 1.05 * max(ends[1].max(), 1)
        layers = [_interval(*ends, limits), Layer("line", mean, COLORS[0], "Filtered")]  # type: ignore[call-arg]
        panels.append(Panel(f"Compartment {name}", "People", layers, limits, own_legend=True))
    return panels


def reproduction_panel(
    r: pd.Series,
    label: str = "",
    ends: tuple[pd.Series, pd.Series] | None = None,
    by_strain: dict[str, pd.Series] | None = None,
) -> Panel:
    """Make the panel of R, on a log axis, where halving and doubling are steps of one size."""
    strains = [
        Layer("dashed", own, color, name)
        for (name, own), color in zip((by_strain or {}).items(), COLORS[1:], strict=False)
    ]
    least, most = _extent([r, *(layer.values for layer in strains), [0.7, 1.5]])
    band = [Layer("band", ends[0], "", upper=ends[1])] if ends else []
    limits = _log_limits(band, max(least, _LEAST_R), most)
    band = [_interval(*ends, limits)] if ends else []
    layers = [*band, rule(1.0, r.index), *strains, Layer("line", r, COLORS[0], label)]
    return Panel("Effective reproduction number", "R", layers, limits, "log", own_legend=True)


def residual_panels(fit: FitLike) -> list[list[Panel]]:
    def panel(column: Column) -> Panel:
        residuals = fit.fitted[f"{column.compared}_residual"].dropna()
        ends = fit.fitted.index[[0, -1]]
        largest = 1.08 * _extent([residuals.abs(), 3])[1]
        band = Layer("band", pd.Series(-2.0, ends), _GREY, "", pd.Series(2.0, ends), 0.2)
        layers = [band, rule(0.0, ends), Layer("points", residuals, column.color)]
        return Panel(column.title, "Standard deviations", layers, (-largest, largest))

    columns = fitted_columns(fit)
    return by_series(columns, map(panel, columns))


def knot_panel(title: str, unit: str, rows: pd.DataFrame) -> Panel:
    """Make a panel of a parameter's values at the times that index `rows`."""
    estimates = rows["estimate"]
    lower, upper = (
        rows[end].mask(rows["status"] == "fixed", estimates) for end in ("lower", "upper")
    )
    limits = _limits([Layer("band", lower, "", upper=upper)], *_extent([estimates]))
    layers = [_interval(lower, upper, limits), Layer("line", estimates, COLORS[0], "Estimate")]
    return Panel(title, unit, layers, limits)
