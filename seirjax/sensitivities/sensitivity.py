"""`sensitivity`: which parameters an output depends on, near one point or across ranges."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from seirjax.batch import design as designs
from seirjax.batch.design import Rows, marginals_of, whole_number
from seirjax.batch.distribute import Resources
from seirjax.batch.rows import rows_of
from seirjax.batch.simulate_batch import run_checked
from seirjax.batch.subject import Output, Subject
from seirjax.errors import InputError, NoResultError, unknown
from seirjax.fitting.sampling import has_own_draws
from seirjax.io.readable import readable
from seirjax.model.scenarios.scenario import covariate_notes
from seirjax.model.values import following
from seirjax.projection.summaries import Incidence, Summary
from seirjax.runtime.devices import require_memory, select_one
from seirjax.runtime.threads import one_blas_thread
from seirjax.sensitivities import indices
from seirjax.sensitivities.local import derivatives
from seirjax.sensitivities.ranges import default_ranges
from seirjax.sensitivities.result import Sensitivity

METHODS = ("local", "sobol", "prcc", "shapley")
_SAMPLES, _DRAWS = 4096, 2000
_FEWEST_SAMPLES = 16
# Leaving out more of the samples than this would bias the indices.
_MOST_LOST = {"sobol": 0.01, "prcc": 0.25, "shapley": 0.05}
# An index lies from 0 to 1, so an interval wider than this barely ranks it.
_WIDE_INTERVAL = 0.2
# The relative error to which a batch solves each run.
_RUN_ERROR = 1e-3
# Shapley effects that add up to less than this leave much of the output unaccounted for.
_LEAST_EXPLAINED = 0.9
_TITLES = {
    "sobol": "Sobol indices",
    "prcc": "Partial rank correlations",
    "shapley": "Shapley effects",
}


def sensitivity(
    source: Any,
    output: Any,
    method: str = "local",
    *,
    vary: Mapping[str, Any] | None = None,
    samples: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    parameters: Mapping[str, Any] | None = None,
    scale: Any = None,
    days: int | None = None,
    policy: Any = None,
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
        output: Such as `"peak.Q"`, `"I@30"`, `"R0"` or `"reported.deaths"`, or a JAX function
            that takes what `solve` returns and gives one number.
        method: `local` for exact derivatives and elasticities at the scenario's values. `sobol`
            for shares of the variance, or `prcc` for partial rank correlations, across ranges.
            `shapley` for shares of the variance across a fit's draws, which are correlated.
        vary: Ranges or distributions, as in `simulate_batch`, whose other arguments these are.
            Left out, the rates and interventions vary by a quarter either way.
        samples: 4,096 unless given. `sobol` makes (parameters + 2) runs for each.
        draws: How many of a fit's draws `shapley` runs, 2,000 unless given. `prcc` takes them too.
    """
    if method not in METHODS:
        raise unknown("method", str(method), METHODS)
    subject = Subject(source, parameters, scale=scale, days=days, policy=policy)
    name, parsed = subject.output(output)
    resources = Resources(device, cluster, checkpoint, progress=progress)
    if draws is not None and method in ("local", "sobol"):
        raise InputError(
            f"The {method} method takes no draws of a fit, whose parameters are correlated. Give "
            "--method shapley."
        )
    if method != "local":
        seed = whole_number("seed", seed, 0)
        if draws is not None or (method == "shapley" and subject.fit):
            sample = _of_draws(subject, {name: parsed}, vary, samples, draws, seed)
        else:
            sample = _of_ranges(subject, parsed, method, vary, samples, seed)
        return _global(subject, name, parsed, method, sample, precision, seed, resources)
    notes = []
    if precision != "float64" or any(x is not None for x in (vary, samples, cluster, checkpoint)):
        notes.append(
            "The local method works at the scenario's own values, in float64 on this machine. "
            "Ranges, samples, precision, a cluster and a checkpoint are for the other methods."
        )
    with jax.enable_x64(True), jax.default_device(select_one(device)):
        return _local(subject, name, parsed, [*notes, *covariate_notes(subject.scenario)])


def _local(subject: Subject, name: str, output: Output, notes: list[str]) -> Sensitivity:
    scenario = subject.scenario
    notes += subject.notes({name: output}, ())
    summary = output.summary if isinstance(output, Incidence) else output
    kind = summary.kind if isinstance(summary, Summary) else None
    if kind == "peak_day":
        raise InputError(
            f"{name} is a whole day, so it has no derivative. Use the sobol or prcc method."
        )
    if isinstance(output, str):
        # Imported here, since it needs the fitting code.
        from seirjax.sensitivities.rolled import rolled_derivatives

        parameters, found = rolled_derivatives(subject, output)
    else:
        parameters, found = list(scenario.model.elements), derivatives(scenario, output)
    if not np.isfinite(found.value):
        raise NoResultError(
            f"{name} is not a finite number at these values. Run `simulate` to see why."
        )
    names = pd.Index(parameters, name="parameter")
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
        own = "" if isinstance(output, str) else " Its own row adds people while N stays as it is."
        notes.append(f"{rest} is {how} of N, and moves with the values that it follows.{own}")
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


