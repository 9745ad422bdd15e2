"""The search along a chain: descents that alternate with estimates of the reports' spread."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from seirjax.errors import NoResultError
from seirjax.fitting.drift.descent import Descent, Noise, descend_chain, tamed
from seirjax.fitting.drift.opening import guesses, opening
from seirjax.fitting.drift.riccati import Path
from seirjax.fitting.drift.task import ChainTask
from seirjax.fitting.outcome import tight_method
from seirjax.fitting.parameter_space import Unknown
from seirjax.model.arrays import Numeric
from seirjax.runtime.programs import program
from seirjax.solvers.methods import FixedSteps

# Degrees of freedom. So many are as good as a normal distribution.
REPORT_TAILS, CHANGE_TAILS, _NO_TAILS = 4.0, 4.0, 1e8
_ROUNDS = 3
_MOST_STEPS = 300
# In units of log-probability: where a round ends, where the last does, and what has converged.
_ROUGH, _FINE, _CONVERGED = 0.3, 0.003, 0.1
# The usual dispersion of a week's count, and how many reports that knowledge is worth.
_USUAL_DISPERSION, _WORTH = 0.0015, 30.0
# Errors of the steps, as a share of an expected report. Past the first the descent goes on with
# finer steps, and past the second it starts again.
_ACCURATE, _MISLEADING = 2e-3, 0.5
_FINEST = 64


@dataclass(frozen=True)
class ChainOptimum:
    """The minimum and its Laplace approximation. `chain` holds the steps that proved fine."""

    chain: ChainTask
    noise: Noise
    descent: Descent
    # Of the constants, of each point, and of each link's point and changes together.
    of_constants: np.ndarray
    of_last_point: np.ndarray
    of_links: np.ndarray
    iterations: int

    @property
    def converged(self) -> bool:
        return bool(self.descent.promised < _CONVERGED)

    @property
    def restart(self) -> tuple[Path, Numeric]:
        return self.descent.path, self.descent.rule.gains

    @property
    def freedom(self) -> np.ndarray:
        """For each channel, its reports less the share of each that the fit has absorbed."""
        count, size = self.chain.count, len(self.of_last_point)
        seen = self.descent.rule.jacobians[:count, size:]
        variances = np.sum(seen @ self.of_links * seen, axis=-1)
        leverages = np.clip(variances * self.descent.costs.mean_bends[:count], 0, 1)
        return np.sum((1 - leverages) * self.chain.links.reports.used[:count], axis=0)


class _UnsolvedError(Exception):
    """The steps are so coarse that the solve fails, or that the descent has been misled."""


def search_chain(chain: ChainTask) -> ChainOptimum:
    try:
        return _search(chain)
    except _UnsolvedError:
        if finer := _with_finer_steps(chain, 4):
            return search_chain(finer)
    raise NoResultError(
        f"{chain.model.name} could not be solved along these data. Check that `seirjax simulate` "
        "runs it, or fix some of its parameters with --fix."
    )


def _search(chain: ChainTask) -> ChainOptimum:
    spreads = np.array([_usual_spread(chain, index) for index in range(len(chain.spreads))])
    free = np.array([isinstance(spread, Unknown) for spread in chain.spreads])
    # Heavy tails come later, since from afar they would take whole waves for outliers.
    noise = Noise(np.where(free, 4 * spreads, spreads), *np.full(2, _NO_TAILS))
    best = _descended(chain, noise, *first_path(chain), _ROUGH)
    tails = np.array([REPORT_TAILS if chain.heavy_tails else _NO_TAILS, CHANGE_TAILS])
    for round_ in range(_ROUNDS):
        noise = Noise(_spreads(best, spreads, tails[0]), *tails)
        tolerance = _FINE if round_ == _ROUNDS - 1 else _ROUGH
        best = _descended(best.chain, noise, *best.restart, tolerance, best.iterations)
    while finer := _finer(best):
        best = _descended(finer, noise, *best.restart, _FINE, best.iterations)
    return best


def _usual_spread(chain: ChainTask, index: int) -> float:
    spread = chain.spreads[index]
    if not isinstance(spread, Unknown):
        return spread
    usual = chain.task.problem.channels[index].likelihood == "negbin"
    return float(np.clip(_USUAL_DISPERSION if usual else spread.guess, spread.low, spread.high))


def first_path(chain: ChainTask) -> tuple[Path, Numeric]:
    """No drift, and an R0 of 1, so that the first epidemic neither explodes nor dies out."""
    task, (room, channels) = chain.task, chain.links.reports.used.shape
    w = guesses(task)
    first, (r0, _), _ = opening(task, w)
    spreading = {e for n in chain.model.transmission for e in chain.model.parameter(n).elements}
    scaled = [unknown.log and unknown.name in spreading for unknown in task.unknowns]
    if 0 < float(r0) < np.inf:
        w = np.clip(w - np.log(float(r0)) * np.array(scaled), task.inputs.low, task.inputs.high)
    moving, size = len(chain.links.sd), len(first)
    path = Path(w, np.zeros((room, moving)), np.zeros((room + 1, size)), np.ones((room, channels)))
    return path, np.zeros((room, moving, size))


def _run(chain: ChainTask, noise: Noise, path: Path, gains: Any, *limits: Any) -> Descent:
    arguments = chain.links, noise, path, gains, *map(np.asarray, limits)
    run = program(descend_chain, (chain.task.problem,), arguments, hot=True)
    return jax.device_get(run(*arguments))


def _descended(
    chain: ChainTask, noise: Noise, path: Path, gains: Numeric, tolerance: float, spent: int = 0
) -> ChainOptimum:
    descent = _run(chain, noise, path, gains, _MOST_STEPS, tolerance)
    if not np.isfinite(descent.value + descent.promised):
        raise _UnsolvedError
    covariances = _covariances(chain, descent)
    return ChainOptimum(chain, noise, descent, *covariances, spent + int(descent.iterations))


def _covariances(chain: ChainTask, descent: Descent) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Under the rule, the posterior is itself a chain, so one pass forward gives them all."""
    inputs, rule, size = chain.task.inputs, descent.rule, len(descent.opening)
    # Where the data and the priors are silent, a constant is spread evenly over its bounds.
    constants = np.linalg.inv(descent.precision + np.diag(12 / (inputs.high - inputs.low) ** 2))
    point = descent.opening @ constants @ descent.opening.T
    links = np.empty((chain.count, *rule.jacobians.shape[2:] * 2))
    for joint, gain, own, jacobian in zip(links, *rule[1:], strict=False):
        joint[:size, :size], joint[size:, :size] = point, gain @ point
        joint[:size, size:] = joint[size:, :size].T
        joint[size:, size:] = joint[size:, :size] @ gain.T + own
        point = jacobian[:size] @ joint @ jacobian[:size].T
        # No gain acts on the lopsided part that rounding leaves, so it would grow with each wave.
        point = (point + point.T) / 2
    return constants, point, links


