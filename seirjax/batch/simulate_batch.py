"""`simulate_batch`: one scenario, run for many sets of parameters."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from seirjax.batch.distribute import Resources, run_batch
from seirjax.batch.job import Job
from seirjax.batch.refinement import Columns
from seirjax.batch.result import Batch, Rerun, bands_of, checked_quantiles, sample_of
from seirjax.batch.rows import rows_of
from seirjax.batch.runs import SOLVER_PROBLEMS, RunResults
from seirjax.batch.subject import Series, Subject
from seirjax.errors import InputError, NoResultError, unknown
from seirjax.model.scenarios.scenario import covariate_notes
from seirjax.runtime.devices import require_memory
from seirjax.runtime.precision import PRECISIONS

# The daily curves that bands are taken over may fill this much memory.
_BAND_BYTES = 2**28


def simulate_batch(
    source: Any,
    table: Any = None,
    *,
    grid: Mapping[str, Any] | None = None,
    vary: Mapping[str, Any] | None = None,
    samples: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    parameters: Mapping[str, Any] | None = None,
    scale: Any = None,
    days: int | None = None,
    policy: Any = None,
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
        draws: How many of a fit's draws to run. Every row of a table or a grid runs on them all,
            and `vary` gives each its own values. A table may also hold draws, from `fit.sample`.
        parameters: Values for all runs. These, `scale`, `days` and `policy` are as in `simulate`.
        outputs: Such as `["peak.Q", "I@30", "reported.deaths"]`, or functions of a solution. Left
            out, the peak, its day and the final value of every series.
        quantiles: Such as `[0.05, 0.5, 0.95]`, for daily bands of the outputs' series.
        trajectories: Keep those series for every run and day.
        precision: `float64`, or `float32`, which is much the faster on most GPUs.
        cluster: The address of a Dask scheduler, or a Dask Client.
        checkpoint: A folder for finished chunks. The same call then resumes from them.
        chunk: The runs in one task. It changes no result.
        progress: Called with the runs done and the runs in all.
    """
    subject = Subject(source, parameters, scale=scale, days=days, policy=policy)
    scenario = subject.scenario
    resources = Resources(device, cluster, checkpoint, chunk, progress)
    named = subject.outputs(outputs)
    levels = checked_quantiles(quantiles)
    rows = rows_of(subject, named, table, grid, vary, samples, draws, seed)
    design = rows.design
    headers = [*design.labels, *design.columns, *named, "ok"]
    if repeated := [name for name in headers if headers.count(name) > 1]:
        raise InputError(
            f"Two columns of the results would be called {repeated[0]}. Leave one out."
        )

    series = subject.series(named)
    curves: Any = tuple(dict.fromkeys(series.values()))
    daily_bytes = 8 * len(curves) * (scenario.days + 1)
    if trajectories:
        what = f"Keeping the trajectories of {len(design):,} runs"
        size = 8 * (2 * len(series) + 3) * (scenario.days + 1) * len(design)
        require_memory(size, what, "Name fewer outputs, or ask for quantiles instead.")
    room = max(_BAND_BYTES // daily_bytes, 100)
    keeps_all = trajectories or (levels is not None and len(design) <= room)
    job = replace(subject.job(rows.columns, named.values(), rows.factual), precision=precision)
    runs, notes = run_checked(
        replace(job, curves=curves if keeps_all else ()), rows.columns, resources
    )

    # One block of floats holds the summaries, so that pandas need not copy them.
    summaries = pd.DataFrame(runs.outputs.T, columns=list(named), copy=False)
    inputs = pd.DataFrame(
        {name: x.copy() for name, x in (design.labels | design.columns).items()}, copy=False
    )
    summaries = pd.concat([inputs, summaries, pd.DataFrame({"ok": runs.problem < 0})], axis=1)
    notes = [*design.notes, *subject.notes(named, rows.given), *notes]
    how = Rerun(subject, job, rows, named)
    batch = Batch(scenario, summaries.rename_axis("run"), how, tuple(notes), warnings=rows.warnings)
    if trajectories:
        batch = replace(batch, trajectories=_long_table(runs.curves, curves, series))
    if levels is None:
        return batch
    if not keeps_all:
        once = replace(resources, checkpoint=None, progress=None)
        sample = sample_of(rows.columns, runs.problem < 0, room)
        runs, _ = run_checked(replace(job, outputs=(), curves=curves), sample, once)
        note = f"The bands are over a random {len(runs.problem):,} of the runs."
        batch = replace(batch, notes=(*batch.notes, note))
    return replace(batch, bands=bands_of(runs, curves, series, levels))


def run_checked(work: Job, columns: Columns, resources: Resources) -> tuple[RunResults, list[str]]:
    """Run a batch, with notes on the runs that failed. It is an error if all did."""
    work.check(list(columns))
    count = len(next(iter(columns.values())))
    require_memory(8 * count * (len(work.outputs) + 1), f"{count:,} runs", "Name fewer outputs.")
    notes = covariate_notes(work.scenario)
    if work.precision not in PRECISIONS:
        raise unknown("precision", str(work.precision), PRECISIONS)
    if work.precision == "float32" and (reason := work.against_float32()):
        work = replace(work, precision="float64")
        notes.append(f"This ran in float64, since {reason}.")
    runs, resumed = run_batch(work, columns, resources)
    if resumed:
        notes.append(f"{resumed:,} of the {count:,} runs were read from the checkpoint.")
    failures = list(_failures(work, list(columns), runs.problem))
    if (runs.problem >= 0).all():
        solver = len(work.problems(list(columns))) - SOLVER_PROBLEMS
        error = NoResultError if (runs.problem >= solver).any() else InputError
        raise error(f"No run has a result. {' '.join(failures)}")
    return runs, notes + failures


def _failures(work: Job, names: list[str], problem: np.ndarray) -> Iterator[str]:
    for code in np.unique(problem[problem >= 0]):
        rows = np.flatnonzero(problem == code)
        which = f"{len(rows):,} runs, the first being run" if len(rows) > 1 else "Run"
        verb = ", have" if len(rows) > 1 else " has"
        reason = work.problems(names)[code]
        yield f"{which} {rows[0]} (counting from 0){verb} no result. {reason}"


def _long_table(
    found: np.ndarray, curves: Sequence[Series], series: Mapping[str, Series]
) -> pd.DataFrame:
    _, days, runs = found.shape
    index = pd.MultiIndex.from_product([range(runs), range(days)], names=["run", "day"])
    columns = {name: found[curves.index(formula)].T.ravel() for name, formula in series.items()}
    return pd.DataFrame(columns, index, copy=False)
