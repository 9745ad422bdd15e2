"""Bands: quantiles over a batch's runs, day by day."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from seirjax.batch.refinement import Columns
from seirjax.batch.runs import Runs
from seirjax.errors import InputError
from seirjax.model.formula import Formula


def checked_quantiles(given: Any) -> np.ndarray | None:
    if given is None:
        return None
    try:
        levels = np.unique(np.asarray(given, float))
    except (TypeError, ValueError):
        levels = np.empty(0)
    if isinstance(given, bool) or not (levels.size and ((levels >= 0) & (levels <= 1)).all()):
        raise InputError(f"Quantiles lie from 0 to 1, like 0.05, 0.5 and 0.95, not {given!r}.")
    return levels


def sample_of(columns: Columns, ok: np.ndarray, most: int) -> Columns:
    """The rows that are ok, or a random `most` of them, since even spacing could alias a grid."""
    rows = np.flatnonzero(ok)
    if len(rows) > most:
        rows = np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
    return {name: column[rows] for name, column in columns.items()}


def bands_of(
    runs: Runs, curves: Sequence[Formula], series: Mapping[str, Formula], levels: Any
) -> pd.DataFrame:
    """A row for each day and quantile, and a column for each series."""
    found = [np.quantile(curve[:, runs.problem < 0], levels, axis=1) for curve in runs.curves]
    days = range(runs.curves.shape[1])
    return pd.DataFrame(
        {name: found[curves.index(formula)].T.ravel() for name, formula in series.items()},
        pd.MultiIndex.from_product([days, levels], names=["day", "quantile"]),
    )
