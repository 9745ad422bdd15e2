"""Rolling an ensemble out, with the error of its steps checked, and reading curves off it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from seirjax.model.analysis.reproduction import effective_r_of
from seirjax.model.arrays import Array
from seirjax.model.formulas.formula import Formula
from seirjax.problems.problem import AT_START, Problem, evaluate
from seirjax.problems.rollout import Draw, rollout
from seirjax.projection.ensemble import Ensemble
from seirjax.runtime.programs import even_groups
from seirjax.runtime.threads import map_on_cores
from seirjax.solvers.march import read_along
from seirjax.solvers.methods import AdaptiveSteps, FixedSteps
from seirjax.solvers.stochastic_runs import side_by_side

Result = TypeVar("Result")

# The draws in one call, on a CPU and on a GPU.
_FEW, _MANY = 64, 4096
# Steps are doubled until that changes no curve by this share of its peak. RK4's error is then a
# fifteenth of it.
_SETTLED, _MOST_STEPS_A_DAY = 1e-3, 64
_TIGHT = 1e-8


@dataclass(frozen=True)
class Wanted:
    """What to read off each rollout. It decides what is compiled.

    Args:
        at_start: Names of `AT_START`.
        reproduction: Whether to work out R on each day.
        people: Whether to keep the whole state on each day.
    """

    formulas: tuple[Formula, ...] = ()
    at_start: tuple[str, ...] = ()
    reproduction: bool = False
    people: bool = False

    @classmethod
    def union(cls, parts: Iterable["Wanted"]) -> "Wanted":
        parts = list(parts)
        return cls(
            tuple(dict.fromkeys(formula for each in parts for formula in each.formulas)),
            tuple(dict.fromkeys(name for each in parts for name in each.at_start)),
            any(each.reproduction for each in parts),
            any(each.people for each in parts),
        )


class Readings(NamedTuple):
    """What was wanted of one rollout, or of several along a first axis.

    Args:
        amounts: Each observation's rise or level, as it would be reported.
        last: The state on the last day, with what is still to be reported.
    """

    curves: list[Float[Array, "*draws points"]]
    amounts: Float[Array, "*draws rows points"]
    at_start: dict[str, Float[Array, "*draws"]]
    reproduction: Float[Array, "*draws points"]
    people: Any
    last: Any


def read(problem: Problem, wanted: Wanted, draw: Draw) -> Readings:
    """Roll one draw out, and read what is wanted. It is pure, as `rollout` is."""
    model, paths = problem.model, rollout(problem, draw)
    reproduction = None
    if wanted.reproduction:
        of_day = partial(effective_r_of, model, values=paths.values)
        reproduction = jax.vmap(of_day)(paths.times, paths.people)
    return Readings(
        read_along(model, wanted.formulas, paths.times, paths.people, paths.values),
        paths.amounts,
        {name: AT_START[name](model, paths.values) for name in wanted.at_start},
        reproduction,
        paths.people if wanted.people else None,
        paths.end,
    )


def _read_many(
    problem: Problem, wanted: Wanted, draws: Draw, rows: Int[Array, " some"]
) -> Readings:
    """`rows` gives the draws a first axis even where nothing is drawn."""
    return side_by_side(lambda draw, _: read(problem, wanted, draw), problem.structure.on_cpu)(
        draws, rows
    )


def run(
    ensemble: Ensemble,
    wanted: Wanted,
    reduce: Callable[[Readings, Int[Array, " some"]], Result],
    on_cpu: bool = True,
) -> Result:
    """Roll every draw out, and join what `reduce` keeps of each group of them, given its rows.

    A draw that cannot be solved is NaN.
    """
    problem = ensemble.problem(wanted.formulas, FixedSteps(np.asarray(1)), on_cpu)

    def some(rows: Int[Array, " some"]) -> Result:
        solve = partial(_solved, problem, wanted, ensemble.draws(rows), rows)
        found = (
            solve(problem.stepping) if ensemble.chance else _accurate(solve, problem.model.stiff)
        )
        count = rows[-1] - rows[0] + 1
        with np.errstate(all="ignore"):
            return reduce(jax.tree.map(lambda x: x[:count], found), rows[:count])

    parts = map_on_cores(some, even_groups(ensemble.count, _FEW if on_cpu else _MANY))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _solved(problem: Problem, wanted: Wanted, draws: Draw, rows: Array, method: Any) -> Readings:
    problem = replace(problem, stepping=method)
    return evaluate(_read_many, problem, draws, rows, static=(wanted,), hot=True)


def _accurate(solve: Callable[[Any], Readings], stiff: bool) -> Readings:
    """Solve with ever more steps until the curves settle, and failing that with adaptive ones."""
    steps, coarse = 1, None
    while steps <= _MOST_STEPS_A_DAY and not stiff:
        fine = solve(FixedSteps(np.asarray(steps)))
        if coarse and _difference(coarse, fine) < _SETTLED:
            return fine
        steps, coarse = 2 * steps, fine
    return solve(AdaptiveSteps(rtol=_TIGHT, stiff=stiff))


def steps_needed(problem: Problem, wanted: Wanted, draws: Draw, count: int) -> int | None:
    """The fewest steps a day with which most of these draws are settled, if any will do."""
    solve, steps = partial(_solved, problem, wanted, draws, np.arange(count)), 1
    while steps <= _MOST_STEPS_A_DAY and not problem.model.stiff:
        coarse, fine = (solve(FixedSteps(np.asarray(each))) for each in (steps, 2 * steps))
        # Those that no steps can solve have no say.
        people = sum(x.reshape(count, -1).sum(axis=1) for x in fine.last.people.values())
        solved = np.isfinite(people)
        pair = jax.tree.map(itemgetter(solved), (coarse, fine))
        if solved.mean() > 0.5 and _difference(*pair) < _SETTLED:
            return steps
        steps *= 2
    return None


def _difference(coarse: Readings, fine: Readings) -> float:
    """The largest change in any curve as a share of its peak, which is NaN if a solve failed."""
    people = np.array([x.sum() for each in (coarse, fine) for x in each.last.people.values()])
    worst = [0 * people.sum()]
    with np.errstate(all="ignore"):
        for old, new in zip(
            [*coarse.curves, coarse.amounts], [*fine.curves, fine.amounts], strict=True
        ):
            # A formula may have no value on some days, such as a ratio to nobody.
            old, new = (np.where(np.isfinite(new), x, 0.0) for x in (old, new))
            change = np.abs(new - old).max(axis=-1) / (np.abs(new).max(axis=-1) + 1e-12)
            worst.append(change.max(initial=0.0))
    return float(np.max(worst))
