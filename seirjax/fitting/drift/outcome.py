"""What a chain's optimum implies on each day, and for each knot, with Laplace's uncertainty."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from seirjax.fitting.drift.chain import Links, passage
from seirjax.fitting.drift.search import ChainOptimum
from seirjax.fitting.problem import Problem
from seirjax.model.arrays import Numeric
from seirjax.model.formula import Formula
from seirjax.model.populations import infections
from seirjax.model.reproduction import effective_r_of
from seirjax.runtime.programs import program
from seirjax.solvers.derivatives import with_jacobian
from seirjax.solvers.march import read_along

_LINKS_AT_ONCE = 16


class Curves(NamedTuple):
    """Rows by days: each channel's rise or level, R if the model has one, and each compartment."""

    each_day: Numeric
    reproduction: Numeric
    compartments: Numeric


def compartment_names(problem: Problem) -> list[str]:
    return list(dict.fromkeys([*problem.model.compartments, *problem.model.columns]))


def _of_links(
    problem: Problem, links: Links, indices: Numeric, starts: Numeric
) -> tuple[Curves, Curves]:
    model, moving, times = problem.model, len(links.sd), links.times
    formulas = [Formula(name) for name in compartment_names(problem)]

    def curves(start: Numeric, index: Numeric) -> Curves:
        solved = passage(problem, links, index, start[:-moving], start[-moving:])
        at = times[index], solved.states
        r = jnp.zeros((0, times.shape[1]), times.dtype)
        if infections(model):
            r = jax.vmap(lambda t, state: effective_r_of(model, t, state, solved.values))(*at)[None]
        people = jnp.stack(read_along(model, formulas, *at, solved.values))
        return Curves(jnp.pad(solved.each_day, [(0, 0), (1, 0)], "edge"), r, people)

    return jax.vmap(with_jacobian(curves))(starts, indices)


def daily_curves(best: ChainOptimum) -> tuple[Curves, Curves]:
    """The curves on each day of the window, and the standard deviations of their logarithms."""
    chain, path = best.chain, best.descent.path
    starts, found = np.hstack([path.points[:-1], path.changes]), []
    for first in range(0, chain.count, _LINKS_AT_ONCE):
        indices = np.minimum(first + np.arange(_LINKS_AT_ONCE), chain.count - 1)
        arguments = chain.links, indices, starts[indices]
        run = program(_of_links, (chain.task.problem,), arguments, hot=True)
        found.append(jax.device_get(run(*arguments)))
    values, slopes = jax.tree.map(lambda *parts: np.concatenate(parts)[: chain.count], *found)
    times = chain.links.times[: chain.count].ravel()
    # A knot ends one link and starts the next, and only the former has its day's rise.
    _, places = np.unique(times, return_index=True)

    def by_day(parts: np.ndarray) -> np.ndarray:
        return np.moveaxis(parts, 1, 0).reshape(parts.shape[1], len(times))[:, places]

    def log_sd(value: np.ndarray, slope: np.ndarray) -> np.ndarray:
        variance = np.sum(slope @ best.of_links[:, None] * slope, axis=-1)
        return by_day(np.sqrt(np.maximum(variance, 0)) / np.where(value > 0, value, np.inf))

    return Curves(*map(by_day, values)), Curves(*map(log_sd, values, slopes))


def joint_covariance(best: ChainOptimum) -> np.ndarray:
    """That of the constants and then each drift's log factors, knot by knot."""
    count, rule = best.chain.count, best.descent.rule
    free, moving, size = len(best.of_constants), len(best.chain.links.sd), len(best.of_last_point)
    levels = slice(free, free + moving)
    points = np.concatenate([best.of_links[1:, :size, :size], best.of_last_point[None]])
    joint = np.zeros((free + count * moving,) * 2)
    joint[:free, :free] = best.of_constants
    # The covariance of the latest point with all that came before it.
    across = best.descent.opening @ best.of_constants
    for index, (point, gain, slopes) in enumerate(zip(points, *rule[1::2], strict=False)):
        onward = slopes[:size, :size] + slopes[:size, size:] @ gain
        across = np.hstack([onward @ across, point[:, levels]])
        joint[free + index * moving :, : across.shape[1]][:moving] = across[levels]
    joint = np.tril(joint) + np.tril(joint, -1).T
    order = np.r_[:free, free + np.arange(count * moving).reshape(count, moving).T.ravel()]
    return joint[np.ix_(order, order)]
