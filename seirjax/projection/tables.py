"""Each scenario's draws as the table of outcomes: estimates, differences and ratios."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtri

from seirjax.inference.laplace import TAILS
from seirjax.model.arrays import Array
from seirjax.projection.comparisons import BASELINE

COLUMNS = [
    *("scenario", "output", "estimate", "lower", "upper"),
    *(f"{kind}{end}" for kind in ("difference", "ratio") for end in ("", "_lower", "_upper")),
]
Sample = Float[Array, " draws"]


def outcomes_of(draws: Mapping[str, pd.DataFrame], kinds: Mapping[str, str]) -> pd.DataFrame:
    """A row for each scenario and output, from a table of each scenario's outputs by draw."""
    rows = []
    for scenario, table in draws.items():
        for output, kind in kinds.items():
            own, base = table[output].to_numpy(), draws[BASELINE][output].to_numpy()
            with np.errstate(all="ignore"):
                numbers = (_of_chances if kind == "chance" else _of_numbers)(own, base)
            # A later day is no multiple of an earlier one.
            numbers[2] = np.nan if kind == "day" else numbers[2]
            numbers[:, 1:] = numbers[:, 1:] if len(own) > 1 else np.nan
            rows.append([scenario, output, *np.where(np.isfinite(numbers), numbers, np.nan).flat])
    return pd.DataFrame(rows, columns=COLUMNS)


def median_and_ends(draws: Float[Array, "draws ..."]) -> Float[Array, "3 ..."]:
    """The median and the 95% interval of the draws that have a value."""
    solved = draws[~np.isnan(draws).reshape(len(draws), -1).all(axis=1)]
    if not len(solved):
        return np.full((3, *draws.shape[1:]), np.nan)
    # Between a number and an infinite one there is nothing to interpolate.
    method = "nearest" if np.isinf(solved).any() else "linear"
    return np.quantile(solved, [0.5, *TAILS], axis=0, method=method)  # type: ignore[call-overload]


def _of_numbers(own: Sample, base: Sample) -> Float[Array, "3 3"]:
    same = own == base
    parts = own, np.where(same, 0.0, own - base), np.where(same, 1.0, own / base)
    return np.array([median_and_ends(each) for each in parts])


def _of_chances(own: Sample, base: Sample) -> Float[Array, "3 3"]:
    """Shares of the draws. Their intervals are the error of so few draws, by Wilson's method."""
    own, base = (each[~np.isnan(own + base)] for each in (own, base))
    count, z = max(len(own), 1), ndtri(TAILS[1]) * np.array([0, -1, 1])
    share, before = own.sum() / count, base.sum() / count
    root = np.sqrt(share * (1 - share) / count + z**2 / 4 / count**2)
    wilson = (share + z**2 / 2 / count + z * root) / (1 + z**2 / count)
    difference = share - before + z * np.sqrt(np.mean((own - base - share + before) ** 2) / count)
    log_error = np.sqrt(np.mean((own / share - base / before) ** 2) / count) if share else 0.0
    ratio = share / before * np.exp(z * log_error)
    return np.array([wilson.clip(0, 1), difference.clip(-1, 1), ratio])
