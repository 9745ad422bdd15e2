"""Minus the log posterior, with its exact gradient and its expected curvature."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from seirjax.model.arrays import Array, namespace
from seirjax.model.values import margins
from seirjax.model.varying.drift import segments
from seirjax.observation.noise import MOST_PARAMETERS, Noise, share_informed, student_t_loss
from seirjax.observation.observation import by_noise
from seirjax.observation.reports import Reports
from seirjax.problems.parameter_space import ParameterSpace
from seirjax.problems.problem import Free, Index, Prediction, Problem
from seirjax.solvers.derivatives import with_jacobian

# A broken constraint costs a steep quadratic, which starts just inside its limit.
_STEEPNESS = 3e5
_CLEARANCE = 1e-5


class QuadraticModel(NamedTuple):
    """The objective near a point, to second order."""

    value: Float[Array, ""]
    gradient: Float[Array, " size"]
    curvature: Float[Array, "size size"]


class Score(NamedTuple):
    """The loss of a segment's reports. Its curvature in the prediction is diagonal."""

    value: Float[Array, ""]
    gradient: Prediction
    curvature: Prediction
    deviances: Float[Array, "rows steps"]


def information(problem: Problem, prediction: Prediction, reports: Reports) -> Prediction:
    """Fisher's information on each expected report and each row's noise, in NumPy or JAX."""

    def on_noise(noise: Noise, used: Array, *arguments: Array) -> Array:
        parts = [(used * part).sum(axis=1) for part in noise.information(*arguments)]
        padding = [0.0 * used[:, 0]] * (MOST_PARAMETERS - len(parts))
        return namespace(used, *parts).stack([*parts, *padding], axis=1)

    xp = namespace(prediction.means)
    arrays = xp.where(reports.used, prediction.means, 0.5), reports.trials
    rows = problem.observations, prediction.log_noise
    shares = reports.used
    if reports.margins is not None:
        censored = reports.observed, reports.margins, *arrays
        shares = shares * by_noise(rows[0], share_informed, rows[1], *censored)
    return Prediction(
        shares / by_noise(rows[0], lambda noise, *x: noise.variance(*x), rows[1], *arrays),
        by_noise(rows[0], on_noise, rows[1], shares, *arrays),
    )


def score(problem: Problem, prediction: Prediction, index: Index) -> Score:
    """The loss of one segment's reports, with its derivatives in the prediction."""
    reports = problem.segment(index).reports
    tilt = problem.tilt and jax.tree.map(lambda rows: rows[index], problem.tilt.reports)

    def loss(prediction: Prediction) -> tuple[Array, Array]:
        each, deviances = problem.log_likelihood(prediction, reports)
        if tilt:
            means = jnp.where(reports.used, prediction.means, tilt.centres)
            each = tilt.weights * each + tilt.pulls * tilt.distance(means)
        return -each.sum(), deviances

    (value, deviances), gradient = jax.value_and_grad(loss, has_aux=True)(prediction)
    on_means, on_noise = information(problem, prediction, reports)
    on_means += reports.used * by_noise(
        problem.observations,
        lambda noise, *x: noise.extra_curvature(*x),
        prediction.log_noise,
        jnp.where(reports.used, prediction.means, 0.5),
        reports.trials,
    )
    if tilt:
        # A tilted descent starts at the mode, and so needs no help from afar.
        on_means *= tilt.weights
    elif segments(problem.model):
        weights = student_t_loss(deviances, problem.drifts.report_tails)[1]
        # Far below a report, Fisher's information alone would ask for a step many times too long.
        secant = gradient.means**2 / weights / jnp.maximum(deviances, 1.0)
        on_means = jnp.maximum(weights * on_means, secant)
    return Score(value, gradient, Prediction(on_means, on_noise), deviances)


def change_loss(problem: Problem, changes: Array, index: Index) -> tuple[Array, Array, Array]:
    """Minus the log prior of one segment's changes, with its gradient and diagonal curvature."""
    losses, curvature = student_t_loss(changes**2, problem.drifts.change_tails)
    if not problem.tilt:
        return losses.sum(), curvature * changes, curvature
    weights, pulls = problem.tilt.change_weights[index], problem.tilt.change_pulls[index]
    value = (weights * losses - pulls * changes).sum()
    return value, weights * curvature * changes - pulls, weights * curvature


