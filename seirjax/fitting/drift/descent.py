"""The objective of a chain, and the optax loop that takes it to a minimum."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from seirjax.fitting.drift.chain import Links, first_point, passage
from seirjax.fitting.drift.riccati import (
    Costs,
    Direction,
    Path,
    Rule,
    along_the_rule,
    backward,
    forward,
    no_rule,
)
from seirjax.fitting.problem import Problem, prior_local
from seirjax.model.arrays import Numeric, namespace
from seirjax.observation.noise import LIKELIHOODS
from seirjax.runtime.kernel import one_kernel
from seirjax.solvers.derivatives import with_jacobian

# Keeps a constant within reach of its linearization, and one that nothing tells where it is.
_LONGEST_STEP = 1.0
_RIDGE = 1e-3


class Noise(NamedTuple):
    """Each channel's spread, and the degrees of freedom of the reports' and the changes' tails."""

    spreads: Numeric
    report_tails: Numeric
    change_tails: Numeric


class Descent(NamedTuple):
    path: Path
    rule: Rule
    costs: Costs
    # Of the constants, with the changes integrated out, and the first point's slopes in them.
    precision: Numeric
    opening: Numeric
    value: Numeric
    # Minus the log-likelihood of a perfect fit, and each report's deviance from that.
    saturated: Numeric
    deviances: Numeric
    # What another step could gain.
    promised: Numeric
    iterations: Numeric


def tamed(square: Numeric, freedom: Numeric) -> tuple[Numeric, Numeric]:
    """Student's cost for a squared residual, and the weight that this leaves the residual."""
    cost = (freedom + 1) / 2 * namespace(square).log1p(square / freedom)
    return cost, (freedom + 1) / (freedom + square)


def _by_channel(problem: Problem, name: str, noise: Noise, *columns: Numeric) -> Numeric:
    parts = [
        getattr(LIKELIHOODS[channel.likelihood], name)(*(x[:, i] for x in columns), spread)
        for i, (channel, spread) in enumerate(zip(problem.channels, noise.spreads, strict=True))
    ]
    return jnp.stack(parts, axis=1)


def objective(
    problem: Problem, links: Links, noise: Noise, path: Path
) -> tuple[Numeric, Costs, Numeric, Numeric]:
    """Its value, its slopes and bends, the saturated loss, and the reports' deviances."""
    observed, used = links.reports.observed, links.reports.used
    means = jnp.where(used, path.means, 1.0)
    loss = partial(_by_channel, problem, "loss", noise, observed)
    losses, slopes = jax.jvp(loss, (means,), (jnp.ones_like(means),))
    least = jnp.where(used, loss(jnp.maximum(observed, 1e-12)), 0.0)
    deviances = jnp.where(used, jnp.maximum(2 * (losses - least), 0.0), 0.0)
    of_reports, weights = tamed(deviances, noise.report_tails)
    of_changes, bends = tamed(path.changes**2, noise.change_tails)
    # Far below a report, Fisher's information alone would ask for a step many times too long.
    information = 1 / _by_channel(problem, "variance", noise, means)
    information = jnp.maximum(information, slopes**2 / jnp.maximum(deviances, 1.0))
    weights = jnp.where(used, weights, 0.0)
    value = of_reports.sum() + of_changes.sum() + prior_local(problem, links.inputs, path.w).value
    costs = Costs(weights * slopes, weights * information, bends * path.changes, bends)
    return value, costs, least.sum(), deviances


def _along(problem: Problem, sweep: Callable[..., Any], links: Links, *arguments: Any) -> Any:
    def run(links: Links, *arguments: Any) -> Any:
        return sweep(lambda *at: passage(problem, links, *at)[:2], links.count, *arguments)

    return (one_kernel(run) if problem.on_cpu else run)(links, *arguments)


def solved(problem: Problem, links: Links, path: Path, rule: Rule, length: Numeric) -> Path:
    """The path from `path.w`. With no rule, its changes stay as they are."""
    first = first_point(problem, links.inputs, path.w)
    return _along(problem, forward, links, path, rule, first, length)


def descend_chain(
    problem: Problem,
    links: Links,
    noise: Noise,
    path: Path,
    gains: Numeric,
    most_steps: Numeric,
    tolerance: Numeric,
) -> Descent:
    """Minimize from `path`, which is first solved again under a rule's `gains`."""
    inputs, optimizer = links.inputs, along_the_rule()

    def follow(path: Path, direction: Direction, length: Numeric) -> tuple[Path, Numeric]:
        w = jnp.clip(path.w + length * direction.step, inputs.low, inputs.high)
        path = solved(problem, links, path._replace(w=w), direction.rule, length)
        return path, objective(problem, links, noise, path)[0]

    def step(carry: tuple[Descent, Direction, Any]) -> tuple[Descent, Direction, Any]:
        last, direction, state = carry
        updates, state = optimizer.update(direction, state, last.path, follow=follow)
        path: Any = optax.apply_updates(last.path, updates)
        _, costs, saturated, deviances = objective(problem, links, noise, path)
        rule, ahead = _along(problem, backward, links, path, costs)
        _, opening = with_jacobian(partial(first_point, problem, inputs))(path.w)
        prior = prior_local(problem, inputs, path.w)
        slope = ahead.gradient @ opening + prior.gradient
        precision = opening.T @ ahead.curvature @ opening + prior.curvature
        held = jnp.where(slope > 0, path.w <= inputs.low + 1e-9, path.w >= inputs.high - 1e-9)
        slope = jnp.where(held, 0.0, slope)
        matrix = jnp.where(held[:, None] | held[None, :], 0.0, precision)
        move = -jnp.linalg.solve(matrix + _RIDGE * jnp.eye(slope.size), slope)
        move *= jnp.minimum(1, _LONGEST_STEP / jnp.abs(move).max(initial=1e-300))
        promised = -ahead.value - move @ (slope + matrix @ move / 2)
        found = precision, opening, state.value, saturated, deviances, promised
        here = Descent(path, rule, costs, *found, last.iterations + 1)
        return here, Direction(rule, move, promised), state

    def unfinished(carry: tuple[Descent, Direction, Any]) -> Numeric:
        last, _, state = carry
        return (last.iterations < most_steps) & (last.promised > tolerance) & (state.length > 0)

    # The first step goes nowhere. It only solves the path, so that the solve is compiled once.
    zero, free = jnp.zeros((), path.w.dtype), path.w.size
    costs = Costs(*[jnp.zeros_like(path.means)] * 2, *[jnp.zeros_like(path.changes)] * 2)
    matrices = jnp.zeros((free, free)), jnp.zeros((path.points.shape[1], free))
    rule = no_rule(path)._replace(gains=gains)
    nothing = Descent(path, rule, costs, *matrices, zero, zero, costs[0], zero + jnp.inf, -1)
    still = Direction(rule, jnp.zeros_like(path.w), zero)
    return jax.lax.while_loop(unfinished, step, (nothing, still, optimizer.init(path)))[0]
