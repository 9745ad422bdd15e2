"""What `simulate_batch` returns: its tables, its daily quantiles, and their files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from seirjax.batch.design import Rows
from seirjax.batch.distribute import Resources, run_batch
from seirjax.batch.job import Job
from seirjax.batch.refinement import Columns
from seirjax.batch.runs import RunResults
from seirjax.batch.subject import Output, Series, Subject
from seirjax.batch.table_files import check_format, write_table
from seirjax.errors import InputError, unknown
from seirjax.io.files import staged
from seirjax.io.shown import Shown
from seirjax.model.model import main_series
from seirjax.model.scenarios.scenario import Scenario
from seirjax.plots.style import write_figure
from seirjax.projection.summaries import series_formula

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FAN = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)
# A fan chart reruns at most this many, which places its outer bands to about 0.4%.
_FAN_RUNS = 2048
_MOST_HEADLINES = 40


class Rerun(NamedTuple):
    """How a batch was run, so that a figure can run some of it again."""

    subject: Subject
    job: Job
    rows: Rows
    outputs: dict[str, Output]


@dataclass(frozen=True, repr=False, eq=False)
class Batch(Shown):
    """Many runs of one scenario.

    Attributes:
        table: A row a run, in the order given: its parameters, its outputs, and `ok`.
        bands: If quantiles were asked for, a row for each day and quantile, a column a series.
        trajectories: If asked for, a row for each run and day. `.to_xarray()` makes it a cube.
        warnings: Why a fit's draws cannot be trusted, if they cannot.
    """

    scenario: Scenario
    table: pd.DataFrame
    _run: Rerun
    notes: tuple[str, ...]
    bands: pd.DataFrame | None = None
    trajectories: pd.DataFrame | None = None
    warnings: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        runs, failed = len(self.table), int((~self.table["ok"]).sum())
        name = self.scenario.name or self.scenario.model.name
        title = f"{name}, {runs:,} {'run' if runs == 1 else 'runs'} of {self.scenario.days:,} days"
        return f"{title}, of which {failed:,} failed" if failed else title

    def headlines(self) -> pd.DataFrame:
        """The least, the middle and the greatest of each parameter and of the main outputs."""
        names = list(self._run.outputs)
        if len(names) > _MOST_HEADLINES // 4:
            model = self.scenario.model
            main = {main_series(model), *model.infected}
            chosen = [n for n in names if n.startswith("final.") or n.partition(".")[2] in main]
            names = chosen or names
        ok, found = self.table["ok"].to_numpy(), {}
        for name in [*self._run.rows.design.columns, *names[:_MOST_HEADLINES]]:
            values = np.sort(self.table[name].to_numpy(float)[ok])
            found[name] = _quantiles_of_sorted(values[~np.isnan(values)], [0, 0.05, 0.5, 0.95, 1])
        return pd.DataFrame(found, index=["least", "5%", "median", "95%", "greatest"]).T

    def plot(self, name: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw a series, such as `"Q"`, as a fan chart, or an output against the parameters.

        An output such as `"peak.Q"` is a heat map for a grid in two parameters, a curve for one,
        and otherwise a histogram. Over a fit's draws, those are the median and a fan.
        """
        if name is None:
            name = self._main_output if len(self._varied_axes) == 2 else self._main_series
        return (
            self._plot_output(name, ax) if name in self._run.outputs else self._plot_fan(name, ax)
        )

    def figure(self) -> "Figure":
        """Draw the main series as a fan chart, beside the main output."""
        figure, (left, right) = _figures().panels(self.title, 2)
        self._plot_fan(self._main_series, left)
        self._plot_output(self._main_output, right)
        return figure

    def save(self, folder: str | Path, format: str = "csv") -> Path:
        """Write the summaries, any bands and trajectories (`csv` or `parquet`), and batch.png."""
        check_format(format)
        with staged(folder) as scratch:
            self.write(scratch, format)
        return Path(folder)

    def write(self, folder: Path, format: str = "csv") -> None:
        write_table(self.table, folder / f"summaries.{format}")
        for name, table in (("bands", self.bands), ("trajectories", self.trajectories)):
            if table is not None:
                write_table(table.reset_index(), folder / f"{name}.{format}")
        write_figure(self.figure(), folder / "batch.png")

    @property
    def _main_series(self) -> str:
        model = self.scenario.model
        series = self._run.subject.series(self._run.outputs)
        return main_series(model) if main_series(model) in series else next(iter(series))

    @property
    def _main_output(self) -> str:
        peak = f"peak.{self._main_series}"
        return peak if peak in self._run.outputs else next(iter(self._run.outputs))

    @property
    def _varied_axes(self) -> list[str]:
        return [name for name, values in self._run.rows.design.axes.items() if np.ptp(values) > 0]

    def _label(self, name: str) -> str:
        unit = "" if name.endswith(".total") else self._run.subject.about(name).unit
        return f"{name} ({unit})" if unit else name

    def _plot_output(self, name: str, ax: "Axes | None") -> "Axes":
        figures, table = _figures(), self.table
        if len(self._varied_axes) == 2:
            across, up = self._varied_axes
            cells = table.groupby([up, across])[name].median().unstack()
            labelled = cells.rename_axis(index=self._label(up), columns=self._label(across))
            return figures.plot_heat_map(labelled, name, ax)
        if len(self._varied_axes) == 1 and "draw" in self._run.rows.design.labels:
            (axis,) = self._varied_axes
            fan = table.groupby(axis)[name].quantile(FAN).unstack()
            return figures.plot_fan(fan, name, ax, over=self._label(axis))
        varied = [
            each for each in self._run.rows.design.columns if table[each].max() > table[each].min()
        ]
        if len(varied) == 1:
            along = pd.Index(table[varied[0]], name=self._label(varied[0]))
            return figures.plot_response(table[name].set_axis(along), ax)
        return figures.plot_histogram(table[name], ax)

    def _plot_fan(self, name: str, ax: "Axes | None") -> "Axes":
        if self.bands is not None and name in self.bands:
            bands = self.bands
        else:
            subject, job, rows, outputs = self._run
            known = subject.series(outputs)
            try:
                formula: Any = known.get(name) or series_formula(self.scenario, name)
            except InputError:
                raise unknown("series or output", name, [*known, *outputs]) from None
            sample = sample_of(rows.columns, self.table["ok"].to_numpy(), _FAN_RUNS)
            again = replace(job, outputs=(), curves=(formula,), precision="float64")
            runs, _ = run_batch(again, sample, Resources("cpu"))
            bands = bands_of(runs, [formula], {name: formula}, FAN)
        fan = bands[name].unstack()
        if self.scenario.start is not None:
            fan.index = pd.date_range(self.scenario.start, periods=len(fan), unit="s")
        return _figures().plot_fan(fan, name, ax)


