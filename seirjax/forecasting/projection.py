"""Solving a fitted model on from its last report, while its rates go on drifting."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from seirjax.data.roles import CUMULATIVE
from seirjax.fitting.drift.chain import (
    Point,
    formulas_of,
    on_segment,
    segments,
    solve_from,
    unpacked,
)
from seirjax.fitting.problem import Inputs, Problem, model_values, named
from seirjax.model.arrays import Numeric
from seirjax.model.drift import WEEK
from seirjax.model.dynamics import counted_flows, initial_state
from seirjax.model.model import Model
from seirjax.model.populations import infections
from seirjax.model.reproduction import effective_r_of
from seirjax.observation.observation import Channel, reported
from seirjax.solvers.derivatives import with_jacobian


@dataclass(frozen=True)
class Outlook:
    """The structure of a projection, which decides what is compiled.

    Args:
        problem: The fit's.
        future: Its model, with a segment on each rate that will drift, and any scalings.
        targets: The series to project.
    """

    problem: Problem
    future: Model
    targets: tuple[Channel, ...]


class Habits(NamedTuple):
    """The settings of each drift in the future model."""

    sd: Numeric
    momentum: Numeric
    pull: Numeric


def _present(outlook: Outlook, inputs: Inputs, known: Numeric) -> tuple[Point, Numeric, Numeric]:
    """The point and the model's time at the last report, and the targets' curves up to then."""
    problem, formulas = outlook.problem, [target.formula for target in outlook.targets]
    if segments(problem.model):
        return unpacked(problem, inputs, known), inputs.days[-1], jnp.zeros((len(formulas), 0))
    values, times = model_values(problem, known, inputs)
    first = initial_state(problem.model, values, counted_flows(formulas + formulas_of(problem)))
    states, curves = solve_from(problem.model, formulas, values, first, times, inputs.method)
    last, none = jax.tree.map(lambda curve: curve[-1], states), jnp.zeros(0)
    return Point(known, none, none, last, none), times[-1], curves[:, :-1]


def _ahead(
    outlook: Outlook, inputs: Inputs, habits: Habits, known: Numeric, changes: Numeric
) -> Numeric:
    problem, model = outlook.problem, outlook.future
    point, now, past = _present(outlook, inputs, known)
    values, _ = model_values(replace(problem, model=model), point.w, inputs)
    levels, slopes = (jnp.pad(x, (0, len(habits.sd) - len(x))) for x in point[1:3])
    log_r: Numeric = 0.0
    if segments(problem.model) and infections(model):
        # R is taken before any scaling, which the pull would otherwise undo.
        as_fitted = on_segment(problem.model, values, now, levels, slopes)
        r = effective_r_of(problem.model, now, point.state, as_fitted)
        log_r = jnp.log(jnp.maximum(r, 1e-3))
    formulas = [target.formula for target in outlook.targets]

    def week(carry: tuple, u: Numeric) -> tuple[tuple, Numeric]:
        start, state, level, slope = carry
        slope = habits.momentum * slope + habits.sd * u
        pulled = slope - habits.pull * (log_r + level - levels)
        own, times = on_segment(model, values, start, level, pulled), start + jnp.arange(WEEK + 1.0)
        states, curves = solve_from(model, formulas, own, state, times, inputs.method)
        last = jax.tree.map(lambda curve: curve[-1], states)
        return (times[-1], last, level + pulled, slope), curves

    def one(changes: Numeric) -> Numeric:
        _, weeks = jax.lax.scan(week, (now, point.state, levels, slopes), changes)
        curves = jnp.hstack([past, weeks[0], *weeks[1:, :, 1:]])
        everything, days = named(problem, point.w, inputs), WEEK * len(changes)
        # A whole week cancels the weekdays' factors.
        everything = {n: value for n, value in everything.items() if not n.startswith("weekday.")}
        rows = []
        for target, curve in zip(outlook.targets, curves, strict=True):
            curve = reported(target, curve, everything, None, inputs.days[0] < 0)
            rows.append((jnp.diff(curve) if target.series in CUMULATIVE else curve)[-days:])
        return jnp.stack(rows)

    return jax.vmap(one)(changes)


def project(
    outlook: Outlook, inputs: Inputs, habits: Habits, known: Numeric, changes: Numeric
) -> tuple[Numeric, Numeric, Numeric]:
    """Each target's rise, or level, on each day after the last report.

    Args:
        known: What the fit estimated: the last point of a chain, or else the free parameters.
        changes: Standardized, as an array of draws by weeks by drifts.

    Returns:
        Those of each draw, those with no changes, and the derivatives of the latter in `known`.
    """
    ahead = partial(_ahead, outlook, inputs, habits)
    calm, slopes = with_jacobian(ahead)(known, jnp.zeros_like(changes[:1]))
    return ahead(known, changes), calm[0], slopes[0]
