"""The Laplace approximation: a normal distribution of the parameters on their working scale.

Its vector holds the free constants, and then where rates drift the coordinates of the mode's guide.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int
from scipy.special import stdtrit

from seirjax.inference.residuals import Scatter, scatter, spread_places
from seirjax.inference.search.mode import Mode
from seirjax.model.arrays import Array
from seirjax.observation.noise import student_t_loss
from seirjax.problems.objective import information
from seirjax.problems.parameter_space import FreeParameter, ParameterSpace
from seirjax.problems.problem import Prediction

LEVEL = 0.95
TAILS = ((1 - LEVEL) / 2, (1 + LEVEL) / 2)

# Past this ratio of the data's precision to the prior's, rounding would swamp the latter.
_WELL_CONDITIONED = 1e8

Gradients = Float[Array, "*quantities size"]
Matrix = Float[Array, "size size"]


@dataclass(frozen=True)
class Laplace:
    covariance: Matrix
    # The precision that the priors and the bounds give the constants before any data.
    before: Float[Array, "free free"]
    # The standard deviations from the estimate to each end of an interval.
    reach: float
    scatter: list[Scatter]
    # For each row, its reports over what is left of them after fitting.
    bias: Float[Array, " rows"]
    # What each constant's variance was multiplied by for its residuals' scatter and runs.
    widening: Float[Array, " free"]

    @property
    def of_constants(self) -> Float[Array, "free free"]:
        return self.covariance[: len(self.before), : len(self.before)]

    @cached_property
    def sd(self) -> Float[Array, " free"]:
        return np.sqrt(np.diag(self.of_constants))

    @cached_property
    def prior_sd(self) -> Float[Array, " free"]:
        return np.sqrt(np.diag(np.linalg.inv(self.before)))

    def ends(self, w: Float[Array, " free"], space: ParameterSpace) -> Float[Array, "2 free"]:
        """Where the bounds are all that holds a constant, any value within them may be right."""
        unheld = self.sd**2 * 12 > 0.5 * (space.high - space.low) ** 2
        around = w + np.outer([-1, 1], self.reach * self.sd)
        return np.where(unheld, [space.low, space.high], around)

    def sd_of(self, gradients: Gradients) -> Float[Array, "*quantities"]:
        return np.sqrt(np.maximum(np.vecdot(gradients @ self.covariance, gradients), 0.0))

    def owed_to_priors(self, gradients: Gradients) -> Float[Array, "*quantities"]:
        """The share of a quantity's variance that would grow in step with the priors' variances."""
        across = gradients @ self.covariance[:, : len(self.before)]
        part = np.vecdot(across @ self.before, across)
        return part / np.maximum(self.sd_of(gradients) ** 2, np.finfo(float).tiny)

    def shifts(self, count: int, random: np.random.Generator) -> Float[Array, "draws size"]:
        """Draws of the parameters less their estimates."""
        sd = np.sqrt(np.diag(self.covariance))
        # The ridge is for directions that the data have all but fixed.
        root = np.linalg.cholesky(self.covariance / np.outer(sd, sd) + 1e-10 * np.eye(len(sd)))
        return random.standard_normal((count, len(sd))) @ root.T * sd


def laplace(mode: Mode) -> Laplace:
    """From the Fisher information, corrected for short series and for what the residuals show."""
    before, blocks, found = _precision_before(mode), _information(mode), scatter(mode)
    prior, free = np.pad(before, (0, blocks.shape[-1] - len(before))), len(before)
    if mode.descent:
        prior += mode.precision_of_changes()
    counts = mode.setup.reports.used.sum(axis=1)
    places = [] if mode.descent else spread_places(mode)
    normal = corrected(blocks, prior, free, counts, found, places)
    # The spread of pooled reports comes mostly from its prior.
    reach = float(stdtrit(np.inf, TAILS[1])) if mode.setup.pooled else normal.reach
    # What narrows a parameter for the search is no knowledge of it.
    for index, each in enumerate(mode.setup.free):
        if each.name in mode.setup.cut:
            before[index, index] = mode.setup.cut[each.name] ** -2
    return replace(normal, covariance=with_cut(mode, normal.covariance), before=before, reach=reach)


def corrected(
    blocks: Float[Array, "rows size size"],
    prior: Matrix,
    free: int,
    counts: Int[Array, " rows"],
    found: list[Scatter],
    places: Sequence[int | None],
) -> Laplace:
    """From each row's information, count of reports, scatter, and the place of its free spread."""
    plain = _covariance(blocks, np.ones(len(blocks)), prior)
    spent, bias = np.einsum("ij,cji->c", plain, blocks), np.ones(len(blocks))

    # A spread fitted by maximum likelihood is too small by the parameters that were fitted too.
    for place in set(places) - {None}:
        rows = np.array(places) == place
        bias[rows] = counts[rows].sum() / max(counts[rows].sum() - max(spent[rows].sum() - 1, 0), 1)
    doubt = np.array([excess * run for excess, run in found])
    freedom = max(np.sum(counts / [run for _, run in found]) - spent.sum(), 4.0)
    widened = plain if (doubt == 1).all() else _covariance(blocks, doubt, prior)
    return Laplace(
        widened if (bias == 1).all() else _covariance(blocks, doubt * bias, prior),
        prior[:free, :free],
        float(stdtrit(freedom, TAILS[1])),
        found,
        bias,
        (np.diag(widened) / np.diag(plain))[:free],
    )


