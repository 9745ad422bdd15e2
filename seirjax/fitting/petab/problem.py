"""A PEtab problem as mathematics: what it predicts, its likelihood, and its objective.

`PetabStructure` decides what is compiled. All else in a `PetabProblem` is numbers.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from seirjax.fitting.petab.expressions import TIME, Expression, Known, evaluate, names
from seirjax.fitting.petab.solve import Stops, solve
from seirjax.fitting.petab.system import System, of_condition, of_parameter
from seirjax.model.arrays import Array, namespace
from seirjax.problems.objective import QuadraticModel, own_prior_model
from seirjax.problems.parameter_space import ParameterSpace
from seirjax.solvers.derivatives import with_jacobian

Free = Float[Array, " free"]
Column = Float[Array, " rows"]
# Under Laplace's noise, a residual under this many scales is weighted as if it were so large.
_KINK = 1e-6


class Observable(NamedTuple):
    """A measured formula. Its noise is normal or Laplace's, on the logarithm to any `base`."""

    formula: Expression
    noise: Expression
    placeholders: tuple[str, ...]
    base: float | None
    laplace: bool

    def transformed(self, value: Column) -> Column:
        return namespace(value).log(value) / math.log(self.base) if self.base else value

    def natural(self, value: Column) -> Column:
        return self.base**value if self.base else value

    @property
    def likelihood(self) -> str:
        scale = {None: "", math.e: "log-", 10.0: "log10-"}[self.base]
        return scale + ("laplace" if self.laplace else "normal")


@dataclass(frozen=True)
class PetabStructure:
    """What is compiled. `parameters` are that table's rows, and `columns` the condition table's."""

    system: System
    observables: tuple[Observable, ...]
    parameters: tuple[str, ...]
    columns: tuple[str, ...]
    # Whether any stop is a steady state.
    settles: bool
    on_cpu: bool

    def __hash__(self) -> int:
        return hash((self.parameters, len(self.observables)))


class Rows(NamedTuple):
    """One observable's measurements. An override is a place among the parameters and literals."""

    stop: Int[Array, " rows"]
    overrides: tuple[Int[Array, " rows"], ...]


class Observables(NamedTuple):
    """The prediction of every row, on the scale of its noise."""

    mean: Column
    log_sigma: Column


