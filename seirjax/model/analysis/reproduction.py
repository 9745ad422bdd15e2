"""Reproduction numbers and the growth rate, derived from any model's flows.

`r0` and `growth_rate` take what `solve` takes, and like it work under `jit`, `grad`,
`jacfwd` and `vmap`. Their twins that end in `_of` take resolved values, for use inside a program.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from seirjax.errors import InputError
from seirjax.model.analysis.linearization import (
    arising_and_leaving,
    before_seeding,
    disease_free,
    growth_matrix,
    infected_vector,
    next_generation_matrix,
)
from seirjax.model.analysis.perron import leading_eigenvalue
from seirjax.model.analysis.strains import strains
from seirjax.model.arrays import Array, Scalar, Values, ratio
from seirjax.model.dynamics import State, initial_state
from seirjax.model.model import Model
from seirjax.model.values import checked, resolve
from seirjax.runtime.precision import call_in_precision, is_traced

_MOST_SECANT_STEPS = 50
# The weight of an infected person who infects nobody yet. It decides only when nobody else does.
_LATENT_WEIGHT = 1e-9


class ByStrain(NamedTuple):
    """Each strain's reproduction number, growth rate a day and new infections a day."""

    r: Float[Array, " strains *times"]
    growth: Float[Array, " strains *times"]
    incidence: Float[Array, " strains *times"]


def r0(model: Model, parameters: Values | None = None, *, precision: str = "float64") -> Scalar:
    """The basic reproduction number: the spectral radius of the next-generation matrix on day 0.

    It is taken at the disease-free equilibrium if there are births, and in a wholly susceptible
    population otherwise. It is not finite if the infected never stop being so. Of several strains,
    it is that of the fittest.

        jax.grad(lambda gamma: r0(sir(), {"beta": 0.3, "gamma": gamma}))(0.1)  # -30
    """
    return _call(r0_of, model, parameters, precision)


def growth_rate(
    model: Model, parameters: Values | None = None, *, precision: str = "float64"
) -> Scalar:
    """The intrinsic growth rate: the rate a day at which the infected grow where R0 is taken.

    It is positive exactly when R0 is over 1. The growth rate that a simulation or a fit reports is
    that of the population as it starts, and is lower if some are immune.
    """
    return _call(growth_rate_of, model, parameters, precision)


def r0_of(model: Model, values: Values) -> Scalar:
    """The basic reproduction number, from resolved values."""
    system = arising_and_leaving(model, _day_0(values), disease_free(model, values), values)
    return leading_eigenvalue(next_generation_matrix(*system))


def growth_rate_of(model: Model, values: Values) -> Scalar:
    """The intrinsic growth rate, from resolved values."""
    state = disease_free(model, values)
    return leading_eigenvalue(growth_matrix(model, _day_0(values), state, values))


def invasion_growth_of(model: Model, values: Values) -> Scalar:
    """The growth rate of the first infections in day 0's population, with its immunity."""
    matrix = growth_matrix(model, _day_0(values), before_seeding(model, values), values)
    return _growth_of_all(model, matrix, initial_state(model, values))


def initial_growth_of(model: Model, values: Values) -> Scalar:
    """The growth rate on day 0, when neither the immune nor the infected can be infected."""
    state = initial_state(model, values)
    arising, leaving, begun = arising_and_leaving(model, _day_0(values), state, values)
    return _growth_of_all(model, (-leaving).at[begun].add(arising), state)


def effective_r_of(model: Model, t: Scalar, state: State, values: Values) -> Scalar:
    """The reproduction number at one time, from a state as `march` gives it.

    Each strain counts by its share of the infectiousness, which is its incidence over its R. The
    whole is then what the counts of all strains together would show.
    """
    if not strains(model):
        system = arising_and_leaving(model, t, state, values)
        return leading_eigenvalue(next_generation_matrix(*system))
    each = by_strain_of(model, t, state, values)
    weights = ratio(each.incidence, each.r) + _LATENT_WEIGHT * _infected_by_strain(model, state)
    return _by_shares(model, each.r, weights)


