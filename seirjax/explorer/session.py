"""What lies behind the explorer: a scenario, run again for any position of its sliders."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import jax
import pandas as pd

from seirjax.explorer.controls import control, with_controls
from seirjax.explorer.overlay import Overlay
from seirjax.explorer.view import Curve, Panel, View
from seirjax.fitting.result import Fit
from seirjax.model.scenario import Scenario
from seirjax.plots.fit import heading
from seirjax.report.opening import opening, rounded
from seirjax.runtime.devices import select
from seirjax.simulation.simulate import Simulation, simulate

_MOST_VARYING = 4


class Explorer:
    """Only numbers change from view to view, so the first one compiles all that the rest need."""

    def __init__(self, scenario: Scenario, fit: Fit | None = None) -> None:
        self.title = scenario.name or scenario.model.name
        self.start = scenario.start
        self.overlay = Overlay(fit) if fit else None
        # What the data leave open is as open here, however sharp the headlines look.
        self._cautions = (f"At the fit's estimates: {' '.join(opening(fit))}",) if fit else ()
        varying = dict.fromkeys(each.target for each in scenario.model.variations)
        self._varying = list(varying)[:_MOST_VARYING]
        self.scenario, self.controls = with_controls(scenario)
        self._reporting = {}
        for name, about, value in self.overlay.parameters() if self.overlay else ():
            self._reporting[name] = about
            self.controls.append(control(name, "Reporting", about, value, scenario.days))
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
        with jax.enable_x64(True), jax.default_device(select("cpu")[0]):
            panels = [*self._over_data(run, reporting), *self._panels(run)]
        return View(dict(_headlines(run)), panels, (*run.notes, *self._cautions))

    def _over_data(self, run: Simulation, reporting: Mapping[str, float]) -> Iterator[Panel]:
        if overlay := self.overlay:
            for row, expected in enumerate(overlay.expected(run.scenario, reporting)):
                channel = overlay.observations[row]
                curves = [
                    Curve("Model", expected),
                    Curve("Reported", overlay.observed(row), "dots"),
                ]
                unit = "People in each report" if channel.counts == "new" else "People"
                yield Panel(heading(overlay.fit, channel.column), unit, curves)

    def _panels(self, run: Simulation) -> Iterator[Panel]:
        model, table = run.scenario.model, run.table

        def panel(title: str, unit: str, names: list[str]) -> Panel:
            # A series that is not finite is missing from the table, and is then drawn as nothing.
            columns = table.reindex(columns=list(dict.fromkeys(names)))
            # A compartment has one colour in every panel.
            colors = {name: place for place, name in enumerate(model.compartments)}
            return Panel(
                title, unit, [Curve(n, columns[n], color=colors.get(n, 0)) for n in columns]
            )

        if model.infected:
            main = [run.main_series] if run.main_series in model.compartments else []
            yield panel("Infected", "People", [*model.infected, *main])
        by_need: dict[str, list[Curve]] = {}
        for name, (need, supply) in run._needs.items():
            curves = by_need.setdefault(str(model.capacities[name][0]), [])
            curves[:1] = [Curve("Needed", pd.Series(need))]
            curves.append(Curve(name, pd.Series(supply), "limit", len(curves)))
        yield from (Panel(f"Capacity for {n}", "People", curves) for n, curves in by_need.items())
        yield panel("Compartments", "People", list(model.compartments))
        if model.flows and model.infected:
            r = panel("Effective reproduction number", "R", ["effective_r"])
            r.curves.append(Curve("R = 1", pd.Series(1.0, table.index[[0, -1]]), "limit", 6))
            yield r
        for name in self._varying:
            about = model.parameter(name)
            yield panel(f"{name} over time", about.unit or "", list(about.elements))


def _headlines(run: Simulation) -> Iterator[tuple[str, str]]:
    summary, main = run.summary, run.main_series

    def number(name: str, form: str = "{}") -> str:
        value = summary.get(name)
        return "none" if value is None else form.format(rounded(value))

    def day(name: str) -> str:
        when = run.times[summary[name]]
        return f"{when:%Y-%m-%d}" if run.scenario.start else f"day {when}"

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
