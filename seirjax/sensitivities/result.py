"""What `sensitivity` returns."""

import re
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from seirjax.errors import InputError
from seirjax.io.files import write_csv
from seirjax.io.shown import Shown
from seirjax.model.scenarios.scenario import Scenario
from seirjax.plots.style import new_figure, styled, write_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Shown):
    """How one output depends on the parameters.

    Attributes:
        table: A row a parameter. `local` gives `derivative`, `elasticity` and `value`. `sobol`
            gives `first` and `total`, `prcc` gives `prcc`, and `shapley` gives `shapley` and
            `first`, each with a 95% interval (`first_lower`, `first_upper`), and the `range`.
        value: The output at the scenario's own values, for `local`, and its mean otherwise.
        curves: For `local` and an output of a series, the same for that series on each day:
            `curves["elasticity"]` has a row a day and a column a parameter.
        warnings: Why a fit's draws cannot be trusted, if they cannot.
    """

    scenario: Scenario
    output: str
    method: str
    table: pd.DataFrame
    value: float
    title: str = ""
    notes: tuple[str, ...] = ()
    curves: pd.DataFrame | None = None
    warnings: tuple[str, ...] = ()

    def headlines(self) -> pd.DataFrame:
        """The table, with the parameters that matter most first."""
        return self.table.sort_values(self._measure, key=abs, ascending=False, kind="stable")

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw a tornado of the elasticities or the PRCCs, or bars of shares of the variance."""
        if self.method == "sobol":
            return _figures().plot_sobol(self.table, f"Share of the variance of {self.output}", ax)
        label = {
            "elasticity": f"% change in {self.output} for 1% more",
            "derivative": f"Derivative of {self.output}",
            "prcc": f"Partial rank correlation with {self.output}",
            "shapley": f"Share of the variance of {self.output}",
        }[self._measure]
        # An elasticity of nothing is mostly that of a value of 0, and would only crowd the chart.
        moving = self.table[self.table[self._measure] != 0]
        return _figures().plot_tornado(moving, self._measure, label, ax)

    def plot_curves(self, measure: str = "elasticity", *, ax: "Axes | None" = None) -> "Axes":
        """The `elasticity` or the `derivative` of the output's series, day by day."""
        if self.curves is None or measure not in self.curves:
            raise InputError(
                "Curves are the elasticity or the derivative of a series, so they need the local "
                "method and an output such as peak.I."
            )
        curves = self.curves[measure]
        if self.scenario.start is not None:
            curves = curves.set_axis(pd.date_range(self.scenario.start, periods=len(curves)))
        series = re.sub(r"^(peak|final)\.|@.*", "", self.output)
        return _figures().plot_curves(curves, f"{measure.capitalize()} of {series} on each day", ax)

    def figure(self) -> "Figure":
        wide = self.curves is not None
        bars = min(len(self.table), _figures().MOST_BARS)
        with styled():
            figure = new_figure(11 if wide else 7, max(1.4 + 0.28 * bars, 3.4))
            figure.suptitle(self.title, x=0.01, ha="left", fontweight="bold", fontsize=11)
            self.plot(ax=figure.add_subplot(1, 2 if wide else 1, 1))
            if wide:
                self.plot_curves(self._measure, ax=figure.add_subplot(1, 2, 2))
        return figure

    def write(self, folder: Path) -> None:
        """Write sensitivity.csv, sensitivity.png, and any curves as sensitivity_curves.csv."""
        write_csv(self.table.reset_index(), folder / "sensitivity.csv")
        if self.curves is not None:
            long = self.curves.stack("parameter", future_stack=True)
            write_csv(long.reset_index(), folder / "sensitivity_curves.csv")
        write_figure(self.figure(), folder / "sensitivity.png")

    @property
    def _measure(self) -> str:
        if self.method == "local":
            return "elasticity" if self.value else "derivative"
        return "total" if self.method == "sobol" else self.method


def _figures() -> Any:
    return import_module("seirjax.plots.sensitivity")
