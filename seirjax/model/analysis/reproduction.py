"""Reproduction numbers and the growth rate, derived from any model's flows.

`r0` and `growth_rate` take what `solve` takes, and like it work under `jit`, `grad`,
`jacfwd` and `vmap`. Their twins that end in `_of` take resolved values, for use inside a program.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from seirjax.errors import InputError
from seirjax.model.analysis.linearization import disease_free, growth_matrix, next_generation_matrix
from seirjax.model.analysis.perron import leading_eigenvalue
from seirjax.model.arrays import Array, Scalar, Values
from seirjax.model.dynamics import State
from seirjax.model.model import Model
from seirjax.model.values import checked, resolve
from seirjax.runtime.precision import call_in_precision, is_traced

_MOST_SECANT_STEPS = 50


def r0(model: Model, parameters: Values | None = None, *, precision: str = "float64") -> Scalar:
    """The basic reproduction number: the spectral radius of the next-generation matrix on day 0.

    It is taken at the disease-free equilibrium if there are births, and in a wholly susceptible
    population otherwise. It is not finite if the infected never stop being so.

        jax.grad(lambda gamma: r0(sir(), {"beta": 0.3, "gamma": gamma}))(0.1)  # -30
    """
    return _call(r0_of, model, parameters, precision)


def growth_rate(
    model: Model, parameters: Values | None = None, *, precision: str = "float64"
) -> Scalar:
    """The rate a day at which the infected first grow, at the state where R0 is taken."""
    return _call(growth_rate_of, model, parameters, precision)


def r0_of(model: Model, values: Values) -> Scalar:
    return effective_r_of(model, jnp.zeros_like(values["N"]), disease_free(model, values), values)


def growth_rate_of(model: Model, values: Values) -> Scalar:
    t = jnp.zeros_like(values["N"])
    return leading_eigenvalue(growth_matrix(model, t, disease_free(model, values), values))


def effective_r_of(model: Model, t: Scalar, state: State, values: Values) -> Scalar:
    """At one time, from a state as `march` gives it."""
    return leading_eigenvalue(next_generation_matrix(model, t, state, values))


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
    """The model's parameters of transmission, scaled together so that R0 is `target`."""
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
