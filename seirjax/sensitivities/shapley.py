"""Shapley effects from given draws, whose parameters may be correlated.

A parameter's effect is the share of the variance that knowing it explains, averaged over the
orders in which the parameters might become known (Owen 2014). What a set of them explains is
estimated by a polynomial regression, so every run is a real draw, and none leaves the posterior.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, stats

from seirjax.model.arrays import Array
from seirjax.sensitivities.indices import Indices, bootstrap

# Products are taken among this many groups, those most correlated with the output.
_INTERACTING = 8
# The orders that an estimate averages over, and the first of those that its resamples do.
_ORDERS, _ORDERS_RESAMPLED, _RESAMPLES = 2048, 24, 200
_DRAWS_A_TERM = 4
_RIDGE = 1e-9


def fewest_draws(sizes: Sequence[int]) -> int:
    """Count the draws that groups of these sizes need."""
    products = math.comb(min(len(sizes), _INTERACTING), 2)
    return _DRAWS_A_TERM * (sum(sizes) + 2 * len(sizes) + products + 1)


def shapley(
    groups: Sequence[Float[Array, "columns draws"]], output: Float[Array, " draws"], seed: int
) -> tuple[Indices, Indices]:
    """Estimate each group's Shapley effect, and the share that it explains by itself."""
    terms, needs = _terms(groups, output)
    table, count = np.vstack([np.ones(len(output)), terms, output - output.mean()]), len(groups)
    table /= np.sqrt(np.mean(table**2, axis=1, keepdims=True)) + 1e-300
    orders = _orders(count, np.random.default_rng(seed))

    def effects(weights: np.ndarray, orders: np.ndarray) -> np.ndarray:
        gram = (table * weights) @ table.T + _RIDGE * np.eye(len(table))
        gains = [_gains(gram, needs, order, len(output)) for order in orders]
        first = [_gains(gram, needs, np.array([own]), len(output))[own] for own in range(count)]
        return np.concatenate([np.mean(gains, axis=0), first])

    value = effects(np.full(len(output), 1 / len(output)), orders)
    few = orders[:_ORDERS_RESAMPLED]
    rough = bootstrap(lambda weights: effects(weights, few), len(output), seed, _RESAMPLES)
    # A resample repeats draws, and so overfits anew. Only the width of its interval is kept.
    half = (rough.upper - rough.lower) / 2
    own, first = np.split(np.array([value, value - half, value + half]), 2, axis=1)
    return Indices(*own), Indices(*first)


def _terms(groups: Sequence[np.ndarray], output: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Make the regression's terms, each with the two groups that must be known for it."""
    terms, needs, leading = [], [], []
    for place, group in enumerate(groups):
        scores = np.array([_standardized(column) for column in group])
        # A group of many is curved along the one direction in which it best explains the output.
        along = np.linalg.lstsq(scores.T, output - output.mean())[0] @ scores
        leading.append(z := scores[0] if len(scores) == 1 else along / (along.std() or 1))
        terms += [*scores, z**2 - 1, z**3 - 3 * z]
        needs += [(place, place)] * (len(scores) + 2)
    strongest = np.argsort(-np.abs(np.array(leading) @ (output - output.mean())))[:_INTERACTING]
    for one, other in itertools.combinations(strongest, 2):
        terms.append(leading[one] * leading[other])
        needs.append((one, other))
    return np.array(terms), np.array(needs)


def _standardized(column: np.ndarray) -> np.ndarray:
    """Standardize a parameter, as a logarithm unless that would give it a long lower tail.

    Ranks would not do: their noise blurs the thin valley along which a fit's parameters trade off.
    """
    if not np.ptp(column):
        return 0 * column
    if column.min() > 0 and stats.skew(np.log(column)) > -1:
        column = np.log(column)
    return (column - column.mean()) / column.std()


def _orders(count: int, random: np.random.Generator) -> Int[Array, "orders groups"]:
    """List every order, or else random ones. Each is followed by its reverse."""
    if math.factorial(count) <= _ORDERS:
        forward = [own for own in itertools.permutations(range(count)) if own[0] <= own[-1]]
        half = random.permutation(forward)
    else:
        half = random.permuted(np.tile(np.arange(count), (_ORDERS // 2, 1)), axis=1)
    return np.stack([half, half[:, ::-1]], axis=1).reshape(-1, count)


def _gains(gram: np.ndarray, needs: np.ndarray, order: np.ndarray, draws: int) -> np.ndarray:
    """Give each group's rise in the adjusted R², as those in `order` become known in turn."""
    turns = np.full(needs.max() + 1, len(order))
    turns[order] = np.arange(len(order))
    enters = turns[needs].max(axis=1)
    known = np.searchsorted(np.sort(enters), np.arange(len(order)), "right")
    rows = np.r_[0, 1 + np.argsort(enters, kind="stable")[: known[-1]], -1]
    # The last row of the factor holds what each term explains beyond those before it.
    parts = linalg.cholesky(gram[np.ix_(rows, rows)], lower=True, check_finite=False)[-1, 1:] ** 2
    unexplained = (
        (1 - np.cumsum(parts)[known - 1] / parts.sum()) * (draws - 1) / (draws - 1 - known)
    )
    gains = np.zeros(len(turns))
    gains[order] = -np.diff(unexplained, prepend=1)
    return gains