def _quantiles_of_sorted(values: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Interpolate quantiles in sorted values. NumPy sorts in less time than `quantile` takes."""
    if not values.size:
        return np.full(len(levels), np.nan)
    places = np.multiply(levels, len(values) - 1)
    below, above = values[np.floor(places).astype(int)], values[np.ceil(places).astype(int)]
    with np.errstate(invalid="ignore"):
        return np.where(below == above, below, below + places % 1 * (above - below))


def _figures() -> Any:
    # Importing matplotlib takes longer than most batches do.
    return import_module("seirjax.plots.batch")


def checked_quantiles(given: Any) -> np.ndarray | None:
    if given is None:
        return None
    try:
        levels = np.unique(np.asarray(given, float))
    except (TypeError, ValueError):
        levels = np.empty(0)
    if isinstance(given, bool) or not (levels.size and ((levels >= 0) & (levels <= 1)).all()):
        raise InputError(f"Quantiles lie from 0 to 1, like 0.05, 0.5 and 0.95, not {given!r}.")
    return levels


def sample_of(columns: Columns, ok: np.ndarray, most: int) -> Columns:
    """Pick the rows that are ok, or a random `most` of them: even spacing could alias a grid."""
    rows = np.flatnonzero(ok)
    if len(rows) > most:
        rows = np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
    return {name: column[rows] for name, column in columns.items()}


def bands_of(
    runs: RunResults, curves: Sequence[Series], series: Mapping[str, Series], levels: Any
) -> pd.DataFrame:
    """Tabulate the runs' quantiles, with a row a day and quantile, and a column a series."""
    found = [np.quantile(curve[:, runs.problem < 0], levels, axis=1) for curve in runs.curves]
    days = range(runs.curves.shape[1])
    return pd.DataFrame(
        {name: found[curves.index(formula)].T.ravel() for name, formula in series.items()},
        pd.MultiIndex.from_product([days, levels], names=["day", "quantile"]),
    )
