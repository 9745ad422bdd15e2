"""A vector field split in two: the terms that depend on time alone, and the rest.

The terms of time show whether a rate jumps within a step, which an embedded error can miss. And an
exponential of the form exp(a + b t) is worked out once a step, and carried on by products.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Var, jaxprs_in_params
from jaxtyping import Float

from seirjax.model.arrays import Array, Scalar
from seirjax.model.dynamics import State
from seirjax.solvers.methods import Field

# Nothing made of these has a kink or a steep switch. An equality only guards a division by zero.
_ARITHMETIC = frozenset(
    """
    add add_any broadcast_in_dim concatenate convert_element_type div dot_general eq jit mul neg
    reduce_sum reshape select_n slice square squeeze stack sub transpose unstack
    """.split()  # noqa: SIM905
)
# Past this, an exponential could rise from an underflow unseen. NaN asks for finer steps.
_STEEPEST_EXPONENT = 20


class SplitField(NamedTuple):
    """A vector field as its terms of time, and the function that combines them with the state.

    `terms(times, tick, ticks)` gives the terms at times that lie so many ticks after the first.
    With those of one time, `change(terms, y)` is the field. If `rational`, the state meets only
    arithmetic.
    """

    terms: Callable[[Sequence[Scalar], Scalar, Sequence[int]], list[list[Float[Array, "..."]]]]
    change: Callable[[list[Float[Array, "..."]], State], State]
    rational: bool


def split_field(field: Field, t: Scalar, state: State) -> SplitField:
    """Trace `field` once, at arguments like `t` and `state`, and sort its operations."""
    traced, shapes = jax.make_jaxpr(field, return_shape=True)(t, state)
    jaxpr = traced.jaxpr
    time, *leaves = jaxpr.invars
    of_time, of_state = {time}, set(leaves)
    fixed, timed, moving = [], [], []
    for equation in jaxpr.eqns:
        if of_state.intersection(_variables(equation.invars)):
            of_state.update(equation.outvars)
            moving.append(equation)
        elif of_time.intersection(_variables(equation.invars)):
            of_time.update(equation.outvars)
            timed.append(equation)
        else:
            fixed.append(equation)
    used = [*(atom for equation in moving for atom in equation.invars), *jaxpr.outvars]
    handed_over = [var for var in dict.fromkeys(_variables(used)) if var in of_time]
    linear, carried, others = _sorted_by_form(time, timed, of_time)
    powers = [equation.invars[0] for equation in carried]
    exponents = jaxpr.replace(invars=[time], outvars=powers, eqns=fixed + linear)
    given = [time, *(equation.outvars[0] for equation in carried)]
    early = jaxpr.replace(invars=given, outvars=handed_over, eqns=fixed + linear + others)
    late = jaxpr.replace(invars=[*handed_over, *leaves], eqns=fixed + moving)

    def terms(times: Sequence[Scalar], tick: Scalar, ticks: Sequence[int]) -> list[list[Array]]:
        exponents_at = partial(jax.core.eval_jaxpr, exponents, traced.consts)
        _, rises = jax.jvp(exponents_at, (jnp.zeros_like(tick),), (tick,))
        # The choice comes last, or XLA would rewrite exp(a) exp(b) as exp(a + b) again.
        steepest = _STEEPEST_EXPONENT / ticks[-1]
        factors = [jnp.where(abs(x) < steepest, jnp.exp(x), jnp.nan) for x in rises]
        first, found = list(map(jnp.exp, exponents_at(times[0]))), []
        for t, count in zip(times, ticks, strict=True):
            if tick.dtype == jnp.float32:
                # A factor's rounding grows with its power, and would pass for a kink in the rate.
                carried = list(map(jnp.exp, exponents_at(t)))
            else:
                carried = [x * factor**count for x, factor in zip(first, factors, strict=True)]
            found.append(
                jax.core.eval_jaxpr(early, traced.consts, t, *(carried if count else first))
            )
        return found

    def change(terms: list[Float[Array, "..."]], y: State) -> State:
        derivatives = jax.core.eval_jaxpr(late, traced.consts, *terms, *jax.tree.leaves(y))
        return jax.tree.unflatten(jax.tree.structure(shapes), derivatives)

    return SplitField(terms, change, all(map(_is_arithmetic, moving)))


def _sorted_by_form(
    time: Var, timed: list[JaxprEqn], of_time: set[Var]
) -> tuple[list[JaxprEqn], ...]:
    """Sort operations into those that give a + b t, their exponentials, and the others."""
    carried: list[JaxprEqn] = []
    lines, linear, others = {time}, [], []
    for equation in timed:
        name = equation.primitive.name
        varying = [var for var in _variables(equation.invars) if var in of_time]
        scales = len(varying) == 1 and (
            name == "mul" or (name == "div" and equation.invars[0] is varying[0])
        )
        if not lines.issuperset(varying):
            others.append(equation)
        elif scales or name in ("add", "sub", "neg"):
            lines.update(equation.outvars)
            linear.append(equation)
        else:
            (carried if name == "exp" else others).append(equation)
    return linear, carried, others


def _variables(atoms: Any) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]


def _is_arithmetic(equation: JaxprEqn) -> bool:
    inner = (part for jaxpr in jaxprs_in_params(equation.params) for part in jaxpr.eqns)
    return equation.primitive.name in _ARITHMETIC and all(map(_is_arithmetic, inner))
