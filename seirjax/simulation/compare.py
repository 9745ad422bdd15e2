"""`compare`: several scenarios in one table and one figure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from seirjax.errors import InputError
from seirjax.io.files import write_csv
from seirjax.io.shown import Shown
from seirjax.plots import simulation as figures
from seirjax.plots.style import new_figure, styled, write_figure
from seirjax.simulation.simulate import Simulation, simulate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def compare(scenarios: Mapping[str, Any] | Sequence[Any]) -> "Comparison":
    """Set simulations, or anything that `simulate` takes, side by side under their labels.

    compare({"one": "pullman", "ten": simulate("pullman", {"initial.E": 10})})
    """
    if not isinstance(scenarios, Mapping | list | tuple) or len(scenarios) < 2:
        raise InputError("compare takes two or more scenarios, in a list or by label in a dict.")
    sources = scenarios.values() if isinstance(scenarios, Mapping) else scenarios
    runs = [source if isinstance(source, Simulation) else simulate(source) for source in sources]
    names = [run.scenario.name or run.scenario.model.name for run in runs]
    labels = list(map(str, scenarios)) if isinstance(scenarios, Mapping) else names
    if len(set(labels)) < len(labels):
        raise InputError("Two of the scenarios have one name. Give them in a dict, by label.")
    notes = []
    for note in dict.fromkeys(note for run in runs for note in run.notes):
        about = [label for label, run in zip(labels, runs, strict=True) if note in run.notes]
        notes.append(note if about == labels else f"{', '.join(about)}: {note}")
    if len({run.scenario.days for run in runs}) > 1:
        notes.append("The scenarios differ in length, so their totals are to different days.")
    return Comparison(dict(zip(labels, runs, strict=True)), tuple(notes))


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Shown):
    """Several simulations, by label."""

    simulations: Mapping[str, Simulation]
    notes: tuple[str, ...]

    @property
    def title(self) -> str:
        titles = {run.title for run in self.simulations.values()}
        return titles.pop() if len(titles) == 1 else f"{len(self.simulations)} scenarios"

    @property
    def table(self) -> pd.DataFrame:
        """A row a scenario, with its whole summary."""
        summaries = [run.summary for run in self.simulations.values()]
        table = pd.DataFrame(summaries, index=pd.Index(list(self.simulations), name="scenario"))
        return table.apply(pd.to_numeric)

    def headlines(self) -> pd.DataFrame:
        shown = (name for run in self.simulations.values() for name in run.headlines().index)
        return self.table[list(dict.fromkeys(shown))].T.rename_axis(columns=None)

    def _shared(self) -> list[str]:
        """The series worth drawing that every scenario has."""
        runs = list(self.simulations.values())
        first = runs[0]
        alike = all(run.main_series == first.main_series for run in runs)
        main = first.main_series if alike else "active"
        wanted = [main, "ever_infected", "effective_r", "deaths", "new_infections"]
        return [name for name in wanted if all(name in run.table for run in runs)][:4] or [
            first.main_series
        ]

    @styled()
    def plot(self, series: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw one series in each scenario that has it."""
        series = series or self._shared()[0]
        runs = {label: run for label, run in self.simulations.items() if series in run.table}
        runs = runs or dict(self.simulations)
        curves = {label: run.curves([series])[series] for label, run in runs.items()}
        if any(run.scenario.start is None for run in runs.values()):
            curves = {label: run.table[series] for label, run in runs.items()}
        if series == "new_infections":
            curves = {label: curve.iloc[1:] for label, curve in curves.items()}
        model = next(iter(runs.values())).scenario.model
        axes = ax or new_figure(shown=True).add_subplot()
        return figures.plot_scenarios(curves, series, model, axes)

    @styled()
    def figure(self) -> "Figure":
        shown = self._shared()
        figure, axes = figures.panels(self.title, len(shown))
        for panel, series in zip(axes, shown, strict=True):
            legend = self.plot(series, ax=panel).get_legend()
            if legend and panel is not axes[0]:
                legend.remove()
        return figure

    def write(self, folder: Path) -> None:
        write_csv(self.table.reset_index(), folder / "comparison.csv")
        rows = {label: run.rows() for label, run in self.simulations.items()}
        stacked = pd.concat(rows, names=["scenario"]).reset_index(0, allow_duplicates=True)
        write_csv(stacked, folder / "trajectories.csv")
        write_figure(self.figure(), folder / "comparison.png")
