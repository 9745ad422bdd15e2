"""Local sensitivity: an output's exact derivative in every parameter and initial value."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from seirjax.model.arrays import Array, Values
from seirjax.model.model import Model
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.values import checked, covariates_in, flatten, following, resolve
from seirjax.projection.summaries import (
    Accrued,
    AtStart,
    Incidence,
    OfSolution,
    Output,
    Summary,
    solution_series,
)
from seirjax.runtime.programs import program
from seirjax.solvers.derivatives import with_jacobian
from seirjax.solvers.march import curves
from seirjax.solvers.methods import AdaptiveSteps


class Derivatives(NamedTuple):
    """An output and its derivatives, with the parameters last, ordered as `model.elements`.

    `curve` is the one that the output summarizes, or None, and `along` is its derivatives by day.
    """

    parameters: np.ndarray
    value: float
    gradient: np.ndarray
    curve: np.ndarray | None
    along: np.ndarray | None


def derivatives(scenario: Scenario, output: Output) -> Derivatives:
    """Differentiate through the solve, in forward mode. Call it in 64-bit mode."""
    model = scenario.model
    values = checked(model, scenario.parameters)
    point, covariates = np.array([*flatten(model, values).values()]), covariates_in(model, values)
    summary = output.since if isinstance(output, Accrued) else output
    summary = summary.summary if isinstance(summary, Incidence) else summary
    # One program serves every summary of a curve and of its daily rise.
    shared = output
    if isinstance(summary, Summary) and not isinstance(output, Accrued):
        shared = Summary("final", summary.formula)
    static = (model, following(model, scenario.parameters), scenario.days, shared)
    found = program(value_and_jacobian, static, (point, covariates), hot=True)(point, covariates)
    value, jacobian = map(np.asarray, found)
    if not isinstance(summary, Summary):
        return Derivatives(point, float(value), jacobian, None, None)
    if isinstance(output, Incidence):
        value, jacobian = (np.diff(each, axis=0, prepend=each[:1]) for each in (value, jacobian))
    day = summary.day if summary.kind == "day" else scenario.days
    # A failed solve is NaN to the end, and has no peak.
    if summary.kind == "peak" and not np.isnan(value[-1]):
        day = int(np.nanargmax(value))
    return Derivatives(point, float(value[day]), jacobian[day], value, jacobian)


def value_and_jacobian(
    model: Model,
    remainder: tuple[str, ...],
    days: int,
    output: Output,
    point: Float[Array, " parameters"],
    covariates: Values,
) -> tuple[Float[Array, "*days"], Float[Array, "*days parameters"]]:
    """Evaluate an output, or a summary's whole curve, and its Jacobian at `point`."""

    def moved_by(shift: Float[Array, " parameters"]) -> Float[Array, "*days"]:
        settings = dict(zip(model.elements, point + shift, strict=True))
        free = {name: value for name, value in settings.items() if name not in remainder}
        rest = flatten(model, resolve(model, {**free, **covariates}))
        own = dict(zip(settings, shift, strict=True))
        settings |= {name: rest[name] + own[name] for name in remainder}
        return _evaluate(model, days, output, resolve(model, {**settings, **covariates}))

    return with_jacobian(moved_by)(jnp.zeros_like(point))


def _evaluate(model: Model, days: int, output: Output, values: Values) -> Float[Array, "*days"]:
    if isinstance(output, AtStart):
        return output.of(model, values)
    times, method = jnp.arange(days + 1.0), AdaptiveSteps(rtol=1e-10, stiff=model.stiff)
    if isinstance(output, OfSolution):
        series = solution_series(model)
        found = curves(model, list(series.values()), values, times, method)
        return output.of(model, dict(zip(series, found, strict=True)))
    if isinstance(output, Accrued):
        formulas = [output.before.formula, output.since.formula]
        before, since = curves(model, formulas, values, times, method)
        return before[0] + since
    assert isinstance(output, Summary)
    return curves(model, [output.formula], values, times, method)[0]
