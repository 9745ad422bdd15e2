"""The aims as functions of the levers: smooth for a search, and exact to check it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from seirjax.decisions.actions import Actions, Blank, filled
from seirjax.decisions.links import Links
from seirjax.model.arrays import Array, Scalar
from seirjax.model.parameter import Parameter
from seirjax.model.values import flatten
from seirjax.problems.problem import Problem, compiled
from seirjax.problems.rollout import Draw, with_values
from seirjax.projection.ensemble import Ensemble
from seirjax.projection.outputs import Output, Runs, output_of
from seirjax.projection.project import run_outputs
from seirjax.projection.readings import Wanted, read, steps_needed
from seirjax.projection.sources import Pairing
from seirjax.runtime.programs import vector_lanes
from seirjax.runtime.threads import map_on_cores
from seirjax.solvers.methods import AdaptiveSteps, FixedSteps

# The rollouts in one call, on a CPU and on a GPU.
_FEW, _MANY = 128, 1024
_ROWS_FOR_STEPS = 64


@dataclass(frozen=True)
class Form:
    """All that decides the program of the gradients.

    Args:
        names: The values that the levers move, each by the blank at its place in `links`.
        steps: RK4's steps a day. A stiff model has none, and is differentiated forwards.
        calendar: What the outputs hold of the ensemble's days, beside their texts.
    """

    terms: tuple[str, ...]
    levers: tuple[str, ...]
    blanks: tuple[Blank, ...]
    names: tuple[str, ...]
    links: tuple[int, ...]
    steps: int | None
    wanted: tuple[Wanted, ...]
    window: tuple[int, int]
    calendar: tuple[Any, ...]
    outputs: tuple[Output, ...] = field(compare=False)


class Rows(NamedTuple):
    """Draws, with their links and the values that formulas read.

    Args:
        shifts: What restates each moved value as the problem takes it.
    """

    draw: Draw
    offsets: Float[Array, "*rows names"]
    slopes: Float[Array, "*rows names"]
    shifts: Float[Array, "*rows names"]
    known: dict[str, Float[Array, "*rows"]]


def with_levers(ensemble: Ensemble, actions: Actions) -> Ensemble:
    """Make the levers known by name, so that formulas of them parse. Nothing is solved with it."""
    wholes: dict[str, list[str]] = {}
    for lever in actions.levers:
        wholes.setdefault(lever.whole, []).extend([lever.label] * bool(lever.label))
    about = {n: Parameter(n, 0.0, "number", labels=tuple(labels)) for n, labels in wholes.items()}
    own = {each.name: (each.low, about[each.whole]) for each in actions.levers}
    new = {name: pair for name, pair in own.items() if name not in ensemble.values}
    return replace(ensemble, outside={**ensemble.outside, **new})


def _term(
    problem: Problem, form: Form, place: int, sharpness: Scalar, row: Rows, levers: list[Scalar]
) -> Scalar:
    named, output = dict(zip(form.levers, levers, strict=True)), form.outputs[place]
    blanks = jnp.stack([filled(form.blanks[link], named) for link in form.links])
    moved = row.offsets + row.slopes * blanks
    solved = dict(zip(form.names, jnp.unstack(moved + row.shifts), strict=True))
    draw = row.draw._replace(values={**row.draw.values, **solved})
    values = row.known | dict(zip(form.names, jnp.unstack(moved), strict=True))
    if starts := [name for name in output.reads if name.startswith("initial.")]:
        resolved = with_values(problem, draw.values).model_values(jnp.zeros(0))
        values |= {name: flatten(problem.model, resolved)[name] for name in starts}
    readings: Any = read(problem, output.wanted, draw) if output.parts else None
    runs = Runs(readings, output.wanted, slice(*form.window), values | named, sharpness)
    return jnp.asarray(output.of(runs), moved.dtype)


def gradients(
    problem: Problem,
    form: Form,
    sharpness: Scalar,
    levers: Float[Array, "blocks lanes levers"],
    rows: Rows,
    blocks: Int[Array, ""],
) -> Float[Array, "blocks lanes terms levers+1"]:
    """Each row's terms, each followed by its gradient. Only the first `blocks` are worked out."""
    method = (
        FixedSteps(form.steps) if form.steps else AdaptiveSteps(1e-7, stiff=problem.model.stiff)
    )
    problem = replace(problem, stepping=method)

    def of_row(levers: Array, row: Rows) -> Array:
        found, own = [], list(jnp.unstack(levers))
        for place in range(len(form.terms)):
            term = partial(_term, problem, form, place, sharpness, row)
            if form.steps:
                value, gradient = jax.value_and_grad(term)(own)
            else:
                gradient, value = jax.jacfwd(lambda x, term=term: (term(x),) * 2, has_aux=True)(own)
            found.append(jnp.stack([value, *gradient]))
        return jnp.stack(found)

    def add(block: Array, found: Array) -> Array:
        part = jax.vmap(of_row)(*jax.tree.map(lambda x: x[block], (levers, rows)))
        return jax.lax.dynamic_update_index_in_dim(found, part, block, 0)

    empty = jnp.zeros((*levers.shape[:2], len(form.terms), levers.shape[2] + 1))
    return jax.lax.fori_loop(0, blocks, add, empty) if len(levers) > 1 else add(0, empty)


