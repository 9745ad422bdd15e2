"""The outputs of one chunk of runs, on one device. This is what a thread or a worker does."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from seirjax.batch.kernel import Kernel, row_values
from seirjax.batch.refinement import Columns, for_each_row, solve_batch
from seirjax.model.analysis.reproduction import r0_of
from seirjax.model.arrays import Array, Scalar, Value, Values
from seirjax.model.dynamics import breaks, parameters_at
from seirjax.model.formulas.formula import Formula
from seirjax.model.model import Model
from seirjax.model.parameter import KINDS, Parameter
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.values import checked, margins, resolve
from seirjax.model.varying.covariates import padded
from seirjax.projection.summaries import (
    Accrued,
    AtStart,
    Incidence,
    OfSolution,
    Output,
    Summary,
    solution_series,
)
from seirjax.runtime.devices import batch_sizes

R0 = "R0"
# The last two of `problems` are found by solving, and the others before it.
SOLVER_PROBLEMS = 2
# A constraint that holds exactly may be missed by this much in float64.
_ROUNDING = 1e-12
# Rows in one call of a small program: of parameters, and of whole curves.
_WIDTH = 1024
_CURVES_WIDTH = 64
_OUT_OF_RANGE = "On some day, a schedule takes a parameter where the model does not allow it."
_UNREACHED = "No transmission rate was found that gives this R0. Vary the rate itself."
_NEGATIVE = "A compartment falls below zero: a flow takes people out of it when it is empty."
_UNSOLVED = "The solution is not finite, or no solver could follow it."


@dataclass(frozen=True)
class Work:
    """What a batch computes for each row: its `outputs`, and the `curves` kept day by day."""

    scenario: Scenario
    outputs: tuple[Output, ...]
    curves: tuple[Formula, ...] = ()
    precision: str = "float64"

    @cached_property
    def kernel(self) -> Kernel:
        model, curves = self.scenario.model, list(self.curves)
        if any(isinstance(output, OfSolution) for output in self.outputs):
            curves += solution_series(model).values()
        summaries = [output for output in self.outputs if isinstance(output, Summary)]
        for output in self.outputs:
            if isinstance(output, Accrued):
                summaries += [output.before, output.since]
            elif isinstance(output, Incidence):
                curves.append(output.summary.formula)
        # A peak's day is checked by the peak.
        summaries += [summary.tallied_as for summary in summaries]
        distinct = tuple(dict.fromkeys(summaries)), tuple(dict.fromkeys(curves))
        return Kernel(model, self.scenario.days, *distinct)


class RunResults(NamedTuple):
    """The results of many runs, which lie along the last axis.

    `problem` is -1, or for a run that is NaN an index into `problems`.
    """

    outputs: np.ndarray
    curves: np.ndarray
    problem: np.ndarray
    steps: np.ndarray

    @classmethod
    def blank(cls, work: Work, runs: int) -> "RunResults":
        """Allocate results whose outputs and curves are not yet set."""
        return cls(
            np.empty((len(work.outputs), runs)),
            np.empty((len(work.curves), work.scenario.days + 1, runs)),
            np.full(runs, -1, np.int32),
            np.zeros(runs, np.int32),
        )


def sets_r0(model: Model, name: str) -> bool:
    return name == R0 and R0 not in model.all_parameters


def parameter_of(model: Model, name: str) -> Parameter:
    return Parameter(R0, 0.0, "factor") if sets_r0(model, name) else model.parameter(name)


def problems(scenario: Scenario, names: list[str]) -> list[str]:
    """List the reasons why a run may have no result."""
    model = scenario.model
    kinds = [parameter_of(model, name).kind for name in names]
    limits = [
        f"{name} is missing or out of range: it is {KINDS[kind].requirement}."
        for name, kind in zip(names, kinds, strict=True)
    ]
    jointly = _requirements(model, checked(model, scenario.parameters))
    return [*limits, *jointly, _OUT_OF_RANGE, _UNREACHED, _NEGATIVE, _UNSOLVED]


def run_chunk(work: Work, columns: Columns, device: jax.Device) -> RunResults:
    # JAX's settings belong to a thread.
    with jax.enable_x64(True), jax.default_device(device):
        return _run(work, columns, device)


def shared_settings(scenario: Scenario, names: Mapping[str, object]) -> dict[str, np.ndarray]:
    """The scenario's values that no column replaces. A column for a vector replaces its parts."""
    return {
        name: np.asarray(value, float)
        for name, value in padded(scenario.model.covariates, scenario.parameters).items()
        if name not in names and scenario.model.parameter(name).name not in names
    }


def _run(work: Work, given: Columns, device: jax.Device) -> RunResults:
    model, kernel = work.scenario.model, work.kernel
    settings = shared_settings(work.scenario, given)
    columns, faults = screen_runs(work.scenario, settings, given, device)
    runs = RunResults.blank(work, faults.shape[1])
    faulty = faults.any(axis=0)
    runs.problem[faulty] = faults[:, faulty].argmax(axis=0)
    if faulty.all():
        return _nan_where_failed(runs)
    rows = np.flatnonzero(~faulty) if faulty.any() else slice(None)
    columns = {name: column[rows] for name, column in columns.items()}

    found: dict[Output, np.ndarray] = {}
    if kernel.formulas:
        solved = solve_batch(kernel, settings, columns, work.precision, device)
        found = dict(zip(kernel.summaries, solved.summaries, strict=True))
        curves = dict(zip(kernel.curves, solved.curves, strict=True))
        runs.problem[rows] = np.select(
            [~solved.ok, solved.negative], [len(faults) + 1, len(faults)], -1
        )
        runs.steps[rows] = solved.steps
        for index, formula in enumerate(work.curves):
            runs.curves[index][:, rows] = curves[formula]
    for index, output in enumerate(work.outputs):
        if isinstance(output, AtStart):
            found[output] = for_each_row(_at_start, (output, model), settings, columns, _WIDTH)
        elif isinstance(output, Accrued):
            found[output] = found[output.before] + found[output.since]
        elif isinstance(output, Incidence):
            totals = {"total": curves[output.summary.formula].T}
            # One program serves every curve, since it is given the curve and not its formula.
            static = (output.summary.kind, output.summary.day)
            found[output] = for_each_row(_of_incidence, static, None, totals, _CURVES_WIDTH)
        elif isinstance(output, OfSolution):
            named = {name: curves[formula].T for name, formula in solution_series(model).items()}
            found[output] = for_each_row(_of_solution, (output, model), None, named, _CURVES_WIDTH)
        runs.outputs[index, rows] = found[output]
    return _nan_where_failed(runs)


