"""A fit as mathematics: the objective, its gradient and its curvature.

`Problem` is the structure, which decides what is compiled. `Inputs` holds every number, so that
another country, other bounds or a finer step reuse the program. Free parameters are a vector `w`
on their working scale: the logarithm of a positive one, and the value itself of any other.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from seirjax.model.arrays import Numeric, Values
from seirjax.model.distributions import log_density
from seirjax.model.model import Model
from seirjax.model.values import margins, resolve
from seirjax.observation.noise import LIKELIHOODS
from seirjax.observation.observation import Channel, Reports, expected, reported
from seirjax.runtime.kernel import one_kernel
from seirjax.solvers.derivatives import with_jacobian
from seirjax.solvers.march import curves
from seirjax.solvers.methods import Method

# The days from the model's day 0 to the first report.
LEAD = "lead"
# A broken constraint costs a steep quadratic, which starts just inside its limit.
_STEEPNESS = 3e5
_CLEARANCE = 1e-5


class Free(NamedTuple):
    name: str
    log: bool
    prior: str | None


@dataclass(frozen=True)
class Problem:
    """Those of `free` that the solve depends on come first."""

    model: Model
    channels: tuple[Channel, ...]
    free: tuple[Free, ...]
    on_cpu: bool = True

    def __hash__(self) -> int:
        # Every call of a program looks it up, and hashing the whole model would show in a fit.
        return hash((self.model.name, self.model.compartments, self.free))

    def in_model(self, name: str) -> bool:
        return name in self.model.elements or name in self.model.all_parameters

    @property
    def solved(self) -> int:
        """How many of the free parameters the solve depends on."""
        return sum(self.in_model(free.name) or free.name == LEAD for free in self.free)


class Inputs(NamedTuple):
    fixed: Values
    low: Numeric
    high: Numeric
    prior_arguments: Numeric
    # Days since the first report. Padding repeats the last, which leaves nothing to solve.
    days: Numeric
    weekdays: Numeric
    reports: Reports
    method: Method


class Local(NamedTuple):
    """The objective near a point, to second order."""

    value: Numeric
    gradient: Numeric
    curvature: Numeric


def named(problem: Problem, w: Numeric, inputs: Inputs) -> dict[str, Numeric]:
    """The fixed values, and the first `len(w)` free ones on their natural scale."""
    pairs = zip(problem.free, w, strict=False)
    return {**inputs.fixed, **{free.name: jnp.exp(x) if free.log else x for free, x in pairs}}


def model_values(problem: Problem, w: Numeric, inputs: Inputs) -> tuple[Values, Numeric]:
    """The model's resolved values, and its time on each day."""
    values = named(problem, w, inputs)
    own = {name: value for name, value in values.items() if problem.in_model(name)}
    times = inputs.days + values.get(LEAD, 0.0)
    return resolve(problem.model, own, w.dtype), jnp.where(times > 0, times, 0.0)


def solved_curves(problem: Problem, w: Numeric, inputs: Inputs) -> Numeric:
    """What each channel observes, as an array of channels by days."""
    values, times = model_values(problem, w, inputs)
    formulas = [channel.formula for channel in problem.channels]
    return jnp.stack(curves(problem.model, formulas, values, times, inputs.method))


def predict(
    problem: Problem, inputs: Inputs, solved: Numeric, w: Numeric
) -> tuple[Numeric, Numeric]:
    """The expected reports, and the log of each channel's spread."""
    values = named(problem, w, inputs)
    means, spreads = [], []
    for index, channel in enumerate(problem.channels):
        curve = reported(channel, solved[index], values, inputs.weekdays, inputs.days[0] < 0)
        since, base = inputs.reports.since[index], inputs.reports.base[index]
        means.append(expected(channel, curve, since, base, inputs.days[0] < 0))
        spread = LIKELIHOODS[channel.likelihood].spread
        spreads.append(jnp.log(values[f"{spread}.{channel.series}"] if spread else 1.0))
    return jnp.stack(means), jnp.stack(spreads)


def losses(problem: Problem, reports: Reports, means: Numeric, log_spreads: Numeric) -> Numeric:
    """Each report's share of the loss."""
    # A NaN on an unused day would spoil the gradient even if its term were masked afterwards.
    means = jnp.where(reports.used, means, 1.0)
    terms = [
        LIKELIHOODS[channel.likelihood].loss(reports.observed[i], means[i], jnp.exp(log_spreads[i]))
        for i, channel in enumerate(problem.channels)
    ]
    return jnp.where(reports.used, jnp.stack(terms), 0.0)


