"""The explorer's scenario, run again for any position of its sliders."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import pandas as pd

from seirjax.explorer.controls import control, with_controls
from seirjax.explorer.overlay import Overlay
from seirjax.fitting.result import Fit
from seirjax.io.readable import rounded
from seirjax.model.scenarios.scenario import Scenario
from seirjax.plots.fit_panels import curves_panel, fitted_columns, reproduction_panel, series_panel
from seirjax.plots.panel import Layer, Panel
from seirjax.plots.style import COLORS
from seirjax.report.course import moment
from seirjax.report.opening import long_vectors, opening, shortened
from seirjax.runtime.devices import select_one
from seirjax.simulation.simulate import Simulation, simulate

_MOST_VARYING = 4


class View(NamedTuple):
    """Every view of one explorer has the same panels and layers, indexed by the model's days."""

    headlines: dict[str, str]
    panels: list[Panel]
    notes: tuple[str, ...]


class Explorer:
    """Only numbers change from view to view, so the first one compiles all that the rest need."""

    def __init__(self, scenario: Scenario, fit: Fit | None = None) -> None:
        self.title = scenario.name or scenario.model.name
        self.start = scenario.start
        # Data with no dates have day numbers of their own, which the page then uses.
        self.day_zero = moment(fit, 0) if fit and not fit.cases.dated else 0
        self.overlay = Overlay(fit) if fit else None
        vectors = long_vectors(fit.parameters.index) if fit else []
        self.warnings = [shortened(each, vectors) for each in fit.warnings] if fit else []
        self._cautions = (f"At the fit's estimates: {' '.join(opening(fit))}",) if fit else ()
        varying = dict.fromkeys(each.target for each in scenario.model.variations)
        self._varying = list(varying)[:_MOST_VARYING]
        self.scenario, self.controls = with_controls(scenario)
        self._reporting = {}
        for name, about, value in self.overlay.parameters() if self.overlay else ():
            self._reporting[name] = about
            self.controls.append(control(name, "Reporting", about, value, scenario.days))
        statuses = fit.parameters["status"] if fit else {}
        self.controls = [c._replace(status=statuses.get(c.name, "")) for c in self.controls]
        self.first = self.view({})

    def view(self, moved: Mapping[str, float]) -> View:
        """With these controls at these values. An impossible one raises InputError."""
        targets = {each.name: each.targets for each in self.controls}
        values = {target: value for name, value in moved.items() for target in targets[name]}
        reporting = {
            name: about.checked(values.pop(name), name)
            for name, about in self._reporting.items()
            if name in values
        }
        run = simulate(replace(self.scenario, parameters={**self.scenario.parameters, **values}))
        with jax.enable_x64(True), jax.default_device(select_one()):
            panels = [*self._over_data(run, reporting), *self._panels(run)]
        return View(dict(_headlines(run, self.day_zero)), panels, (*run.notes, *self._cautions))

    def _over_data(self, run: Simulation, reporting: Mapping[str, float]) -> Iterator[Panel]:
        if overlay := self.overlay:
            columns = {each.series.column: each for each in fitted_columns(overlay.fit)}
            for row, expected in enumerate(overlay.expected(run.scenario, reporting)):
                column = columns[overlay.observations[row].column]
                yield series_panel(column, overlay.observed(row), expected, "Model")

    def _panels(self, run: Simulation) -> Iterator[Panel]:
        model, table = run.scenario.model, run.table

        def panel(title: str, unit: str, names: Sequence[str], order: Sequence[str]) -> Panel:
            # A series that is not finite is missing from the table, and is then drawn as nothing.
            layers = []
            for name, curve in table.reindex(columns=list(dict.fromkeys(names))).items():
                turn, color = divmod(order.index(name), len(COLORS))
                layers.append(Layer("dashed" if turn % 2 else "line", curve, COLORS[color], name))
            return curves_panel(title, unit, layers)

        if model.infected:
            main = [run.main_series] if run.main_series in model.compartments else []
            yield panel("Infected", "People", [*model.infected, *main], model.compartments)
        by_need: dict[str, list[Layer]] = {}
        for name, (need, supply) in run._needs.items():
            needed = Layer("line", pd.Series(need), COLORS[0], "Needed")
            layers = by_need.setdefault(str(model.capacities[name][0]), [needed])
            layers.append(
                Layer("dashed", pd.Series(supply), COLORS[len(layers) % len(COLORS)], name)
            )
        yield from (curves_panel(f"Capacity for {n}", "People", own) for n, own in by_need.items())
        yield panel("Compartments", "People", model.compartments, model.compartments)
        if model.flows and model.infected:
            yield reproduction_panel(table.reindex(columns=["effective_r"])["effective_r"], "R")
        for name in self._varying:
            about = model.parameter(name)
            shown = about.elements or [n for n in table if name in (n, n.rpartition("_")[0])]
            yield panel(f"{name} over time", about.unit or "", shown, shown)


def _headlines(run: Simulation, day_zero: float) -> Iterator[tuple[str, str]]:
    summary, main = run.summary, run.main_series

    def number(name: str, form: str = "{}") -> str:
        value = summary.get(name)
        return "none" if value is None else form.format(rounded(value))

    def day(name: str) -> str:
        when = run.times[summary[name]]
        return f"{when:%Y-%m-%d}" if run.scenario.start else f"day {round(when + day_zero):,}"

    yield "R0", number("R0")
    yield "Doubling time", number("doubling_time", "{} days")
    yield f"Peak of {main}", f"{number(f'peak.{main}')} on {day(f'peak_day.{main}')}"
    for name, label in (("ever_infected", "Ever infected"), ("deaths", "Deaths")):
        if name in summary:
            yield label, number(name)
    for name in run.scenario.model.capacities:
        if days := summary.get(f"days_over.{name}"):
            yield f"Short of {name}", f"{days:,} days from {day(f'first_day_over.{name}')}"
        elif days is not None:
            yield f"Short of {name}", "never"