def _nan_where_failed(runs: RunResults) -> RunResults:
    failed = np.flatnonzero(runs.problem >= 0)
    runs.outputs[:, failed] = runs.curves[..., failed] = np.nan
    return runs


def screen_runs(
    scenario: Scenario, settings: Values, given: Columns, device: jax.Device
) -> tuple[Columns, np.ndarray]:
    """Turn a column of R0 into rates, and flag the rows with each fault in `problems`."""
    model, faults = scenario.model, []
    for name, column in given.items():
        low, high = KINDS[parameter_of(model, name).kind].limits
        faults.append(~(np.isfinite(column) & (low <= column) & (column <= high)))
    columns = {name: column for name, column in given.items() if not sets_r0(model, name)}
    unreached = np.zeros(len(faults[0]), bool)
    if len(columns) < len(given):
        factor = for_each_row(_factor_for_r0, (model,), settings, given, _WIDTH)
        unreached, base = np.isnan(factor), resolve(model, settings)
        for name in model.transmission:
            rates = zip(model.parameter(name).elements, np.ravel(base[name]), strict=True)
            columns |= {part: factor * columns.get(part, rate) for part, rate in rates}
    width = math.prod(
        batch_sizes(device, len(unreached), 8 * (len(model.elements) + scenario.days))
    )
    faults += list(
        for_each_row(_unmet_requirements, (model, scenario.days), settings, columns, width).T
    )
    # Rates that were not found are NaN, which is no fault of the other values.
    for fault in faults[len(given) :]:
        fault &= ~unreached
    return columns, np.array([*faults, unreached])


def _requirements(model: Model, values: Values) -> dict[str, Value]:
    """Map each joint constraint's message to its margin, which must be over 0."""
    first = values[f"initial.{model.compartments[0]}"]
    return {
        "N, the population, must be over 0.": values["N"],
        "The initial values add up to more than N.": first + _ROUNDING * values["N"],
        **{message: margin + _ROUNDING for message, margin in margins(model, values).items()},
    }


def _unmet_requirements(
    model: Model, days: int, settings: Values, columns: Values
) -> Bool[Array, "runs requirements"]:
    def one(row: Values) -> Bool[Array, " requirements"]:
        values = jax.tree.map(jnp.asarray, resolve(model, {**settings, **row}))
        unmet = [~jnp.all(margin > 0) for margin in _requirements(model, values).values()]
        return jnp.array([*unmet, _schedule_out_of_range(model, days, values)])

    return jax.vmap(one)(columns)


def _schedule_out_of_range(model: Model, days: int, values: Values) -> Bool[Array, ""]:
    """Whether a schedule takes a share past 1, or breaks a constraint, on a day or at a switch."""
    shares = [
        each.target for each in model.variations if model.parameter(each.target).kind == "share"
    ]
    if not (shares or (model.variations and model.constraints)):
        return False

    def at(t: Scalar) -> Bool[Array, " margins"]:
        now = parameters_at(model, t, values)
        found = [*margins(model, {**values, **now}).values(), *(1 - now[name] for name in shares)]
        return jnp.array([jnp.any(margin < -_ROUNDING) for margin in found])

    times = jnp.hstack([jnp.arange(days + 1.0), *breaks(model, values)]).clip(0, days)
    return jax.vmap(at)(times).any()


def _factor_for_r0(model: Model, settings: Values, columns: Values) -> Float[Array, " runs"]:
    """Solve for the factor on transmission that gives each R0, or NaN if R0 is not linear in it."""

    def one(row: Values) -> Scalar:
        values = row_values(model, settings, {name: row[name] for name in row if name != R0})

        def r0_at(factor: Scalar) -> Scalar:
            scaled = {name: factor * values[name] for name in model.transmission}
            return r0_of(model, values | scaled)

        without, as_set = jax.vmap(r0_at)(jnp.arange(2.0))
        factor = (row[R0] - without) / (as_set - without)
        reached = (factor >= 0) & (abs(r0_at(factor) - row[R0]) <= 1e-8 * (1 + row[R0]))
        return jnp.where(reached, factor, jnp.nan)

    return jax.vmap(one)(columns)


def _at_start(
    output: AtStart, model: Model, settings: Values, columns: Values
) -> Float[Array, " runs"]:
    return jax.vmap(lambda row: output.of(model, row_values(model, settings, row)))(columns)


def _of_solution(
    output: OfSolution, model: Model, _: None, curves: Values
) -> Float[Array, " runs"]:
    return jax.vmap(lambda one: output.of(model, one))(curves)


def _of_incidence(kind: str, day: int, _: None, curves: Values) -> Float[Array, " runs"]:
    summary = Summary(kind, Formula("0"), day)
    return jax.vmap(lambda total: summary.of(Incidence.daily(total)))(curves["total"]) * 1.0