def with_cut(mode: Mode, covariance: Matrix) -> Matrix:
    """Add how far the mode would move with each quantity that the data were not let move.

    This is the cut posterior (Plummer 2015), to first order.
    """
    for name, sd in mode.setup.cut.items():
        gradient = mode.log_gradient(name)
        along = covariance @ gradient / (gradient @ covariance @ gradient)
        covariance = covariance + sd**2 * np.outer(along, along)
    return covariance


def interval_ends(mode: Mode, normal: Laplace) -> Float[Array, "2 free"]:
    """Each constant's lower and upper end, on the working scale."""
    ends = normal.ends(mode.w, mode.setup.problem.space)
    places = spread_places(mode)
    for index, free in enumerate(mode.setup.free):
        if index in places and not free.prior:
            rows = [row for row, place in enumerate(places) if place == index]
            ends[:, index] = _ends_of_spread(mode, normal, rows, index)
    return ends


def _ends_of_spread(mode: Mode, normal: Laplace, rows: list[int], index: int) -> Float[Array, "2"]:
    """Measured in its own standard errors along the way, since those grow without end near zero."""
    setup, w = mode.setup, mode.w[index]
    grid = np.linspace(setup.problem.space.low[index], setup.problem.space.high[index], 200)
    noise, bias, pace = setup.observations[rows[0]].noise, normal.bias[rows[0]], 0 * grid
    for row in rows:
        used, others = (
            setup.reports.used[row],
            mode.outcome.log_noise[row, 1 : len(noise.parameters(1.0))],
        )
        arguments = mode.outcome.means[row, used], setup.reports.trials[row, used]
        each = noise.information(*arguments, np.exp(grid)[:, None], *np.exp(others))[0]
        pace += (each + 0 * grid[:, None]).sum(axis=1) / (normal.scatter[row].run * bias)
    pace = np.sqrt(pace)
    distance = np.cumsum(np.append(0, pace[1:] + pace[:-1]) / 2) * (grid[1] - grid[0])
    centre, reach = w + np.log(bias) / noise.power, np.array([-1, 1]) * normal.reach
    lower, upper = np.interp(np.interp(centre, grid, distance) + reach, distance, grid)
    return np.array([min(lower, w), upper])


def _information(mode: Mode) -> Float[Array, "rows size size"]:
    setup, outcome, derivatives = mode.setup, mode.outcome, mode.derivatives
    prediction = Prediction(outcome.means, outcome.log_noise)
    on_means, on_noise = information(setup.problem, prediction, setup.reports)
    on_means = on_means * student_t_loss(outcome.deviances, setup.problem.drifts.report_tails)[1]
    blocks = []
    for row, used in enumerate(setup.reports.used):
        jacobian = np.vstack([derivatives.means[row, used], derivatives.log_noise[row]])
        blocks.append(
            jacobian.T @ (np.append(on_means[row, used], on_noise[row])[:, None] * jacobian)
        )
    return np.stack(blocks)


def prior_precision(
    free: Sequence[FreeParameter], space: ParameterSpace
) -> Float[Array, "free free"]:
    """The priors' precision, or where they are wider, that of an even spread over the bounds."""
    priors = [each.prior_precision for each in free]
    return np.diag(np.maximum(priors, 12 / (space.high - space.low) ** 2))


def derived_precisions(mode: Mode) -> Float[Array, " derived"]:
    """The precision of the prior on each derived quantity, on its working scale."""
    setup = mode.setup
    return np.array(list(map(setup.derived_precision, setup.derived_priors, mode.derived()[0])))


def _precision_before(mode: Mode) -> Float[Array, "free free"]:
    own = prior_precision(mode.setup.free, mode.setup.problem.space)
    gradients = mode.derived()[1][:, : len(own)]
    return own + gradients.T * derived_precisions(mode) @ gradients


def _covariance(
    blocks: Float[Array, "rows size size"], doubt: Float[Array, " rows"], prior: Matrix
) -> Matrix:
    """By Godambe's sandwich, where each row's score has `doubt` times its nominal variance."""
    precision = blocks.sum(axis=0) / doubt[0] + prior
    if not np.ptp(doubt) and np.max(np.diag(precision) / np.diag(prior)) < _WELL_CONDITIONED:
        root = np.linalg.inv(np.linalg.cholesky(precision))
        return root.T @ root
    # In units of the prior's width, a direction that the data leave open has a variance of one.
    whitening = np.linalg.inv(np.linalg.cholesky(prior))
    sizes, directions = np.linalg.eigh(whitening @ blocks.sum(axis=0) @ whitening.T)
    kept = sizes > 1e-14 * max(sizes[-1], 1.0)
    strengths = np.sqrt(np.where(kept, sizes, 0.0) / doubt[0])
    if np.ptp(doubt):
        inverse_root = whitening.T @ directions[:, kept] / np.sqrt(sizes[kept])
        doubts, turn = np.linalg.eigh(
            inverse_root.T @ np.tensordot(doubt, blocks, 1) @ inverse_root
        )
        root = directions[:, kept] * np.sqrt(sizes[kept]) @ turn
        root /= np.sqrt(np.clip(doubts, doubt.min(), doubt.max()))
        directions, strengths, _ = np.linalg.svd(np.hstack([root, np.zeros_like(prior)]), False)
    directions = whitening.T @ directions
    return (directions / (1 + strengths**2)) @ directions.T