def by_strain_of(model: Model, t: Scalar, state: State, values: Values) -> ByStrain:
    """Work out each strain's own numbers at one time, for a model that has strains."""
    arising, leaving, begun = arising_and_leaving(model, t, state, values)
    generations = next_generation_matrix(arising, leaving, begun)
    incidence = arising @ jnp.maximum(infected_vector(model, state), 0.0)
    entries = [np.flatnonzero(np.isin(begun, strain.places)) for strain in strains(model)]
    return ByStrain(
        jnp.stack([leading_eigenvalue(generations[np.ix_(own, own)]) for own in entries]),
        _growth_by_strain(model, (-leaving).at[begun].add(arising)),
        jnp.stack([incidence[own].sum() for own in entries]),
    )


def reproduction_rows(model: Model, t: Scalar, state: State, values: Values) -> Array:
    """Stack the whole's R and, if there are strains, each part of `ByStrain` under it."""
    parts = by_strain_of(model, t, state, values) if strains(model) else ()
    return jnp.hstack([effective_r_of(model, t, state, values), *parts])


def strain_rows(rows: Float[Array, " rows *times"]) -> ByStrain:
    """Take the strains' numbers back out of `reproduction_rows`."""
    return ByStrain(*np.split(rows[1:], len(ByStrain._fields)))


def _day_0(values: Values) -> Scalar:
    return jnp.zeros_like(values["N"])


def _infected_by_strain(model: Model, state: State) -> Float[Array, " strains"]:
    infected = jnp.maximum(infected_vector(model, state), 0.0)
    return jnp.stack([infected[strain.places].sum() for strain in strains(model)])


def _growth_by_strain(model: Model, matrix: Float[Array, "slots slots"]) -> Array:
    blocks = [matrix[np.ix_(strain.places, strain.places)] for strain in strains(model)]
    return jnp.stack(list(map(leading_eigenvalue, blocks)))


def _growth_of_all(model: Model, matrix: Float[Array, "slots slots"], state: State) -> Scalar:
    if not strains(model):
        return leading_eigenvalue(matrix)
    return _by_shares(model, _growth_by_strain(model, matrix), _infected_by_strain(model, state))


def _by_shares(
    model: Model, numbers: Float[Array, " strains"], weights: Float[Array, " strains"]
) -> Scalar:
    """Average the strains' numbers, or take the fittest's if nobody is infected.

    A strain that a fitter one feeds, as by spillover, keeps pace with that one.
    """
    paced = jnp.stack([numbers[strain.fed_by].max() for strain in strains(model)])
    return jnp.where(weights.sum() > 0, ratio(weights, weights.sum()) @ paced, numbers.max())


def _call(number: Callable, model: Model, parameters: Values | None, precision: str) -> Scalar:
    parameters = dict(parameters or {})
    if not is_traced(parameters):
        # With every value given, one program serves whichever of them were set.
        parameters = checked(model, parameters)
    return call_in_precision(partial(_run, number, model, precision), parameters, precision)[()]


@partial(jax.jit, static_argnums=(0, 1, 2))
def _run(number: Callable, model: Model, precision: str, parameters: Values) -> Scalar:
    return number(model, jax.tree.map(jnp.asarray, resolve(model, parameters, np.dtype(precision))))


def transmission_for(model: Model, parameters: Values, target: float) -> dict[str, Array]:
    """Scale the model's parameters of transmission together, so that R0 is `target`."""
    if not model.transmission:
        raise InputError(
            f"To set R0, {model.name} must say which parameters to scale. Name one beta, or list "
            "them as `transmission`."
        )
    values = checked(model, parameters)
    base = {name: values[name] for name in model.transmission}
    if not any(value.any() for value in base.values()):
        base = {name: np.ones_like(value) for name, value in base.items()}

    def scaled(factor: float) -> dict[str, Array]:
        return {name: (factor * value).tolist() for name, value in base.items()}

    def miss(factor: float) -> float:
        return float(r0(model, {**parameters, **scaled(factor)})) - target

    # R0 is nearly always proportional to the factor, and then the first secant step is exact.
    factor, missed, earlier, missed_earlier = 1.0, miss(1.0), 0.0, miss(0.0)
    for _ in range(_MOST_SECANT_STEPS):
        if abs(missed) <= 1e-12 * max(target, 1):
            return scaled(factor)
        if missed == missed_earlier or not np.isfinite(missed - missed_earlier):
            break
        step = missed * (factor - earlier) / (missed - missed_earlier)
        earlier, missed_earlier = factor, missed
        factor = max(factor - step, 0.0)
        missed = miss(factor)
    raise InputError(
        f"No value of {', '.join(model.transmission)} gives {model.name} an R0 of {target:g} on "
        "day 0. Set the rates themselves."
    )
