"""Draws from the posterior by randomized maximum a posteriori (Ba et al. 2021).

Each draw is the fit done again from its mode, with the reports and the priors perturbed at random.
So it stays in a curved valley, which a draw of Laplace's normal distribution would leave.
Importance weights, to the order of Gauss-Newton, check the draws.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import chdtri, log_ndtr, softmax

from seirjax.errors import NoResultError
from seirjax.inference.laplace import laplace
from seirjax.inference.outcome import linearized
from seirjax.inference.perturbations import Imposed, Perturbation, Perturbations
from seirjax.inference.search.dense import fine_enough_for
from seirjax.inference.search.mode import Mode
from seirjax.inference.search.multistart import Progress
from seirjax.inference.search.optimizers import TiltedMinimum
from seirjax.inference.search.search import ModeSolver, solver_at
from seirjax.inference.tempering import Tempered
from seirjax.model.arrays import Array
from seirjax.problems.problem import NO_TAILS, Free
from seirjax.problems.tilt import Tilt
from seirjax.runtime.devices import is_cpu
from seirjax.runtime.lockstep import MOST_TASKS
from seirjax.runtime.threads import map_in_step, map_on_cores

# Draws are made in blocks, each with its own random numbers, so more draws keep the earlier ones.
_BLOCK = 25
# The first blocks are weighed against the posterior.
_WEIGHED_BLOCKS = 4
_MOST_TRIES = 4
# A finer tolerance, for when the barriers of both bounds of a constant have this weight.
_FINE, _BOTH_NEAR = 2e-4, 0.05
# In log-probability, what a descent may leave to gain, and what an unconverged one could.
_TOLERANCE, _UNCONVERGED = 0.02, 1.0
# A draw has left the data if its curves are this many times further off than chance would put them.
_ASTRAY, _BY_CHANCE = 3.0, 1e-4


class Draws(NamedTuple):
    """Draws of a posterior, and how well they checked out.

    Args:
        levels: Each drift's log factor on each knot.
        rejected: The share of descents that failed, or whose curves left the data.
        efficiency: What the draws are worth under importance weights, as a share of their number.
    """

    w: Float[Array, "draws free"]
    levels: Float[Array, "draws knots drifts"]
    rejected: float
    efficiency: float


class _Draw(NamedTuple):
    w: Free
    levels: Float[Array, "knots drifts"]
    log_weight: float
    astray: bool


def draw(
    mode: Mode,
    count: int,
    seed: Sequence[int],
    given: Imposed | None = None,
    other_optima: Sequence[Free] = (),
    progress: Progress | None = None,
) -> Draws:
    """Draw from the tempered posterior around a mode.

    Args:
        other_optima: Rivals of the mode. Each gets the share of the draws that its evidence asks.
    """
    given = given or Imposed.nothing(count, len(mode.w))
    modes = [mode]
    for w in other_optima:
        outcome, derivatives = linearized(mode.setup, w)
        modes.append(replace(mode, w=w, outcome=outcome, derivatives=derivatives))
    sources = [
        Perturbations(Tempered(each, laplace(each)), np.isfinite(given.values[0])) for each in modes
    ]
    chosen = np.random.default_rng(seed).choice(len(modes), count, p=_shares(sources))
    places, counts = np.unique(chosen, return_counts=True)
    parts = [_around(sources[i], [*seed, i], given.take(chosen == i), progress) for i in places]
    order = np.argsort(np.argsort(chosen, kind="stable"))
    w, levels, *checks = zip(*parts, strict=True)
    if (finer := fine_enough_for(mode.setup, np.concatenate(w))) is not mode.setup:
        return draw(replace(mode, setup=finer), count, seed, given, other_optima, progress)
    rejected, efficiency = np.average(checks, axis=1, weights=counts).tolist()
    return Draws(np.concatenate(w)[order], np.concatenate(levels)[order], rejected, efficiency)


def _shares(sources: Sequence[Perturbations]) -> Float[Array, " optima"]:
    """The share of the posterior that lies around each optimum."""
    if len(sources) == 1:
        return np.ones(1)
    mode, moving = sources[0].tempered.mode, sources[0].moving
    (target,) = sources[0].tempered.target(np.zeros((1, len(mode.setup.derived_priors))))
    solver = solver_at(mode)
    starts = [np.where(moving, each.tempered.mode.w, mode.w) for each in sources]
    ends = [_descend(solver, moving, target, w) for w in starts]
    logs = [_log_evidence(solver, moving, target, end.w, end.path) for end in ends]
    return softmax(np.nan_to_num(logs, nan=-1e300))


def _around(
    source: Perturbations,
    seed: Sequence[int],
    given: Imposed,
    progress: Progress | None,
) -> Draws:
    """Draws around one optimum."""
    mode, count = source.tempered.mode, len(given.values)
    space, none = mode.setup.problem.space, np.asarray(NO_TAILS)
    # Each perturbation stands in for the heavy tails by weights of its own.
    drifts = mode.setup.problem.drifts._replace(report_tails=none, change_tails=none)
    solver = solver_at(replace(mode, setup=mode.setup.changed(drifts=drifts)))
    inward = np.minimum(source.sd, (space.high - space.low) / 4) * source.nearness / 2
    origin = np.clip(mode.w, space.low + inward[0], space.high - inward[1])

    def block(index: int) -> tuple[list[_Draw | None], int]:
        random, rows = np.random.default_rng([*seed, index]), index * _BLOCK + np.arange(_BLOCK)
        one = partial(_one, solver, source, origin, index < _WEIGHED_BLOCKS)
        found: list[_Draw | None] = [None] * int(np.sum(rows < count))
        again, failures = list(range(len(found))), 0
        for _ in range(_MOST_TRIES):
            perturbations = source.draw(random, given.take(np.minimum(rows, count - 1)))
            own = [perturbations[row] for row in again]
            ends = map(one, own) if on_cpu else map_in_step(one, own)
            for row, end in zip(again, ends, strict=True):
                found[row] = end or found[row]
            # One that is astray every time was put there by what is imposed, and is kept.
            again = [row for row, each in enumerate(found) if not each or each.astray]
            failures += len(again)
            if not again:
                break
        return found, failures

    # On a GPU, the descents of many blocks share each call of a program.
    on_cpu = is_cpu()
    each_block: Any = map_on_cores if on_cpu else partial(map_in_step, at_once=MOST_TASKS // _BLOCK)
    blocks = each_block(block, range(-(-count // _BLOCK)), progress)
    found = [each for draws, _ in blocks for each in draws]
    sound = [each for each in found if each]
    if 2 * len(sound) < count:
        raise NoResultError(
            "This fit cannot be sampled: most of its draws failed to follow the data. Fix "
            "parameters that the data do not determine, or fit with --intervals nuts."
        )
    filled = [each or sound[row % len(sound)] for row, each in enumerate(found)]
    failures = sum(failures for _, failures in blocks)
    return Draws(
        np.stack([each.w for each in filled]),
        np.stack([each.levels for each in filled]),
        failures / (failures + len(sound)),
        _efficiency([each for each in sound if np.isfinite(each.log_weight)]),
    )


def _one(
    solver: ModeSolver, source: Perturbations, origin: Free, weighed: bool, own: Perturbation
) -> _Draw | None:
    """Make one descent, which gives None if it fails."""
    start = np.where(source.moving, origin, own.held)
    # Where only the bounds hold a constant, its barriers are all that there is to gain.
    flat = (source.nearness.min(axis=0) > _BOTH_NEAR).any()
    end = _descend(solver, source.moving, own.tilt, start, _FINE if flat else _TOLERANCE)
    grid, used = source.tempered.mode.setup.grid, source.tempered.used
    distance = own.information @ grid.joined(own.tilt.reports.distance(end.means))[used] ** 2
    freedom = (
        source.leverages.reports.sum()
        + source.given.sum()
        + len(source.tempered.mode.setup.cut)
        + 1
    )
    if not (end.gain < _UNCONVERGED and np.isfinite(distance)):
        return None
    astray = distance > _ASTRAY * chdtri(freedom, _BY_CHANCE)
    log_weight = np.nan
    if weighed:
        evidence = partial(_log_evidence, solver, source.moving, own.plain)
        # From the draw, since a long descent may stop short, and one such weight spoils them all.
        centre = _descend(solver, source.moving, own.plain, end.w)
        log_weight = evidence(end.w, end.path) - evidence(centre.w, centre.path)
    return _Draw(np.where(source.moving, end.w, own.variances), end.levels, log_weight, astray)


def _descend(
    solver: ModeSolver,
    moving: Bool[Array, " free"],
    tilt: Tilt,
    start: Free,
    tolerance: float = _TOLERANCE,
) -> TiltedMinimum:
    space = solver.setup.problem.space
    bounds = np.where(moving, space.low, start), np.where(moving, space.high, start)
    return solver.tilted(tilt, start, bounds, tolerance)


def _log_evidence(
    solver: ModeSolver, moving: Bool[Array, " free"], tilt: Tilt, w: Free, path: Any
) -> float:
    """The log of the posterior's mass, by Laplace's method from the quadratic model at `w`."""
    (value, gradient, curvature), of_changes = solver.model_at(w, tilt, path)
    space, gradient = solver.setup.problem.space, gradient[moving]
    # Each constant is at least as sure as its bounds make it.
    precision = curvature[np.ix_(moving, moving)] + np.diag(
        12 / (space.high - space.low)[moving] ** 2
    )
    covariance = np.linalg.inv(precision)
    step = -covariance @ gradient
    room = np.array([w - space.low, space.high - w])[:, moving] + [step, -step]
    # The bound that cuts off the most stands for all, since those cut off much the same.
    within = log_ndtr(np.min(room / np.sqrt(np.diag(covariance)), initial=np.inf))
    volume = np.linalg.slogdet(precision)[1] + of_changes
    return float(within - gradient @ step / 2 - value - volume / 2)


def _efficiency(draws: Sequence[_Draw]) -> float:
    """Kish's effective share of the draws."""
    if not draws:
        return 0.0
    weights = softmax([each.log_weight for each in draws])
    return float(1 / (weights @ weights) / len(weights))


def cut_profile(tempered: Tempered, name: str, offsets: Float[Array, " points"]) -> Array:
    """The tempered objective, less the prior that holds a derived quantity, as that is moved."""
    setup = tempered.mode.setup
    moving: Bool[Array, " free"] = Perturbations(tempered, np.zeros(len(setup.free), bool)).moving
    place, solver = list(setup.derived_priors).index(name), solver_at(tempered.mode)
    precision = tempered.precisions.derived[place]
    pulls = precision * offsets
    tilts = tempered.target(np.outer(pulls, np.arange(len(setup.derived_priors)) == place))
    values = np.array([_descend(solver, moving, tilt, tempered.mode.w).value for tilt in tilts])
    off_centre = np.log(setup.derived_priors[name].arguments[0]) - tilts[0].derived_centres[place]
    return values + pulls * (offsets / 2 + off_centre)