def prior_cost(problem: Problem, inputs: Inputs, w: Numeric) -> Numeric:
    """Minus the log prior density of `w`. With no prior, a parameter is flat on that scale."""
    cost = jnp.zeros((), w.dtype)
    for index, free in enumerate(problem.free):
        if free.prior:
            x = jnp.exp(w[index]) if free.log else w[index]
            density = log_density(free.prior, x, inputs.prior_arguments[index])
            cost -= density + (w[index] if free.log else 0.0)
    return cost


def violations(problem: Problem, inputs: Inputs, w: Numeric) -> Numeric:
    """Residuals that are zero unless a constraint is broken or the first compartment is short."""
    model = problem.model
    values, _ = model_values(problem, w, inputs)
    first = values[f"initial.{model.compartments[0]}"] / values["N"]
    margin = jnp.hstack([first, *margins(model, values).values()])
    return _STEEPNESS * jnp.minimum(margin - _CLEARANCE, 0.0)


def prior_local(problem: Problem, inputs: Inputs, w: Numeric) -> Local:
    """What the priors and the constraints add to the objective."""
    # Priors are independent, so one product gives the whole diagonal of their Hessian.
    (cost, slope), (_, bend) = jax.jvp(
        jax.value_and_grad(partial(prior_cost, problem, inputs)), (w,), (jnp.ones_like(w),)
    )
    excess, jacobian = with_jacobian(partial(violations, problem, inputs))(w)
    return Local(
        cost + excess @ excess / 2,
        slope + excess @ jacobian,
        jnp.diag(jnp.maximum(bend, 0.0)) + jacobian.T @ jacobian,
    )


def predict_with_jacobians(
    problem: Problem, inputs: Inputs, w: Numeric, solved: Numeric, jacobian: Numeric
) -> tuple[tuple[Numeric, Numeric], tuple[Numeric, Numeric]]:
    """`predict`, and its derivatives along a last axis, given those of the solved curves."""
    tangents = jnp.pad(jacobian, [(0, 0), (0, 0), (0, w.size - jacobian.shape[-1])])
    push = partial(jax.jvp, partial(predict, problem, inputs), (solved, w))
    return jax.vmap(push, in_axes=-1, out_axes=(None, -1))((tangents, jnp.eye(w.size)))


def information(
    problem: Problem,
    reports: Reports,
    predicted: tuple[Numeric, Numeric],
    jacobians: tuple[Numeric, Numeric],
) -> Numeric:
    """Each channel's Fisher information. For a sum of squares it is Gauss-Newton's JᵀJ."""
    blocks = []
    for channel, used, mean, log_spread, of_mean, of_spread in zip(
        problem.channels, reports.used, *predicted, *jacobians, strict=True
    ):
        likelihood, spread = LIKELIHOODS[channel.likelihood], jnp.exp(log_spread)
        weights = 1 / likelihood.variance(mean, spread) + likelihood.extra_curvature(mean, spread)
        weights = jnp.where(used, weights, 0.0)
        block = of_mean.T @ (weights[:, None] * of_mean)
        if likelihood.spread:
            on_spread = jnp.sum(jnp.where(used, likelihood.spread_information(mean, spread), 0.0))
            block += on_spread * jnp.outer(of_spread, of_spread)
        blocks.append(block)
    return jnp.stack(blocks)


def local(problem: Problem, inputs: Inputs, w: Numeric) -> Local:
    """The objective, its exact gradient and its expected curvature, from one forward pass."""
    solve = with_jacobian(partial(solved_curves, problem))
    solved, jacobian = (one_kernel(solve) if problem.on_cpu else solve)(w[: problem.solved], inputs)
    predicted, jacobians = predict_with_jacobians(problem, inputs, w, solved, jacobian)
    loss, slopes = jax.value_and_grad(lambda at: losses(problem, inputs.reports, *at).sum())(
        predicted
    )
    prior = prior_local(problem, inputs, w)
    return Local(
        loss + prior.value,
        jnp.tensordot(slopes[0], jacobians[0], 2) + slopes[1] @ jacobians[1] + prior.gradient,
        information(problem, inputs.reports, predicted, jacobians).sum(axis=0) + prior.curvature,
    )
