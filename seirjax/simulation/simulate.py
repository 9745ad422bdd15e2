"""`simulate`: run a scenario, and sum it up."""

import datetime
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import pandas as pd

from seirjax.errors import unknown
from seirjax.io.files import write_csv, write_json
from seirjax.io.scenario_file import scenario_to_table
from seirjax.io.shown import Shown
from seirjax.model.analysis.units import rates_like_durations
from seirjax.model.model import main_series
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.values import checked, flatten
from seirjax.plots import simulation as figures
from seirjax.plots.style import new_figure, styled, write_figure
from seirjax.runtime.devices import select_one
from seirjax.simulation import trajectory
from seirjax.simulation.sources import as_scenario, opened
from seirjax.simulation.summary import Summary, cautions, summarize
from seirjax.simulation.unreported import unreported_notes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMAT_VERSION = 1


def simulate(
    source: Any,
    parameters: Mapping[str, Any] | None = None,
    *,
    scale: Any = None,
    days: int | None = None,
    start: datetime.date | str | None = None,
    policy: Any = None,
    device: str = "auto",
) -> "Simulation":
    """Run a scenario, a model or a fit.

        run = simulate("pullman", {"initial.E": 10}, scale="beta=2/3@30")
        run.summary["peak.I"], run.table.loc[120, "ever_infected"]

    Args:
        source: Any of those, a built-in name, a TOML file, or the folder of a saved fit.
        parameters: Values by name. `R0` scales the model's transmission to match.
        scale: Such as `"beta=2/3@30"`, a list of those, or `{"beta": Ramp(30, 60, 0.5)}`.
        start: The date of day 0.
        policy: Such as `"vaccinate(doses=2000, start=30)"`, or a list of those.
        device: `auto` is the CPU, where a single run is quickest.
    """
    source = opened(source)
    scenario = as_scenario(source, parameters, scale=scale, days=days, start=start, policy=policy)
    with jax.default_device(select_one(device)):
        solved = trajectory.run(scenario)
    notes = (*solved.notes, *cautions(scenario, solved))
    # A fit's estimates are no slip of the user's.
    fitted = hasattr(source, "settings")
    if fitted:
        notes += (*unreported_notes(source, "`project` gives that, as reported.{}."),)
    own = {n: x for n, x in scenario.parameters.items() if not fitted or n in (parameters or {})}
    warnings = tuple(rates_like_durations(scenario.model, own))
    summary = summarize(scenario, solved)
    return Simulation(scenario, solved.table, summary, notes, warnings, solved.needs)


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Shown):
    """One deterministic run of a scenario.

    Attributes:
        table: A row a day: the compartments, the model's outputs, `ever_infected`,
            `new_infections`, `effective_r`, and any parameter that varies in time.
        summary: `R0`, `growth_rate`, `doubling_time`, `herd_immunity`, `attack_rate`, and
            `peak.X`, `peak_day.X` and `final.X` for each column X. What does not exist is None.
        warnings: Values that look like a slip, such as a duration given for a rate.
    """

    scenario: Scenario
    table: pd.DataFrame
    summary: Summary
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    _needs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def title(self) -> str:
        name, model = self.scenario.name, self.scenario.model.name
        named = f"{name} ({model})" if name and name != model else model
        return f"{named}, {self.scenario.days:,} days"

    @property
    def parameters(self) -> pd.Series:
        """The value of every parameter in this run."""
        model = self.scenario.model
        return pd.Series(flatten(model, checked(model, self.scenario.parameters)), dtype=float)

    @property
    def times(self) -> pd.Index:
        """The dates of the rows, or their days if day 0 has no date."""
        if self.scenario.start is None:
            return self.table.index
        return pd.date_range(self.scenario.start, periods=len(self.table), name="date", unit="s")

    @property
    def main_series(self) -> str:
        """The series that best shows the course of the epidemic."""
        model = self.scenario.model
        main = main_series(model)
        return main if main in self.table else (model.infected or model.compartments)[-1]

    def headlines(self) -> pd.DataFrame:
        model = self.scenario.model
        peaks = dict.fromkeys([*(model.infected or model.compartments), self.main_series])
        names = [name for name in self.summary if "." not in name]
        names += [f"{kind}.{name}" for name in peaks for kind in ("peak", "peak_day")]
        names += [
            f"{kind}.{name}"
            for name in model.capacities
            for kind in ("capacity", "peak_need", "days_over")
        ]
        names += [f"final.{each.doses}" for each in model.campaigns]
        names += [f"final.{each.days}" for each in model.measures]
        found = {name: self.summary[name] for name in names if self.summary.get(name) is not None}
        return pd.Series(found, dtype=object).to_frame("value")

    def curves(self, names: Iterable[str]) -> pd.DataFrame:
        """The named columns, against dates if there are any."""
        names = list(names)
        for name in names:
            if name not in self.table:
                raise unknown("series", str(name), self.table.columns)
        return self.table[names].set_axis(self.times)

    @styled()
    def plot(self, *series: str, ax: "Axes | None" = None) -> "Axes":
        """Draw these columns, or else the compartments."""
        curves = self.curves(series or self.scenario.model.compartments)
        axes = ax or new_figure(shown=True).add_subplot()
        return figures.plot_series(curves, self.scenario.model, axes)

    @styled()
    def figure(self) -> "Figure":
        """The compartments, the infected, the effective R, and the need for care or the total."""
        model = self.scenario.model
        main = [self.main_series] if self.main_series in model.compartments else []
        shown = {"Compartments": list(model.compartments)}
        if model.infected:
            shown["Infected"] = list(dict.fromkeys([*model.infected, *main]))
        if "effective_r" in self.table:
            shown["Reproduction number"] = ["effective_r"]
        if "new_infections" in self.table and not self._needs:
            shown["Incidence"] = ["new_infections"]
        figure, axes = figures.panels(self.title, len(shown) + bool(self._needs))
        for panel, (title, names) in zip(axes, shown.items(), strict=False):
            curves = self.curves(names)
            # Day 0 has no day before it to count new infections over.
            curves = curves.iloc[1:] if names == ["new_infections"] and len(curves) > 2 else curves
            figures.plot_series(curves, model, panel).set_title(title)
        if self._needs:
            figures.plot_needs(self.times, self._needs, model, axes[-1]).set_title("Capacity")
        return figure

    def rows(self) -> pd.DataFrame:
        """The table as trajectory.csv has it."""
        rows = self.table.reset_index()
        return rows if self.scenario.start is None else rows.assign(date=self.times)

    def record(self) -> dict[str, Any]:
        """The summary as summary.json has it."""
        return {
            "format_version": FORMAT_VERSION,
            **self.summary,
            "notes": list(self.notes),
            "warnings": list(self.warnings),
            "parameters": self.parameters.to_dict(),
            "scenario": scenario_to_table(self.scenario),
        }

    def write(self, folder: Path) -> None:
        write_csv(self.rows(), folder / "trajectory.csv")
        write_json(self.record(), folder / "summary.json")
        write_figure(self.figure(), folder / "trajectory.png")
