"""`simulate_batch`: one scenario, run for many sets of parameters."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from seirjax.batch.design import check_names, design_of
from seirjax.batch.distribute import Resources, run_batch
from seirjax.batch.refinement import MOST_FLOAT32_STEPS, Columns
from seirjax.batch.result import Batch, bands_of, checked_quantiles, sample_of
from seirjax.batch.runs import SOLVER_PROBLEMS, RunResults, Work, problems
from seirjax.errors import InputError, NoResultError, unknown
from seirjax.model.formulas.formula import Formula
from seirjax.model.scenarios.scenario import covariate_notes
from seirjax.projection.summaries import Incidence, OfSolution, Part, named_outputs, series_in
from seirjax.runtime.devices import require_memory
from seirjax.runtime.precision import PRECISIONS
from seirjax.simulation.sources import as_scenario

# The daily curves that bands are taken over may fill this much memory.
_BAND_BYTES = 2**28


def simulate_batch(
    source: Any,
    table: Any = None,
    *,
    grid: Mapping[str, Any] | None = None,
    vary: Mapping[str, Any] | None = None,
    samples: int | None = None,
    seed: int = 0,
    parameters: Mapping[str, Any] | None = None,
    scale: Any = None,
    days: int | None = None,
    outputs: Any = None,
    quantiles: Sequence[float] | None = None,
    trajectories: bool = False,
    device: str = "auto",
    precision: str = "float64",
    cluster: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Batch:
    """Run a scenario, a model or a fit for each row of a table, point of a grid, or draw.

        batch = simulate_batch("uruguay", {"alpha": np.linspace(0.01, 0.18, 100_000)})
        batch.table[["alpha", "peak.Q", "final.D"]]

    Every run is accurate to 1e-3, or has `ok` false and no values.

    Args:
        table: A DataFrame, a dict of columns, or the path of a file, with a row for each run.
        grid: The values of each parameter. Every combination is run.
        vary: For each parameter, `(low, high)`, text such as `"lognormal(0.3, 0.2)"`, or a frozen
            SciPy distribution. `samples` quasi-random draws are run, 1,024 unless given.
        parameters: Values for all runs. These, `scale` and `days` are as in `simulate`.
        outputs: Such as `["peak.Q", "final.D", "I@30", "R0"]`, or functions of a solution. Left
            out, the peak, its day and the final value of every series.
        quantiles: Such as `[0.05, 0.5, 0.95]`, for daily bands of the outputs' series.
        trajectories: Keep those series for every run and day.
        precision: `float64`, or `float32`, which is much the faster on most GPUs.
        cluster: The address of a Dask scheduler, or a Dask Client.
        checkpoint: A folder for finished chunks. The same call then resumes from them.
        chunk: The runs in one task. It changes no result.
        progress: Called with the runs done and the runs in all.
    """
    scenario = as_scenario(source, parameters, scale=scale, days=days)
    resources = Resources(device, cluster, checkpoint, chunk, progress)
    named = named_outputs(scenario, outputs)
    levels = checked_quantiles(quantiles)
    design = design_of(scenario.model, table, grid, vary, samples, seed)
    headers = [*design.labels, *design.columns, *named, "ok"]
    if repeated := [name for name in headers if headers.count(name) > 1]:
        raise InputError(
            f"Two columns of the results would be called {repeated[0]}. Leave one out."
        )

    series = series_in(scenario, named)
    curves = tuple(dict.fromkeys(series.values()))
    daily_bytes = 8 * len(curves) * (scenario.days + 1)
    if trajectories:
        what = f"Keeping the trajectories of {len(design):,} runs"
        size = 8 * (2 * len(series) + 3) * (scenario.days + 1) * len(design)
        require_memory(size, what, "Name fewer outputs, or ask for quantiles instead.")
    room = max(_BAND_BYTES // daily_bytes, 100)
    keeps_all = trajectories or (levels is not None and len(design) <= room)
    work = Work(scenario, tuple(named.values()), curves if keeps_all else (), precision)
    runs, notes = run_checked(work, design.columns, resources)

    # One block of floats holds the summaries, so that pandas need not copy them.
    summaries = pd.DataFrame(runs.outputs.T, columns=list(named), copy=False)
    for position, (name, column) in enumerate((design.labels | design.columns).items()):
        summaries.insert(position, name, column.copy(), allow_duplicates=False)
    summaries.insert(summaries.shape[1], "ok", runs.problem < 0)
    batch = Batch(scenario, summaries.rename_axis("run"), design, named, (*design.notes, *notes))
    if trajectories:
        batch = replace(batch, trajectories=_long_table(runs.curves, curves, series))
    if levels is None:
        return batch
    if not keeps_all:
        once = replace(resources, checkpoint=None, progress=None)
        sample = sample_of(design.columns, runs.problem < 0, room)
        runs, _ = run_checked(Work(scenario, (), curves, precision), sample, once)
        note = f"The bands are over a random {len(runs.problem):,} of the runs."
        batch = replace(batch, notes=(*batch.notes, note))
    return replace(batch, bands=bands_of(runs, curves, series, levels))


def run_checked(work: Work, columns: Columns, resources: Resources) -> tuple[RunResults, list[str]]:
    """Run a batch, with notes on the runs that failed. It is an error if all did."""
    check_names(work.scenario, columns)
    count = len(next(iter(columns.values())))
    require_memory(8 * count * (len(work.outputs) + 1), f"{count:,} runs", "Name fewer outputs.")
    notes = covariate_notes(work.scenario)
    if work.precision not in PRECISIONS:
        raise unknown("precision", str(work.precision), PRECISIONS)
    if work.precision == "float32" and (reason := _against_float32(work)):
        work = replace(work, precision="float64")
        notes.append(f"This ran in float64, since {reason}.")
    runs, resumed = run_batch(work, columns, resources)
    if resumed:
        notes.append(f"{resumed:,} of the {count:,} runs were read from the checkpoint.")
    failures = list(_failures(work, list(columns), runs.problem))
    if (runs.problem >= 0).all():
        solver = len(problems(work.scenario, list(columns))) - SOLVER_PROBLEMS
        error = NoResultError if (runs.problem >= solver).any() else InputError
        raise error(f"No run has a result. {' '.join(failures)}")
    return runs, notes + failures


def _against_float32(work: Work) -> str | None:
    """Give the reason why float32 is too coarse for this batch, if there is one."""
    if work.scenario.days > MOST_FLOAT32_STEPS:
        return "float32's rounding would build up over so many days"
    if any(isinstance(output, OfSolution) for output in work.outputs):
        return "an output function may need more digits than float32 has"
    if any(isinstance(output, Incidence) for output in work.outputs):
        return "incidence is a difference of totals, and in float32 a small one would be lost"
    definitions = work.scenario.model.definitions
    for formula in work.kernel.formulas:
        if _subtracts(formula, definitions):
            return f"{formula} subtracts, and in float32 a small difference would be lost"
    return None


def _subtracts(formula: Any, definitions: Mapping[str, Any]) -> bool:
    if not isinstance(formula, Formula):
        return True
    inner = (definitions[name] for name in formula.names if name in definitions)
    own = not isinstance(formula, Part) and "-" in formula.text
    return own or any(_subtracts(each, definitions) for each in inner)


def _failures(work: Work, names: list[str], problem: np.ndarray) -> Iterator[str]:
    for code in np.unique(problem[problem >= 0]):
        rows = np.flatnonzero(problem == code)
        which = f"{len(rows):,} runs, the first being run" if len(rows) > 1 else "Run"
        verb = ", have" if len(rows) > 1 else " has"
        reason = problems(work.scenario, names)[code]
        yield f"{which} {rows[0]} (counting from 0){verb} no result. {reason}"


def _long_table(
    found: np.ndarray, curves: Sequence[Formula], series: Mapping[str, Formula]
) -> pd.DataFrame:
    _, days, runs = found.shape
    index = pd.MultiIndex.from_product([range(runs), range(days)], names=["run", "day"])
    columns = {name: found[curves.index(formula)].T.ravel() for name, formula in series.items()}
    return pd.DataFrame(columns, index, copy=False)