class _Sample(NamedTuple):
    """The runs of a global method, with each parameter's columns and its range in words."""

    rows: Rows
    inputs: dict[str, np.ndarray]
    ranges: list[str]
    sets: int = 1


def _of_ranges(
    subject: Subject, output: Output, method: str, vary: Any, samples: Any, seed: int
) -> _Sample:
    notes = []
    if vary is None:
        vary, how = default_ranges(subject.scenario)
        if subject.fit and isinstance(output, str):
            known = {*subject.ensemble.model.elements, *(n for own in subject.knots for n in own)}
            vary = {name: ends for name, ends in vary.items() if name in known}
        notes.append(f"No ranges were given, so each parameter varies evenly {how}.")
    marginals = marginals_of(subject.about, vary)
    fewest = max(_FEWEST_SAMPLES, 3 * len(marginals))
    count = whole_number("samples", _SAMPLES if samples is None else samples, fewest)
    sets = len(marginals) + 2 if method == "sobol" else 1
    require_memory(8 * count * sets * (len(marginals) + 8), f"{count:,} samples", "Draw fewer.")
    columns = (designs.saltelli if method == "sobol" else designs.draws)(marginals, count, seed)
    rows = Rows(designs.Design(columns, notes=tuple(notes)), columns, (*columns,))
    inputs = {name: column[None, :count] for name, column in columns.items()}
    return _Sample(rows, inputs, [each.text for each in marginals.values()], sets)


def _of_draws(
    subject: Subject, output: Mapping[str, Output], vary: Any, samples: Any, draws: Any, seed: int
) -> _Sample:
    if draws is None:
        draws, samples = _DRAWS if samples is None else samples, None
    count = whole_number("draws", draws, _FEWEST_SAMPLES)
    if subject.fit and has_own_draws(subject.fit):
        # Repeats would pass for further evidence.
        count = min(count, len(subject.fit.draws))
    rows = rows_of(subject, output, None, None, vary, samples, count, seed)
    inputs = {name: x[None] for name, x in rows.design.columns.items() if np.ptp(x)}
    ranges = [
        "95% from {} to {}".format(*map(readable, np.quantile(x, [0.025, 0.975])))
        for x in inputs.values()
    ]
    for own in subject.knots:
        if drawn := [rows.columns[name] for name in own if name in rows.design.labels]:
            inputs[own[0].rpartition(".")[0]] = np.array(drawn)
            ranges.append(f"its {len(drawn)} factors")
    return _Sample(rows, inputs, ranges)


def _global(
    subject: Subject,
    name: str,
    output: Output,
    method: str,
    sample: _Sample,
    precision: str,
    seed: int,
    resources: Resources,
) -> Sensitivity:
    rows, inputs, ranges, sets = sample
    count, sizes = len(rows.design) // sets, [len(each) for each in inputs.values()]
    if method == "prcc" and max(sizes) > 1:
        raise InputError("A drift has no one rank to correlate. Give --method shapley.")
    if method == "shapley":
        # Imported here, since SciPy's statistics are slow to load.
        from seirjax.sensitivities.shapley import fewest_draws, shapley

        if count < fewest_draws(sizes):
            raise InputError(
                f"Shapley effects of these parameters need {fewest_draws(sizes):,} runs or more, "
                f"not {count:,}. Take more draws, or if the fit holds its own, fit with more."
            )
    job = replace(subject.job(rows.columns, [output], rows.factual), precision=precision)
    runs, failures = run_checked(job, rows.columns, resources)
    notes = [*rows.design.notes, *subject.notes({name: output}, rows.given)]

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
    if np.ptp(outputs) <= 64 * np.finfo(precision).eps * abs(mean):
        raise NoResultError(
            f"{name} is {readable(mean)} in every run, so there is nothing to explain. Vary "
            "parameters that it depends on."
        )
    if method == "sobol":
        estimates = dict(zip(("first", "total"), indices.sobol(outputs, seed), strict=True))
    elif method == "prcc":
        estimates = {"prcc": indices.prcc(np.vstack([*inputs.values()])[:, kept], outputs[0], seed)}
    else:
        with one_blas_thread():
            found = shapley([each[:, kept] for each in inputs.values()], outputs[0], seed)
        estimates = dict(zip(("shapley", "first"), found, strict=True))
        if (explained := found[0].value.sum()) < _LEAST_EXPLAINED:
            chance = "the outbreak's own chance, or " if rows.factual else ""
            notes.append(
                f"These effects explain {max(explained, 0):.0%} of the variance of {name}. The "
                f"rest is {chance}too uneven a dependence on the parameters to share out."
            )

    table = pd.DataFrame(index=pd.Index(list(inputs), name="parameter"))
    table = table.assign(**{key: estimate.value for key, estimate in estimates.items()})
    for key, estimate in estimates.items():
        table[f"{key}_lower"], table[f"{key}_upper"] = estimate.lower, estimate.upper
    table["range"] = ranges
    notes += [*failures, *_cautions(name, outputs, estimates)]
    title = f"{_TITLES[method]} of {name}, from {count * sets:,} runs"
    return Sensitivity(
        subject.scenario, name, method, table, mean, title, tuple(notes), warnings=rows.warnings
    )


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
