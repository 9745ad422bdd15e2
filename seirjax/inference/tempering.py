"""The posterior that draws follow: the model's own, widened as a fit's intervals are.

Where a series' errors are larger or more correlated than its likelihood assumes, that likelihood is
raised to a power under 1. The least pulls that keep the mode in
its place are then added, so that draws are centred on the estimates.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from seirjax.inference.laplace import Laplace, derived_precisions
from seirjax.inference.search.mode import Mode
from seirjax.inference.search.search import solver_at
from seirjax.model.arrays import Array
from seirjax.observation.noise import student_t_loss
from seirjax.problems.objective import score
from seirjax.problems.problem import Prediction, Problem, evaluate
from seirjax.problems.tilt import DEGREE, ReportTilt, Tilt
from seirjax.runtime.threads import unlocked_property

# As a share of its range, how near its bound a constant is on it.
_ON_BOUND = 1e-4


class Terms(NamedTuple):
    """An array for each kind of term: used reports, priors of two kinds, and drifts' changes."""

    reports: Float[Array, "..."]
    own: Float[Array, "..."]
    derived: Float[Array, "..."]
    changes: Float[Array, "..."]


@dataclass(frozen=True)
class Tempered:
    """A mode's objective to second order, as a sum of terms in one quantity each."""

    mode: Mode
    normal: Laplace

    @unlocked_property
    def used(self) -> Bool[Array, "rows points"]:
        return self.mode.setup.reports.used

    @unlocked_property
    def powers(self) -> Float[Array, " reports"]:
        """The power of each report's likelihood."""
        inflation = np.array([excess * run for excess, run in self.normal.scatter])
        return 1 / inflation[np.nonzero(self.used)[0]]

    @unlocked_property
    def tail_weights(self) -> Float[Array, " reports"]:
        """How much each report counts under heavy tails."""
        tails = self.mode.setup.problem.drifts.report_tails
        return student_t_loss(self.mode.outcome.deviances[self.used], tails)[1]

    def information(self, w: Float[Array, "*draws free"]) -> Float[Array, "*draws reports"]:
        """The tempered information on each expected report, under the noise that `w` holds."""
        mode, variances = self.mode, []
        by_constant = mode.derivatives.log_noise[..., : len(mode.w)]
        for row, each in enumerate(mode.setup.observations):
            own = np.exp(mode.outcome.log_noise[row] + (w - mode.w) @ by_constant[row].T)
            own = np.moveaxis(own, -1, 0)[: len(each.noise.parameters(1.0)), ..., None]
            means, trials = (
                x[row, self.used[row]] for x in (mode.outcome.means, mode.setup.reports.trials)
            )
            variances.append(each.noise.variance(means, trials, *own) + 0 * w[..., :1])
        return self.powers * self.tail_weights / np.concatenate(variances, axis=-1)

    @unlocked_property
    def changes(self) -> Float[Array, " changes"]:
        """The drifts' standardized changes at the mode."""
        descent = self.mode.descent
        return (
            descent.path.changes[: self.mode.setup.grid.count].ravel() if descent else np.zeros(0)
        )

    @unlocked_property
    def jacobians(self) -> Terms:
        mode, size = self.mode, len(self.normal.covariance)
        return Terms(
            mode.derivatives.means[self.used],
            np.eye(len(mode.w), size),
            mode.derived()[1],
            mode.changes if mode.descent else np.zeros((0, size)),
        )

    @unlocked_property
    def precisions(self) -> Terms:
        setup = self.mode.setup
        return Terms(
            self.information(self.mode.w),
            np.array([each.prior_precision for each in setup.free]),
            derived_precisions(self.mode),
            student_t_loss(self.changes**2, setup.problem.drifts.change_tails)[1],
        )

    def curvature(self, moving: Bool[Array, " free"]) -> Float[Array, "size size"]:
        """Gauss-Newton's matrix, made so steep in the other constants that they cannot move."""
        space = self.mode.setup.problem.space
        matrix: Array = sum(
            j.T @ (p[:, None] * j) for j, p in zip(self.jacobians, self.precisions, strict=True)
        )
        index = np.arange(len(moving))
        # The bounds alone hold a constant that nothing else does.
        least = np.where(moving, 1e-6, 1e18) / np.maximum(space.high - space.low, 1e-9) ** 2
        matrix[index, index] += least
        return matrix

    @unlocked_property
    def loss_slopes(self) -> Float[Array, " reports"]:
        """The derivative of the untempered loss in each expected report."""
        setup, outcome = self.mode.setup, self.mode.outcome
        means = setup.grid.split(outcome.means, 1.0)
        return setup.grid.joined(evaluate(_slopes, setup.problem, means, outcome.log_noise))[
            self.used
        ]

    @unlocked_property
    def pressure(self) -> Float[Array, " free"]:
        """The untempered objective's gradient in each constant that is on a bound, and else 0."""
        space, w = self.mode.setup.problem.space, self.mode.w
        near = _ON_BOUND * (space.high - space.low)
        on_low, on_high = w - space.low < near, space.high - w < near
        if not (on_low | on_high).any():
            return 0 * w
        solver = solver_at(self.mode)
        _, gradient, curvature = solver.model_at(w)[0]
        # With the others at their best, since across a steep valley rounding alone has a slope.
        free = ~(on_low | on_high | solver.held)
        step = np.linalg.lstsq(curvature[np.ix_(free, free)], gradient[free])[0]
        gradient = gradient - curvature[:, free] @ step
        return np.where(np.where(gradient > 0, on_low, on_high), gradient, 0.0)

    @unlocked_property
    def centring(self) -> Terms:
        """The least pulls that cancel the gradient which tempering leaves at the mode."""
        if (self.powers == 1).all():
            return Terms(*(0 * each for each in self.precisions))
        gradient = ((self.powers - 1) * self.loss_slopes) @ self.jacobians.reports
        # What presses a constant against its bound is tempered too, but goes on pressing.
        gradient[: len(self.mode.w)] += (1 - self.powers.mean()) * self.pressure
        of_curves = np.array([not each.of_noise for each in self.mode.setup.free])
        step = np.linalg.solve(self.curvature(of_curves), gradient)
        return Terms(
            *(p * (j @ step) for j, p in zip(self.jacobians, self.precisions, strict=True))
        )

    def tilts(
        self,
        pulls: Terms,
        report_weights: Float[Array, " reports"],
        change_weights: Float[Array, "draws changes"],
        barriers: Float[Array, "draws 2 free"],
    ) -> list[Tilt]:
        """Lay each draw's numbers out as the problem's programs take them."""
        setup, outcome, count = self.mode.setup, self.mode.outcome, len(barriers)
        grid, drifts = setup.grid, len(setup.problem.drifts.sd)
        rows, points = np.nonzero(self.used)

        def by_report(values: Array, padding: float) -> Array:
            shape = (*values.shape[:-1], grid.shape[0], len(self.used), grid.shape[1])
            found = np.full(shape, padding)
            found[..., grid.segment[points], rows, grid.place[points]] = values
            return found

        def by_change(values: Array) -> Array:
            room = grid.shape[0] * drifts - values.shape[1]
            return np.pad(values, [(0, 0), (0, room)]).reshape(count, grid.shape[0], drifts)

        weights, centres = by_report(report_weights, 0.0), by_report(outcome.means[self.used], 1.0)
        derived = self.mode.derived()[0]
        linear = pulls.derived[..., None] * (np.arange(DEGREE) == 0)
        parts = by_change(change_weights), by_change(pulls.changes), pulls.own, barriers, linear
        return [
            Tilt(ReportTilt(weights, on_reports, centres), *own, derived)  # type: ignore[call-arg]
            for on_reports, *own in zip(by_report(pulls.reports, 0.0), *parts, strict=True)
        ]

    def target(self, placing: Float[Array, "draws derived"]) -> list[Tilt]:
        """The tempered posterior itself, with these further pulls on the derived quantities."""
        ones = np.ones((len(placing), 1))
        pulls = Terms(*(ones * each for each in self.centring))
        pulls = pulls._replace(derived=pulls.derived + placing)
        unbarred = np.zeros((len(placing), 2, len(self.mode.w)))
        return self.tilts(pulls, self.powers, ones + 0 * self.changes, unbarred)


def _slopes(
    problem: Problem, means: Float[Array, "segments rows steps"], log_noise: Array
) -> Float[Array, "segments rows steps"]:
    def of_segment(index: Array) -> Array:
        return score(problem, Prediction(means[index], log_noise), index).gradient.means

    return jax.lax.map(of_segment, np.arange(len(means)))