def _separable(
    log_density: Callable[[Array], Array], x: Float[Array, " size"]
) -> tuple[Array, ...]:
    """Minus a sum of terms in one element each. One product gives its Hessian's whole diagonal."""
    (value, gradient), (_, hessian) = jax.jvp(
        jax.value_and_grad(lambda x: -log_density(x)), (x,), (jnp.ones_like(x),)
    )
    return value, gradient, jnp.maximum(hessian, 0.0)


def violations(problem: Problem, w: Free) -> Float[Array, " constraints"]:
    """Residuals that are zero unless a constraint is broken or the first compartment is short."""
    model, values = problem.model, problem.model_values(w)
    first = values[f"initial.{model.compartments[0]}"] / values["N"]
    first = 1.0 if model.compartments[0] in model.initial else first
    margin = jnp.hstack([first, *margins(model, values).values()])
    return _STEEPNESS * jnp.minimum(margin - _CLEARANCE, 0.0)


def derived_prior_model(problem: Problem, w: Free) -> QuadraticModel:
    """What the priors on derived quantities add to the objective."""
    derived, jacobian = with_jacobian(problem.derived)(w)
    value, gradient, hessian = _separable(problem.log_derived_prior, derived)
    return QuadraticModel(value, gradient @ jacobian, jacobian.T @ (hessian[:, None] * jacobian))


def own_prior_model(space: ParameterSpace, w: Free) -> QuadraticModel:
    """What the parameters' own priors add to the objective.

    Laplace's distribution has no curvature but at its kink. It is given that of the parabola which
    touches it here and is least there, as in iteratively reweighted least squares.
    """
    value, gradient, hessian = _separable(space.log_prior, w)
    for index, (family, log) in enumerate(zip(space.families, space.logs, strict=True)):
        if family in ("laplace", "loglaplace"):
            median = space.prior_arguments[index, 0]
            kink = jnp.log(jnp.maximum(median, 1e-300)) if log else median
            distance = jnp.abs(w[index] - kink) + 1e-9 * (space.high - space.low)[index]
            hessian += (jnp.arange(w.size) == index) * jnp.abs(gradient[index]) / distance
    return QuadraticModel(value, gradient, jnp.diag(hessian))


def prior_model(problem: Problem, w: Free) -> QuadraticModel:
    """What all the priors and the constraints add to the objective."""
    value, gradient, curvature = own_prior_model(problem.space, w)
    if tilt := problem.tilt:
        more = _separable(lambda w: tilt.on_constants(w, problem.space.low, problem.space.high), w)
        value, gradient = value + more[0], gradient + more[1]
        curvature += jnp.diag(more[2])
    excess, jacobian = with_jacobian(lambda w: violations(problem, w))(w)
    found = QuadraticModel(
        value + excess @ excess / 2,
        gradient + excess @ jacobian,
        curvature + jacobian.T @ jacobian,
    )
    if problem.structure.derived_priors:
        found = jax.tree.map(jnp.add, found, derived_prior_model(problem, w))
    return jax.tree.map(lambda part: problem.prior_weight * part, found)


def dense_model(problem: Problem, w: Free) -> QuadraticModel:
    """For a problem of one segment, from its whole Jacobian in one forward pass."""

    def means_of(solved: Free) -> Float[Array, "rows steps"]:
        return problem.step(problem.init(solved), problem.segment(0), solved[:0]).means

    solved = problem.space.solved
    means, of_means = with_jacobian(means_of)(w[:solved])
    log_noise, of_noise = with_jacobian(problem.log_noise)(w)
    loss = score(problem, Prediction(means, log_noise), 0)
    value, gradient, curvature = prior_model(problem, w)
    for jacobian, first, second in zip((of_means, of_noise), *loss[1:3], strict=True):
        jacobian, room = jacobian.reshape(first.size, -1), (0, w.size - jacobian.shape[-1])
        gradient += jnp.pad(first.ravel() @ jacobian, room)
        curvature += jnp.pad(jacobian.T @ (second.reshape(-1, 1) * jacobian), room)
    return QuadraticModel(value + loss.value, gradient, curvature)


def with_known_gradient(
    objective: Callable[[Array], QuadraticModel],
) -> Callable[[Float[Array, " size"]], Float[Array, ""]]:
    """Its value alone. Line searches and samplers ask for reverse mode, and get this gradient."""

    @jax.custom_jvp
    def value(x: Array) -> Array:
        return objective(x).value

    @value.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        here = objective(primals[0])
        return here.value, here.gradient @ tangents[0]

    return value