class Surface:
    """Formulas of a plan's draws, at any values of its levers. Use it in 64-bit mode.

    Args:
        more: Further draws, which count in exact values and have no gradients.

    Attributes:
        rolled: Whether each term needs a rollout, and is no plain formula of values.
    """

    def __init__(
        self,
        pairing: Pairing,
        actions: Actions,
        links: Links,
        terms: Sequence[str],
        more: Sequence[Pairing] = (),
    ):
        self.pairings = [pairing, *more]
        self.pairing, self.actions, self.links, self.terms = pairing, actions, links, list(terms)
        self.low, self.high = np.transpose([(each.low, each.high) for each in actions.levers])
        ensemble, on_cpu = links.ensemble, pairing.given.on_cpu
        self.outputs = [output_of(with_levers(ensemble, actions), term) for term in terms]
        self.rolled = np.array([bool(each.parts) for each in self.outputs])
        wanted = Wanted.union(each.wanted for each in self.outputs)
        self.problem = ensemble.problem(wanted.formulas, FixedSteps(np.asarray(1)), on_cpu)
        openings = [float(each.start[:1].sum()) for each in ensemble.reports]
        self.form = Form(
            tuple(terms),
            tuple(each.name for each in actions.levers),
            tuple(actions.blanks),
            links.names,
            links.blanks,
            self._steps(wanted),
            tuple(each.wanted for each in self.outputs),
            (ensemble.window.start, ensemble.window.stop),
            (str(ensemble.scenario.start), float(ensemble.days[0]), *openings),
            tuple(self.outputs),
        )
        lanes = 2 * vector_lanes("float64") if on_cpu else _MANY
        self._shape = (_FEW // lanes if on_cpu else 1, lanes)
        self._stacked: dict[bytes, Rows] = {}
        self._call = compiled(
            gradients, self.problem, *self.example(), static=(self.form,), hot=True
        )

    @property
    def count(self) -> int:
        return self.links.ensemble.count

    def example(self) -> tuple[Any, ...]:
        """Arguments of the shapes that `gradients` takes."""
        levers = np.zeros((*self._shape, len(self.low)))
        return np.float64(1), levers, self._rows(np.zeros(1, int)), np.int32(1)

    def _steps(self, wanted: Wanted) -> int | None:
        """The steps a day that serve with the levers at either end, and in the middle."""
        links, middle = self.links, (self.low + self.high) / 2
        numbers = [self.actions.numbers(x) for x in (self.low, middle, self.high)]
        some = np.arange(_ROWS_FOR_STEPS)
        rows, blanks = some % self.count, np.take(numbers, links.blanks, axis=1)[some % 3]
        moved = links.offsets[rows] + links.slopes[rows] * blanks
        draws = links.ensemble.draws(rows)
        values = links.ensemble.solved_values(dict(zip(links.names, moved.T.copy(), strict=True)))
        draws = draws._replace(values={**draws.values, **values})
        return steps_needed(self.problem, wanted, draws, len(rows))

    def _rows(self, rows: Int[Array, " some"]) -> Rows:
        if (key := rows.tobytes()) not in self._stacked:
            links, ensemble = self.links, self.links.ensemble
            rows = np.resize(rows, np.prod(self._shape))
            shifts = list(ensemble.solved_values(dict.fromkeys(links.names, 0.0)).values())
            reads = {name for each in self.outputs for name in each.reads} & ensemble.values.keys()
            known = {
                name: np.broadcast_to(ensemble.values[name], self.count)[rows]
                for name in sorted(reads - {*links.names, *self.form.levers})
            }
            offsets, slopes = links.offsets[rows], links.slopes[rows]
            found = Rows(ensemble.draws(rows), offsets, slopes, shifts + 0 * slopes, known)
            self._stacked[key] = jax.tree.map(
                lambda x: np.ascontiguousarray(x, float).reshape(*self._shape, *x.shape[1:]), found
            )
        return self._stacked[key]

    def smooth(
        self, levers: Float[Array, "plans levers"], count: int, sharpness: float
    ) -> Float[Array, "plans draws terms levers+1"]:
        """Each plan's smoothed terms in the first `count` draws, each followed by its gradient."""
        size, total = int(np.prod(self._shape)), len(levers) * count

        def some(first: int) -> Array:
            plans, rows = np.divmod(np.arange(first, min(first + size, total)), count)
            own = levers[np.resize(plans, size)].reshape(*self._shape, -1)
            blocks = np.int32(-(-len(rows) // self._shape[1]))
            found = self._call(np.float64(sharpness), own, self._rows(rows), blocks)
            return found.reshape(size, *found.shape[2:])[: len(rows)]

        parts = map_on_cores(some, range(0, total, size)) if total > size else [some(0)]
        return np.concatenate(parts).reshape(len(levers), count, *parts[0].shape[1:])

    def exact(
        self, levers: Float[Array, " levers"], pairing: Pairing | None = None
    ) -> list[Float[Array, " draws"]]:
        """Each term in the draws that have one, by the plan's own changes and checked steps."""
        parts = [self._exact(levers, each) for each in ([pairing] if pairing else self.pairings)]
        return [np.concatenate(each) for each in zip(*parts, strict=True)]

    def _exact(self, levers: Float[Array, " levers"], pairing: Pairing) -> list[Array]:
        named = self.actions.named(levers)
        ensemble = pairing.scenario(self.actions.changes(self.actions.numbers(levers)))
        known = with_levers(ensemble, self.actions)

        def of(output: Output, runs: Runs) -> Array:
            return output.of(runs._replace(values={**runs.values, **named}))

        parsed = (
            self.outputs if pairing is self.pairing else [output_of(known, x) for x in self.terms]
        )
        outputs = {str(n): replace(x, of=partial(of, x), curves=()) for n, x in enumerate(parsed)}
        table = run_outputs("plan", ensemble, outputs, pairing.given)[0]
        # A day that never comes counts as the one after the last.
        never = [ensemble.scenario.days + 1 if x.kind == "day" else np.inf for x in parsed]
        return [
            np.minimum(column.dropna().to_numpy(), last)
            for (_, column), last in zip(table.items(), never, strict=True)
        ]
