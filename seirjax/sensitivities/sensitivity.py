"""`sensitivity`: which parameters an output depends on, near one point or across ranges."""

import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from seirjax.batch import design as designs
from seirjax.batch.design import marginals_of, whole_number
from seirjax.batch.distribute import Resources
from seirjax.batch.runs import Work
from seirjax.batch.simulate_batch import run_checked
from seirjax.errors import InputError, NoResultError, unknown
from seirjax.io.readable import readable
from seirjax.model.scenarios.scenario import Scenario, covariate_notes
from seirjax.model.values import following
from seirjax.projection.summaries import Incidence, Output, Summary, one_output
from seirjax.runtime.devices import require_memory, select_one
from seirjax.sensitivities import indices
from seirjax.sensitivities.local import derivatives
from seirjax.sensitivities.ranges import default_ranges
from seirjax.sensitivities.result import Sensitivity
from seirjax.simulation.sources import as_scenario

METHODS = ("local", "sobol", "prcc")
_SAMPLES = 4096
_FEWEST_SAMPLES = 16
# Leaving out more of the samples than this would bias the indices.
_MOST_LOST = {"sobol": 0.01, "prcc": 0.25}
# An index lies from 0 to 1, so an interval wider than this barely ranks it.
_WIDE_INTERVAL = 0.2
# The relative error to which a batch solves each run.
_RUN_ERROR = 1e-3