class PseudoData(NamedTuple):
    """The targets of one posterior draw: every row's mean and log sigma, and then `w` itself."""

    targets: Float[Array, " terms"]
    weights: Float[Array, " terms"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PetabProblem:
    """A problem's numbers, as a pytree. Its rows are one observable's measurements after another's.

    Args:
        literals: The numbers in the tables' cells.
        cells: For each column of the condition table, places among the parameters and literals.
        observed: The measurements on the scale of their noise, and `offset` what that change of
            scale adds to the loss.
        spreads: For each parameter that is only the scale of some rows' noise, 1 in those rows.
            These are the last of `space`.
        on_values: 1 for a parameter whose prior is to be a density of its value and not of its log.
    """

    structure: PetabStructure = field(metadata={"static": True})
    space: ParameterSpace
    literals: Float[Array, " literals"]
    cells: tuple[Int[Array, " conditions"], ...]
    stops: Stops
    rows: tuple[Rows, ...]
    observed: Column
    offset: Float[Array, ""]
    laplace: Bool[Array, " rows"]
    spreads: Float[Array, "spreads rows"]
    on_values: Free
    tolerance: Float[Array, ""]


def predict(problem: PetabProblem, w: Free) -> Observables:
    structure, named = problem.structure, problem.space.named(w)
    parameters: Known = {of_parameter(name): named[name] for name in structure.parameters}
    numbers = jnp.hstack([*parameters.values(), problem.literals])
    conditions: Known = {
        of_condition(name): numbers[cells]
        for name, cells in zip(structure.columns, problem.cells, strict=True)
    }
    stops = problem.stops
    variables = solve(
        structure.system, parameters, conditions, stops, problem.tolerance, structure.settles
    )
    at_stops = {name: column[stops.condition] for name, column in conditions.items()}
    at_stops |= {**variables, TIME: stops.time}
    means, sigmas = [], []
    for observable, rows in zip(structure.observables, problem.rows, strict=True):
        needed = names(observable.formula, observable.noise)
        known = parameters | {name: x[rows.stop] for name, x in at_stops.items() if name in needed}
        known |= zip(observable.placeholders, (numbers[x] for x in rows.overrides), strict=True)
        value, sigma = (
            jnp.broadcast_to(evaluate(formula, known), rows.stop.shape)
            for formula in (observable.formula, observable.noise)
        )
        means.append(observable.transformed(value))
        sigmas.append(sigma)
    return Observables(jnp.concatenate(means), jnp.log(jnp.concatenate(sigmas)))


def linearized(problem: PetabProblem, w: Free) -> tuple[Observables, Observables]:
    """The prediction, and its derivatives along a last axis."""
    if not w.size:
        found = predict(problem, w)
        return found, Observables(*(np.zeros((part.size, 0)) for part in found))
    return with_jacobian(lambda w: predict(problem, w))(w)


def loss(problem: PetabProblem, prediction: Observables) -> Float[Array, ""]:
    """PEtab's negative log-likelihood, with every constant. It takes NumPy arrays too."""
    xp = namespace(prediction.mean)
    z = (problem.observed - prediction.mean) * xp.exp(-prediction.log_sigma)
    each = xp.where(problem.laplace, xp.abs(z) + math.log(2), (z**2 + math.log(2 * math.pi)) / 2)
    return (each + prediction.log_sigma).sum() + problem.offset


def information(problem: PetabProblem, prediction: Observables) -> Observables:
    """Fisher's information on each row's mean and on the logarithm of its noise's scale."""
    return Observables(np.exp(-2 * prediction.log_sigma), np.where(problem.laplace, 1.0, 2.0))


def best_spreads(problem: PetabProblem, mean: Column) -> Float[Array, " spreads"]:
    """The working values that make the loss least, which are known in closed form.

    That is the residuals' root mean square, or under Laplace's noise their mean size. A descent
    that need not find them gets by with any start for them (Loos et al. 2018).
    """
    xp, space, residuals = namespace(mean), problem.space, problem.observed - mean
    sizes = xp.where(problem.laplace, xp.abs(residuals), residuals**2)
    average = problem.spreads @ sizes / problem.spreads.sum(axis=1)
    sigma = xp.where((problem.spreads * problem.laplace).any(axis=1), average, xp.sqrt(average))
    logs = np.array(space.logs[space.solved :], bool)
    working = xp.where(logs, xp.log(sigma + 1e-300), sigma + 1e-300)
    return xp.clip(working, space.low[space.solved :], space.high[space.solved :])


def log_prior(problem: PetabProblem, w: Free) -> Float[Array, ""]:
    return problem.space.log_prior(w) - problem.on_values @ w


def quadratic_model(problem: PetabProblem, _: None, x: Float[Array, " solved"]) -> QuadraticModel:
    """The loss less the log prior, in all parameters but the spreads, with those at their best.

    The curvature is Gauss and Newton's, and under Laplace's noise that of reweighted least squares.
    """
    space, solved = problem.space, x.size
    whole = jnp.concatenate([x, space.high[solved:]])
    prediction, jacobians = with_jacobian(
        lambda x: predict(problem, jnp.concatenate([x, space.high[solved:]]))
    )(x)
    if len(problem.spreads):
        best = best_spreads(problem, prediction.mean)
        logs = jnp.where(np.array(space.logs[solved:]), best, jnp.log(jnp.abs(best)))
        log_sigma = jnp.where(problem.spreads.any(0), logs @ problem.spreads, prediction.log_sigma)
        prediction = Observables(prediction.mean, log_sigma)
    value, slopes = jax.value_and_grad(lambda found: loss(problem, found))(prediction)
    precision = jnp.exp(-prediction.log_sigma)
    size = jnp.abs(problem.observed - prediction.mean) * precision
    weights = Observables(
        precision**2 / jnp.where(problem.laplace, jnp.maximum(size, _KINK), 1.0),
        # The mean of the expected and the observed curvature, which is safe on both sides.
        jnp.where(problem.laplace, (1 + size) / 2, 1 + size**2),
    )
    prior = own_prior_model(space, whole)
    value += prior.value + problem.on_values @ whole
    gradient, curvature = (
        (prior.gradient + problem.on_values)[:solved],
        prior.curvature[:solved, :solved],
    )
    for jacobian, slope, weight in zip(jacobians, slopes, weights, strict=True):
        gradient += slope @ jacobian
        scaled = jnp.sqrt(weight)[:, None] * jacobian
        curvature += scaled.T @ scaled
    return QuadraticModel(value, gradient, curvature)


def pseudo_data_model(problem: PetabProblem, data: PseudoData, w: Free) -> QuadraticModel:
    """The weighted sum of squares that a draw from the posterior minimizes."""
    values, jacobian = with_jacobian(lambda w: jnp.concatenate([*predict(problem, w), w]))(w)
    roots = jnp.sqrt(data.weights)
    residuals, scaled = roots * (values - data.targets), roots[:, None] * jacobian
    return QuadraticModel(residuals @ residuals / 2, residuals @ scaled, scaled.T @ scaled)
