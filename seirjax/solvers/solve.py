"""`solve`: a model's trajectory as a pure function of its parameters."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from seirjax.errors import InputError, unknown
from seirjax.model.analysis.reproduction import effective_r_of
from seirjax.model.arrays import Array, Curve, Times, Values, namespace
from seirjax.model.dynamics import State, compartments, counted_flows
from seirjax.model.model import Model
from seirjax.model.values import checked, resolve
from seirjax.model.varying.covariates import padded
from seirjax.runtime.precision import call_in_precision, is_traced
from seirjax.solvers.derivatives import through_jacobian
from seirjax.solvers.march import march, read_along
from seirjax.solvers.methods import AdaptiveSteps, FixedSteps, Method

Reader: TypeAlias = Callable[[Model, Times, State, Values], Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Solution:
    """Curves by name: `solution["I"]`, `solution["I_high"]`, `solution["cases"]`. A pytree.

    In `series`, a stratified compartment has a last axis over the strata.
    """

    times: Times
    series: dict[str, Float[Array, "times ..."]]
    model: Model = field(metadata={"static": True})

    def __getitem__(self, name: str) -> Curve:
        model = self.model
        if model.strata and name in model.compartments:
            return self.series[name].sum(axis=-1)
        if model.strata and name in model.columns:
            compartment, stratum = divmod(model.columns.index(name), len(model.strata.names))
            return self.series[model.compartments[compartment]][..., stratum]
        if name not in self.series:
            raise unknown("series", name, dict.fromkeys([*model.columns, *self.series]))
        return self.series[name]

    @property
    def ok(self) -> Bool[Array, "*runs"]:
        """Whether the solve succeeded. One that failed is NaN from where it did."""
        xp, runs = namespace(self.times), self.times.shape[:-1]
        curves = [curve.reshape(*runs, -1) for curve in self.series.values()]
        return xp.isfinite(xp.concatenate(curves, axis=-1)).all(axis=-1)


def solve(
    model: Model,
    parameters: Values | None = None,
    days: int | Times = 100,
    *,
    method: Method | None = None,
    precision: str = "float64",
) -> Solution:
    """Solve a model. This works under `jit`, `grad`, `jacfwd` and `vmap`.

        peak = lambda beta: solve(sir(), {"beta": beta, "initial.I": 10.0}, days=200)["I"].max()
        jax.grad(peak)(0.3)

    Your own transformations need JAX's 64-bit mode on, or `precision="float32"`.

    Args:
        parameters: Values that replace the model's defaults, initial values included. A covariate
            takes an array with a value for each day from day 0, or one number.
        days: A whole number of days, for daily output from day 0, or increasing output times, at
            the first of which the initial values hold.
        method: `AdaptiveSteps` (the default) or `FixedSteps`.
        precision: `float64` or `float32`.
    """
    return solve_and_read(solution_of, model, parameters, days, method, precision)


def solve_and_read(
    reader: Reader,
    model: Model,
    parameters: Values | None,
    days: int | Times,
    method: Method | None,
    precision: str,
) -> Any:
    """Solve as `solve` does, and return `reader(model, times, states, values)`."""
    if not isinstance(model, Model):
        raise InputError(
            f"This takes a model, such as seirjax.models.sir(), not {model!r}. A function or an "
            "ODETerm needs names: give it as Model(name, compartments, vector_field=...)."
        )
    parameters = dict(parameters or {})
    times = output_times(days)
    if not is_traced(parameters):
        checked(model, parameters)
    if model.measures and not is_traced(times) and np.diff(times).max() > 1 + 1e-9:
        raise InputError("A measure at thresholds needs output times at most a day apart.")
    parameters = padded(model.covariates, parameters)
    method = method or AdaptiveSteps(stiff=model.stiff)
    steps = method.steps if isinstance(method, FixedSteps) else None
    if steps is not None and not (isinstance(steps, int) and steps >= 1):
        raise InputError(f"FixedSteps takes a whole number of steps, 1 or more, not {steps!r}.")
    return call_in_precision(partial(_solve, reader, model, method), (parameters, times), precision)


def output_times(days: int | Times) -> Times:
    if isinstance(days, int | np.integer):
        days = np.arange(days + 1.0)
    times = days if is_traced(days) else np.asarray(days, float)
    if times.ndim != 1 or times.size < 2 or not (is_traced(times) or (np.diff(times) > 0).all()):
        raise InputError(
            "days must be a whole number, 1 or more, or two or more increasing times. Under jit, "
            "a number of days must be static."
        )
    return times


def solution_of(model: Model, times: Times, states: State, values: Values) -> Solution:
    derived = read_along(model, list(model.outputs.values()), times, states, values)
    series = compartments(model, states) | dict(zip(model.outputs, derived, strict=True))
    return Solution(times, series, model)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _solve(reader: Reader, model: Model, method: Method, inputs: tuple[Values, Times]) -> Any:
    def run(inputs: tuple[Values, Times]) -> Any:
        parameters, times = inputs
        values = jax.tree.map(jnp.asarray, resolve(model, parameters, times.dtype))
        states = march(model, values, times, method, counted_flows(model.outputs.values()))
        return reader(model, times, states, values)

    return run(inputs) if isinstance(method, FixedSteps) else through_jacobian(run, inputs)


def effective_r(
    model: Model,
    parameters: Values | None = None,
    days: int | Times = 100,
    *,
    method: Method | None = None,
    precision: str = "float64",
) -> Curve:
    """Give R on each day: how many one case would infect if that day's people and rates lasted."""
    return solve_and_read(_effective_r_curve, model, parameters, days, method, precision)


def _effective_r_curve(model: Model, times: Times, states: State, values: Values) -> Curve:
    return jax.vmap(lambda t, state: effective_r_of(model, t, state, values))(times, states)