def _spreads(best: ChainOptimum, usual: np.ndarray, tails: float) -> np.ndarray:
    """Match each channel's deviance to the degrees of freedom that the knots have left it.

    The likeliest spread would be none, since there is a knot for every report.
    """
    chain, now = best.chain, best.noise.spreads
    deviances = best.descent.deviances[: chain.count]
    scatter = (deviances * tamed(deviances, tails)[1]).sum(axis=0)
    powers = np.array(
        [2.0 if c.likelihood == "normal" else 1.0 for c in chain.task.problem.channels]
    )
    worth = _WORTH * np.array([c.likelihood == "negbin" for c in chain.task.problem.channels])
    found = (now**powers * scatter + worth * usual) / np.maximum(best.freedom + worth, 1.0)
    return np.array(
        [
            np.clip(value, spread.low, spread.high) if isinstance(spread, Unknown) else spread
            for value, spread in zip(found ** (1 / powers), chain.spreads, strict=True)
        ]
    )


def _with_finer_steps(chain: ChainTask, factor: int) -> ChainTask | None:
    method: Any = chain.task.inputs.method
    if not isinstance(method, FixedSteps):
        return None
    steps = np.asarray(method.steps * factor)
    task = chain.task.with_inputs(
        method=FixedSteps(steps) if steps <= _FINEST else tight_method(chain.model)
    )
    return replace(chain, task=task, links=chain.links._replace(inputs=task.inputs))


def _finer(best: ChainOptimum) -> ChainTask | None:
    """The chain with twice the steps, if they change the solve from day 0 with the same knots."""
    finer, path = _with_finer_steps(best.chain, 2), best.descent.path
    if finer is None:
        return None
    again = _run(finer, best.noise, path, 0 * best.descent.rule.gains, 0, 0.0)
    error = np.max(np.abs(again.path.means - path.means) / (path.means + 1))
    if not (np.isfinite(again.value) and error < _MISLEADING):
        raise _UnsolvedError
    return finer if error > _ACCURATE else None