def sensitivity(
    source: Any,
    output: Any,
    method: str = "local",
    *,
    vary: Mapping[str, Any] | None = None,
    samples: int | None = None,
    seed: int = 0,
    parameters: Mapping[str, Any] | None = None,
    scale: Any = None,
    days: int | None = None,
    device: str = "auto",
    precision: str = "float64",
    cluster: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Sensitivity:
    """Measure how an output of a scenario, a model or a fit depends on its parameters.

        sensitivity("uruguay", "peak.Q").table
        sensitivity("uruguay", "final.D", "sobol", vary={"alpha": (0.1, 0.2), "beta": (0.5, 1)})

    Args:
        output: Such as `"peak.Q"`, `"final.D"`, `"I@30"` or `"R0"`, or a JAX function that takes
            what `solve` returns and gives one number.
        method: `local` for exact derivatives and elasticities at the scenario's values. `sobol`
            for shares of the variance, or `prcc` for partial rank correlations, across ranges.
        vary: Ranges or distributions, as in `simulate_batch`, whose other arguments these are.
            Left out, the rates and interventions vary by a quarter either way.
        samples: 4,096 unless given. `sobol` makes (parameters + 2) runs for each.
    """
    if method not in METHODS:
        raise unknown("method", str(method), METHODS)
    scenario = as_scenario(source, parameters, scale=scale, days=days)
    name, parsed = one_output(scenario, output)
    resources = Resources(device, cluster, checkpoint, progress=progress)
    if method != "local":
        work = Work(scenario, (parsed,), precision=precision)
        return _global(work, name, method, vary, samples, whole_number("seed", seed, 0), resources)
    notes = []
    if precision != "float64" or any(x is not None for x in (vary, samples, cluster, checkpoint)):
        notes.append(
            "The local method works at the scenario's own values, in float64 on this machine. "
            "Ranges, samples, precision, a cluster and a checkpoint are for sobol and prcc."
        )
    with jax.enable_x64(True), jax.default_device(select_one(device)):
        return _local(scenario, name, parsed, [*notes, *covariate_notes(scenario)])


def _local(scenario: Scenario, name: str, output: Output, notes: list[str]) -> Sensitivity:
    summary = output.summary if isinstance(output, Incidence) else output
    kind = summary.kind if isinstance(summary, Summary) else None
    if kind == "peak_day":
        raise InputError(
            f"{name} is a whole day, so it has no derivative. Use the sobol or prcc method."
        )
    found = derivatives(scenario, output)
    if not np.isfinite(found.value):
        raise NoResultError(
            f"{name} is not a finite number at these values. Run `simulate` to see why."
        )
    names = pd.Index(list(scenario.model.elements), name="parameter")
    columns = {
        "derivative": found.gradient,
        "elasticity": _elasticity(found.gradient, found.parameters, np.float64(found.value)),
        "value": found.parameters,
    }
    curves = None
    if found.curve is not None and found.along is not None:
        elasticity = _elasticity(found.along, found.parameters, found.curve[:, None])
        measures = {"derivative": found.along, "elasticity": elasticity}
        frames = {key: pd.DataFrame(value, columns=names) for key, value in measures.items()}
        curves = pd.concat(frames, axis=1).rename_axis("day")
        if kind == "peak" and found.curve[-1] > np.nanmax(found.curve[:-1]):
            notes.append(f"{name} falls on the last day, so the true peak may be yet to come.")
    if rest := ", ".join(following(scenario.model, scenario.parameters)):
        how = "a formula or what remains" if scenario.model.initial_formulas else "what remains"
        notes.append(
            f"{rest} is {how} of N, and moves with the values that it follows. Its own row adds "
            "people while N stays as it is."
        )
    if not found.value:
        notes.append(f"{name} is 0, so it has no elasticities.")
    if not (finite := np.isfinite(found.gradient)).all():
        notes.append(f"{name} has no finite derivative in {', '.join(names[~finite])}.")
    title = f"Local sensitivity of {name}, which is {readable(found.value)}"
    table = pd.DataFrame(columns, names)
    return Sensitivity(scenario, name, "local", table, found.value, title, tuple(notes), curves)


def _elasticity(derivative: np.ndarray, parameters: np.ndarray, value: Any) -> np.ndarray:
    # Adding zero clears the sign of -0.
    return derivative * parameters / np.where(value == 0, np.nan, value) + 0.0


def _global(
    work: Work, name: str, method: str, vary: Any, samples: Any, seed: int, resources: Resources
) -> Sensitivity:
    scenario, notes = work.scenario, []
    if vary is None:
        vary, how = default_ranges(scenario)
        notes.append(f"No ranges were given, so each parameter varies evenly {how}.")
    marginals = marginals_of(scenario.model, vary)
    fewest = max(_FEWEST_SAMPLES, 3 * len(marginals))
    count = whole_number("samples", _SAMPLES if samples is None else samples, fewest)
    sets = len(marginals) + 2 if method == "sobol" else 1
    require_memory(8 * count * sets * (len(marginals) + 8), f"{count:,} samples", "Draw fewer.")
    columns = (designs.saltelli if method == "sobol" else designs.draws)(marginals, count, seed)
    runs, failures = run_checked(work, columns, resources)

    outputs = runs.outputs.reshape(sets, count)
    kept = np.isfinite(outputs).all(axis=0)
    if not kept.all():
        lost = f"{count - kept.sum():,} of the {count:,} samples give no value of {name}"
        if 1 - kept.mean() > _MOST_LOST[method]:
            raise NoResultError(
                f"{lost}, too many to leave out. Narrow the ranges. " + " ".join(failures)
            )
        notes.append(f"{lost}, and are left out.")
    outputs = outputs[:, kept]
    mean = float(outputs[:2].mean())
    if np.ptp(outputs) <= 64 * np.finfo(work.precision).eps * abs(mean):
        raise NoResultError(
            f"{name} is {readable(mean)} in every run, so there is nothing to explain. Vary "
            "parameters that it depends on."
        )
    if method == "sobol":
        estimates = dict(zip(("first", "total"), indices.sobol(outputs, seed), strict=True))
    else:
        inputs = np.array(list(columns.values()))[:, kept]
        estimates = {"prcc": indices.prcc(inputs, outputs[0], seed)}

    table = pd.DataFrame(index=pd.Index(list(marginals), name="parameter"))
    table = table.assign(**{key: estimate.value for key, estimate in estimates.items()})
    for key, estimate in estimates.items():
        table[f"{key}_lower"], table[f"{key}_upper"] = estimate.lower, estimate.upper
    table["range"] = [marginal.text for marginal in marginals.values()]
    notes += [*failures, *_cautions(name, outputs, estimates)]
    what = "Sobol indices" if method == "sobol" else "Partial rank correlations"
    title = f"{what} of {name}, from {count * sets:,} runs"
    return Sensitivity(scenario, name, method, table, mean, title, tuple(notes))


def _cautions(
    name: str, outputs: np.ndarray, estimates: Mapping[str, indices.Indices]
) -> Iterator[str]:
    if np.ptp(outputs) < _RUN_ERROR * abs(outputs.mean()):
        yield (
            f"{name} varies by under {_RUN_ERROR:.1%} of itself, so these indices may describe "
            "the solver's error. Vary more widely, or choose an output that moves."
        )
    if max((each.upper - each.lower).max() for each in estimates.values()) > _WIDE_INTERVAL:
        yield "Some intervals are wide. Four times the samples would halve them."
