"""A model's infected compartments as a linear system: x' = (F - V) x."""

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from seirjax.errors import InputError
from seirjax.model.analysis.strains import lineage, strains
from seirjax.model.arrays import Array, Values, ratio
from seirjax.model.dynamics import (
    State,
    initial_state,
    net_change,
    slots,
    transitions,
    vector_field,
)
from seirjax.model.model import Model
from seirjax.model.populations import infections, populations, susceptible

# The equilibrium is reached by implicit steps, each of this many lifetimes.
_LIFETIMES = 300.0
_IMPLICIT_STEPS = 8
# The matrices are dense, so their cost grows with the cube of this.
_MOST_INFECTED_STATES = 2000


def infected_slots(model: Model) -> list[str]:
    """The state's keys for every stage of the infected compartments."""
    if not model.infected:
        raise InputError(
            f"Reproduction numbers and growth rates need to know which compartments of "
            f"{model.name} carry the infection. List them as `infected`."
        )
    keys = [slot for name in model.infected for slot in slots(model, name)]
    if (count := len(keys) * len(model.columns) // len(model.compartments)) > _MOST_INFECTED_STATES:
        raise InputError(
            f"{model.name} has {count:,} infected states (compartments by stages by strata), and R "
            f"is worked out for at most {_MOST_INFECTED_STATES:,}. Merge some strata or stages. "
            "A batch, and solve in Python, run a model of any size."
        )
    return keys


def _gather(state: State, keys: Iterable[str]) -> Float[Array, " slots"]:
    return jnp.concatenate([jnp.ravel(state[key]) for key in keys])


def infected_vector(model: Model, state: State) -> Float[Array, " slots"]:
    """The infected as the vector x, by compartment, then stage, then stratum."""
    return _gather(state, infected_slots(model))


def _scatter(state: State, keys: list[str], vector: Float[Array, " slots"]) -> State:
    parts = vector.reshape(len(keys), *jnp.shape(state[keys[0]]))
    return state | dict(zip(keys, parts, strict=True))


def _within(change: Callable[[State], State], state: State, keys: list[str]) -> Callable:
    """Restrict `change` to the slots `keys`, as a function from a vector to a vector."""
    return lambda x: _gather(change(_scatter(state, keys, x)), keys)


def wholly_susceptible(model: Model, values: Values) -> State:
    """The state with nobody infected or immune.

    Susceptible compartments after the first keep their initial values.
    """
    start = initial_state(model, values)
    state = jax.tree.map(jnp.zeros_like, start)
    groups, open_to = populations(model), susceptible(model)
    for group in groups:
        first, *others = (name for name in group if name in open_to)
        if len(groups) > 1:
            people = sum(start[name] for name in group)
        else:
            shares = model.strata.shares if model.strata else 1
            people = values["N"] * jnp.asarray(shares, values["N"].dtype)
        state |= {name: start[name] for name in others}
        state[first] = people - sum(start[name] for name in others)
    return state


def before_seeding(model: Model, values: Values) -> State:
    """The state on day 0 before anyone is infected: the immune, vaccinated and dead are kept."""
    start, state = initial_state(model, values), wholly_susceptible(model, values)
    open_to = susceptible(model)
    groups = populations(model) if model.flows else [list(model.compartments)]
    for group in groups:
        first = next(name for name in group if name in open_to)
        kept = {name: start[name] for name in group if name not in (*open_to, *model.infected)}
        state |= kept | {first: state[first] - sum(kept.values())}
    return state


def disease_free(model: Model, values: Values) -> State:
    """The disease-free equilibrium if there are births, and the wholly susceptible otherwise."""
    start, t = wholly_susceptible(model, values), jnp.zeros_like(values["N"])
    births = [f for f in model.flows if f.source is None and f.target not in model.infected]
    if not births:
        return start
    # A compartment that nobody leaves only counts people, and has no equilibrium.
    left = {flow.source for flow in model.flows} - set(model.infected)
    keys = [slot for name in model.compartments if name in left for slot in slots(model, name)]
    change = _within(lambda state: vector_field(model, t, state, values), start, keys)
    born = sum(jnp.sum(m.rate) for m in transitions(model, t, start, values) if m.flow in births)
    damping = jnp.where(born > 0, born / values["N"] / _LIFETIMES, 1.0)

    # Newton's method would fail where the total is conserved. These steps keep the total.
    def step(
        x: Float[Array, " slots"], _: None
    ) -> tuple[Float[Array, " slots"], Float[Array, " slots"]]:
        matrix = damping * jnp.eye(x.size, dtype=x.dtype) - jax.jacfwd(change)(x)
        move = jnp.linalg.solve(matrix, change(x))
        return x + move, jnp.abs(move).sum()

    first = _gather(start, keys)
    last, moves = jax.lax.scan(step, first, length=_IMPLICIT_STEPS)
    # A population that grows or shrinks without end has none, and is taken as it starts.
    settled = (born > 0) & (moves[-1] < 1e-3 * last.sum())
    return _scatter(start, keys, jnp.where(settled, last, first))


def growth_matrix(
    model: Model, t: Float[Array, ""], state: State, values: Values
) -> Float[Array, "slots slots"]:
    """The matrix F - V at a state with nobody infected. A bare vector field has one too."""
    keys = infected_slots(model)
    change = _within(lambda state: vector_field(model, t, state, values), state, keys)
    return jax.jacfwd(change)(_gather(state, keys))


def arising_and_leaving(
    model: Model, t: Float[Array, ""], state: State, values: Values
) -> tuple[Float[Array, "begun slots"], Float[Array, "slots slots"], Int[Array, " begun"]]:
    """Linearize the infected into new infections, F, and all other moves, V.

    It returns F's rows for the slots where an infection begins, V, and the places of those slots.
    """
    keys, new = infected_slots(model), infections(model)

    def part(is_new: bool) -> Callable:
        def change(state: State) -> State:
            moves = transitions(model, t, state, values)
            return net_change(state, [move for move in moves if (move.flow in new) == is_new])

        return _within(change, state, keys)

    now = _gather(state, keys)
    nobody = jnp.zeros_like(now)
    leaving = -jax.jacfwd(part(False))(nobody)
    arising = jax.jacfwd(part(True))(now)
    # Where the infected are also in a rate's denominator, its slope falls short of the infections
    # that each of them causes. The shortfall is shared out, so that F x is the true incidence.
    # It is shared within a strain, since another strain in a denominator causes no infections.
    own = lineage(model).astype(now.dtype) if strains(model) else jnp.ones_like(now)[None]
    shortfall = part(True)(now) - part(True)(nobody) - (own * arising) @ now
    arising = own * (arising + ratio(shortfall, own @ jnp.abs(now))[:, None])

    entries = [key in {flow.target for flow in new} for key in keys]
    first = np.flatnonzero(np.repeat(entries, now.size // len(keys)))
    return arising[first], leaving, first


def next_generation_matrix(
    arising: Float[Array, "begun slots"],
    leaving: Float[Array, "slots slots"],
    begun: Int[Array, " begun"],
) -> Float[Array, "begun begun"]:
    """The matrix F V⁻¹ on the slots where an infection begins, which has its spectral radius."""
    if not begun.size:
        return jnp.zeros((1, 1), leaving.dtype)
    return arising @ jnp.linalg.solve(leaving, jnp.eye(len(leaving), dtype=leaving.dtype)[:, begun])


def eliminate(
    matrix: Float[Array, "size size"], right: Float[Array, " size *columns"]
) -> Float[Array, " size *columns"]:
    """Solve by Gauss-Jordan elimination, for a definite or diagonally dominant matrix.

    Those need no pivoting. A call to LAPACK would keep a fit's loop from being one kernel, and
    cost more than the solve of the model.
    """
    size = len(matrix)
    rows = jnp.arange(size)[:, None]

    def clear(pivot: Int[Array, ""], system: Array) -> Array:
        row = system[pivot] / system[pivot, pivot]
        return jnp.where(rows == pivot, row, system - system[:, pivot, None] * row)

    system = jax.lax.fori_loop(0, size, clear, jnp.column_stack([matrix, right]))
    return system[:, size:].reshape(right.shape)
