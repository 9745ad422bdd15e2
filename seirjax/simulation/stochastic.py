"""`simulate_stochastic`: many stochastic runs, and how often the outbreak dies out."""

import datetime
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from seirjax.errors import InputError, unknown
from seirjax.io.files import write_csv, write_json
from seirjax.io.shown import Shown
from seirjax.model.arrays import Values
from seirjax.model.dynamics import State, compartments, counted_flows, counter
from seirjax.model.model import Model
from seirjax.model.populations import infections
from seirjax.model.values import checked
from seirjax.plots import simulation as figures
from seirjax.plots.style import new_figure, styled, write_figure
from seirjax.runtime.devices import select_one
from seirjax.simulation.simulate import Simulation, simulate
from seirjax.simulation.sources import as_scenario, opened
from seirjax.simulation.summary import Summary
from seirjax.simulation.trajectory import ever_infected, people_columns
from seirjax.solvers.march import read_along
from seirjax.solvers.stochastic import TRANSMISSION_NOISE
from seirjax.solvers.stochastic_runs import checked_noise, sample, whole_people

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
_MOST_NUMBERS = 10**8
_MOST_RUNS_WRITTEN = 100


def simulate_stochastic(
    source: Any,
    parameters: Mapping[str, Any] | None = None,
    *,
    runs: int = 1000,
    seed: int = 0,
    outbreak_size: float | None = None,
    scale: Any = None,
    days: int | None = None,
    start: datetime.date | str | None = None,
    policy: Any = None,
    transmission_noise: float | None = None,
    device: str = "auto",
    progress: Callable[[int, int], None] | None = None,
) -> "Runs":
    """Simulate a scenario stochastically, in whole people. It takes what `simulate` takes.

        simulate_stochastic("pullman", runs=1000).summary["extinction"]  # near 1 / R0

    Args:
        outbreak_size: A run dies out early if it ends with nobody infected, after fewer new
            infections than this. Left out, it is the square root of N, and 10 at least.
        transmission_noise: The sd of a day's random factor on transmission. Left out, there is
            none, unless the source is a fit that has some.
        device: `cpu` or `gpu`. `auto` is the CPU.
    """
    source = opened(source)
    scenario = as_scenario(source, parameters, scale=scale, days=days, start=start, policy=policy)
    model = scenario.model
    if not model.flows:
        raise InputError(f"Stochastic runs need flows, and {model.name} is a bare vector field.")
    for name, given, least in (("runs", runs, 1), ("seed", seed, 0)):
        if isinstance(given, bool) or not isinstance(given, int | np.integer) or given < least:
            raise InputError(f"{name} must be a whole number, {least} or more, not {given!r}.")
    values = checked(model, scenario.parameters)
    noise = checked_noise(
        model, _noise_of(source) if transmission_noise is None else transmission_noise
    )
    size = max(math.sqrt(values["N"]), 10.0) if outbreak_size is None else outbreak_size
    if not (isinstance(size, int | float | np.number) and 0 < size < math.inf):
        raise InputError(f"The outbreak size must be a number over 0, not {size!r}.")
    counted = sorted({*counted_flows(model.outputs.values()), *(f.name for f in infections(model))})
    slots = len(model.compartments) + sum(model.stages.values()) + len(counted)
    width = slots * len(model.columns) // len(model.compartments) + len(model.outputs)
    if runs > (most := _MOST_NUMBERS // (width * (scenario.days + 1))):
        raise InputError(
            f"Every day of every run is kept, so {most:,} runs of this length fit in memory. Ask "
            "for fewer runs or days, or repeat with other seeds."
        )

    deterministic = simulate(source, parameters, scale=scale, days=days, start=start, policy=policy)
    chosen = select_one(device)
    with jax.enable_x64(True), jax.default_device(chosen):
        on_cpu = chosen.platform == "cpu"
        states = sample(model, values, scenario.days, runs, seed, counted, progress, noise, on_cpu)
        outputs = jax.device_get(_outputs(model, states, values))
    series = people_columns(model, compartments(model, states))
    totals = {flow: np.atleast_3d(states[counter(flow)]).sum(axis=2) for flow in counted}
    series |= {name: outputs[name] for name in model.outputs if np.isfinite(outputs[name]).all()}
    if model.infected:
        ever = ever_infected(model, series, totals, np.ceil(values["N"]))
        series.setdefault("ever_infected", ever)

    table = _by_run(series)
    summary: Summary = {"runs": int(runs), "seed": int(seed)}
    summary |= {} if noise is None else {"transmission_noise": noise}
    notes = _rounding(model, values)
    if model.infected:
        left = sum(series[name][-1] for name in model.infected)
        small = sum((totals[flow.name][-1] for flow in infections(model)), np.zeros(runs)) < size
        table.insert(0, "extinct", small & (left == 0))
        summary |= {"outbreak_size": float(size)} | _extinction(int(table["extinct"].sum()), runs)
        if (undecided := np.mean(small & (left > 0))) > 0.01:
            notes.append(
                f"{undecided:.0%} of runs have neither died out nor reached {size:,.0f} "
                "infections, so extinction is understated. Run for more days."
            )
    return Runs(deterministic, table, summary, (*deterministic.notes, *notes), series)


def _noise_of(source: Any) -> float | None:
    if not getattr(getattr(source, "settings", None), "stochastic", False):
        return None
    return source.parameters["estimate"].get(TRANSMISSION_NOISE.name)


@partial(jax.jit, static_argnums=0)
def _outputs(model: Model, states: State, values: Values) -> State:
    times = np.arange(float(len(states[model.compartments[0]])))
    formulas = list(model.outputs.values())
    curves = jax.vmap(lambda run: read_along(model, formulas, times, run, values), 1, 1)(states)
    return dict(zip(model.outputs, curves, strict=True))


def _by_run(series: Values) -> pd.DataFrame:
    columns = {}
    for name, curves in series.items():
        columns[f"peak.{name}"] = _whole(curves.max(axis=0))
        columns[f"peak_day.{name}"] = curves.argmax(axis=0)
        columns[f"final.{name}"] = _whole(curves[-1])
    return pd.DataFrame(columns).rename_axis("run")


def _whole(counts: np.ndarray) -> np.ndarray:
    return counts.astype(np.int64) if (counts % 1 == 0).all() else counts


def _extinction(extinct: int, runs: int) -> Summary:
    from scipy.stats import binomtest

    low, high = binomtest(extinct, int(runs)).proportion_ci(method="wilson")
    return {
        "extinction": extinct / runs,
        "extinction_lower": float(low),
        "extinction_upper": float(high),
    }


def _rounding(model: Model, values: Values) -> list[str]:
    """Note how the infected were rounded, since for them one person more or less matters."""
    changed = []
    for name in model.infected:
        given = np.atleast_1d(values[f"initial.{name}"])
        elements = model.parameter(f"initial.{name}").elements
        whole = zip(elements, whole_people(given), strict=True)
        if not np.allclose(given, whole_people(given), rtol=0, atol=1e-9):
            changed += [f"{element} = {n:,.0f}" for element, n in whole if n] or [f"no {name}"]
    return [f"Runs start from whole people: {', '.join(changed)}."] if changed else []


@dataclass(frozen=True, repr=False, eq=False)
class Runs(Shown):
    """Many stochastic runs. `runs["I"]` is a table of days by runs.

    Attributes:
        simulation: The same scenario, solved deterministically.
        table: A row a run: `extinct`, and `peak.X`, `peak_day.X` and `final.X` for each series X.
        summary: `extinction`, the share of runs that died out early, with its 95% interval.
    """

    simulation: Simulation
    table: pd.DataFrame
    summary: Summary
    notes: tuple[str, ...]
    _series: Values

    def __getitem__(self, series: str) -> pd.DataFrame:
        if series not in self._series:
            raise unknown("series", str(series), self._series)
        days, runs = self.simulation.table.index, self.table.index
        return pd.DataFrame(_whole(self._series[series]), days, runs)

    @property
    def title(self) -> str:
        return f"{self.simulation.title}, {len(self.table):,} stochastic runs"

    @property
    def quantiles(self) -> pd.DataFrame:
        """Each series on each day, at the 2.5%, 25%, 50%, 75% and 97.5% points of all runs."""
        days = self.simulation.table.index
        index = pd.MultiIndex.from_product([days, _QUANTILES], names=["day", "quantile"])
        columns = {
            name: np.quantile(curves, _QUANTILES, axis=1, method="nearest").T.ravel()
            for name, curves in self._series.items()
        }
        return pd.DataFrame({name: _whole(column) for name, column in columns.items()}, index)

    def headlines(self) -> pd.DataFrame:
        rows: dict[str, Any] = {}
        others, among = self.table, "all runs"
        if "extinct" in self.table:
            ends = ("", "_lower", "_upper")
            rows["extinction"] = [self.summary[f"extinction{end}"] for end in ends]
            others, among = self.table[~self.table["extinct"]], "the other runs"
        main = self.simulation.main_series
        for name in ("final.ever_infected", "final.deaths", f"peak.{main}", f"peak_day.{main}"):
            if name in others and len(others):
                middle = others[name].quantile([0.5, 0.025, 0.975], interpolation="nearest")
                rows[f"{name}, in {among}"] = middle.to_list()
        columns = ["value", "2.5%", "97.5%"]
        return pd.DataFrame(list(rows.values()), list(rows), columns, dtype=float)

    @styled()
    def plot(self, series: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw one series: some runs, the quantiles of all, and the deterministic run."""
        deterministic = self.simulation
        series = series or deterministic.main_series
        runs, curve = (
            self[series].set_axis(deterministic.times),
            deterministic.curves([series])[series],
        )
        axes = ax or new_figure(shown=True).add_subplot()
        return figures.plot_runs(runs, curve, deterministic.scenario.model, axes)

    @styled()
    def figure(self) -> "Figure":
        figure, axes = figures.panels(self.title, 1 + ("extinct" in self.table))
        self.plot(ax=axes[0])
        if "extinct" in self.table:
            ever, infected = self["ever_infected"], self.simulation.scenario.model.infected
            sizes = ever.iloc[-1] - ever.iloc[0] + sum(self[name].iloc[0] for name in infected)
            figures.plot_sizes(sizes, axes[1]).set_title(
                f"{self.summary['extinction']:.1%} die out early"
            )
        return figure

    def write(self, folder: Path) -> None:
        self.simulation.write(folder)
        record = self.simulation.record() | {"notes": list(self.notes)}
        write_json({"format_version": None, **self.summary} | record, folder / "summary.json")
        write_csv(self.table.reset_index(), folder / "runs.csv")
        write_csv(self.quantiles.reset_index(), folder / "run_quantiles.csv")
        first = self.table.index[:_MOST_RUNS_WRITTEN]
        index = pd.MultiIndex.from_product([first, self.simulation.table.index])
        paths = {name: _whole(x[:, : len(first)].T.ravel()) for name, x in self._series.items()}
        write_csv(pd.DataFrame(paths, index).reset_index(), folder / "run_trajectories.csv")
        write_figure(self.figure(), folder / "runs.png")
