"""What one set of parameters implies: its curves, its expected reports and their derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from seirjax.fitting.problem import Inputs, Problem, losses, model_values, named, predict
from seirjax.fitting.setup import Task
from seirjax.model.arrays import Numeric, Values
from seirjax.model.dynamics import State, counted_flows
from seirjax.model.formula import Formula
from seirjax.model.linearization import disease_free
from seirjax.model.model import Model
from seirjax.model.populations import infections
from seirjax.model.reproduction import effective_r_of, growth_rate_of
from seirjax.observation.observation import reported
from seirjax.runtime.programs import prepare_program, program
from seirjax.solvers.derivatives import with_jacobian
from seirjax.solvers.march import march, read_along
from seirjax.solvers.methods import AdaptiveSteps

# Far below anything that a fit can tell, and well above the error of the adaptive solve.
_TIGHT = 1e-9


class Outcome(NamedTuple):
    """Arrays over the days of the grid, with a row for each channel or each of `curve_names`."""

    means: Numeric
    log_spreads: Numeric
    # Each channel's curve as the data would show it, before any differences are taken.
    reported: Numeric
    curves: Numeric
    # R0 and then R on each day, and the first growth rate. Empty for a model that has neither.
    reproduction: Numeric
    growth_rate: Numeric
    loss: Numeric


def curve_names(model: Model) -> list[str]:
    return list(dict.fromkeys([*model.compartments, *model.columns, *model.outputs]))


def _outcome(problem: Problem, with_r: bool, w: Numeric, inputs: Inputs) -> Outcome:
    model, count = problem.model, len(problem.channels)
    formulas = [channel.formula for channel in problem.channels]
    formulas += [model.outputs.get(name) or Formula(name) for name in curve_names(model)]
    values, times = model_values(problem, w, inputs)
    states = march(model, values, times, inputs.method, counted_flows(formulas))
    curves = jnp.stack(read_along(model, formulas, times, states, values))
    means, log_spreads = predict(problem, inputs, curves[:count], w)
    everything = named(problem, w, inputs)
    shown = [
        reported(channel, curve, everything, inputs.weekdays, inputs.days[0] < 0)
        for channel, curve in zip(problem.channels, curves, strict=False)
    ]
    loss = losses(problem, inputs.reports, means, log_spreads).sum()
    spread = times[:0], times[:0]
    if with_r and infections(model):
        spread = _spread_of_infection(model, values, times, states)
    return Outcome(means, log_spreads, jnp.stack(shown), curves[count:], *spread, loss)


def _spread_of_infection(
    model: Model, values: Values, times: Numeric, states: State
) -> tuple[Numeric, Numeric]:
    # R0 is R at the disease-free state, so one vectorized call gives both.
    free = disease_free(model, values)
    states = {
        slot: jnp.concatenate([jnp.asarray(free.get(slot, curve[0]))[None], curve])
        for slot, curve in states.items()
    }
    at = partial(effective_r_of, model, values=values)
    return jax.vmap(at)(jnp.hstack([0.0, times]), states), growth_rate_of(model, values)[None]


def _linearized(problem: Problem, w: Numeric, inputs: Inputs) -> tuple[Outcome, Outcome]:
    return with_jacobian(partial(_outcome, problem, True))(w, inputs)


def linearized(task: Task, w: np.ndarray) -> tuple[Outcome, Outcome]:
    """The outcome by the fit's own steps, and its derivatives in `w` along a last axis."""
    return _run(_linearized, (task.problem,), w, task.inputs)


def stepped(task: Task, w: np.ndarray) -> Outcome:
    """The outcome by the fit's own steps."""
    return _run(_outcome, (task.problem, True), w, task.inputs)


def step_error(by_steps: Outcome, tight: Outcome) -> float:
    """The worst error of the expected reports, as a share of each series' peak."""
    peaks = np.maximum(tight.means.max(axis=1, keepdims=True), 1.0)
    error = np.max(np.abs(by_steps.means - tight.means) / peaks)
    return float(error) if np.isfinite(error) else np.inf


def tight_method(model: Model) -> AdaptiveSteps:
    return AdaptiveSteps(rtol=_TIGHT, stiff=model.stiff)


def exact(task: Task, w: np.ndarray) -> Outcome:
    """The outcome by a tight adaptive solve, without the reproduction numbers."""
    inputs = task.inputs._replace(method=tight_method(task.problem.model))
    return _run(_outcome, (task.problem, False), w, inputs)


def compile_ahead(task: Task, w: np.ndarray) -> None:
    """Start on the programs that check a winner, while the fit loop is compiled on another core."""
    tight = task.inputs._replace(method=tight_method(task.problem.model))
    prepare_program(_linearized, (task.problem,), (w, task.inputs))
    prepare_program(_outcome, (task.problem, False), (w, tight))


def _run(function: Callable[..., Any], static: tuple[Any, ...], *arguments: Any) -> Any:
    return jax.device_get(program(function, static, arguments, hot=False)(*arguments))
