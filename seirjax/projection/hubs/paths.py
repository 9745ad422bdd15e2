"""A projection's paired paths of what would be reported, week by week."""

import zlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from seirjax.model.arrays import Array
from seirjax.model.formulas.formula import Formula
from seirjax.model.model import Model
from seirjax.model.populations import infections
from seirjax.model.varying.drift import WEEK
from seirjax.observation.noise import count_quantile
from seirjax.projection.ensemble import Ensemble
from seirjax.projection.outputs import Runs, reported_curves
from seirjax.projection.readings import Readings, Wanted, run

# The ends of the uniform numbers that choose a report, and the least mean that it can have.
_EDGE, _LEAST_MEAN = 1e-9, 1e-9


class Paths(NamedTuple):
    """One scenario's draws.

    Args:
        counts: Each week's reports, for some columns of the data.
        susceptible: The share of people who can be infected, as the first week begins.
    """

    counts: dict[str, Float[Array, "draws weeks"]]
    susceptible: Float[Array, " draws"]


def susceptible_share(model: Model) -> Formula | None:
    sources = dict.fromkeys(flow.source for flow in infections(model) if flow.source)
    return Formula(f"({' + '.join(sources)}) / N") if sources else None


def paired_paths(
    ensembles: Mapping[str, Ensemble],
    inputs: pd.DataFrame,
    columns: Sequence[str],
    ends: pd.DatetimeIndex,
    seed: int,
    on_cpu: bool,
) -> dict[str, Paths]:
    """Draw each scenario's reports for the weeks that end on `ends`, with the same luck.

    A draw that has no solution in one scenario is left out of all.
    """
    means = {name: _expected(each, columns, ends, on_cpu) for name, each in ensembles.items()}
    arrays = [x for each in means.values() for x in each.counts.values()]
    solved = np.isfinite(np.hstack(arrays)).all(axis=1)
    first = next(iter(ensembles.values()))
    assert first.fit is not None
    random = np.random.default_rng([seed, zlib.crc32((first.fit.cases.region or "").encode()), 3])
    luck = {
        column: random.uniform(_EDGE, 1 - _EDGE, (solved.sum(), len(ends))) for column in columns
    }
    noise = inputs.iloc[: len(solved)][solved]

    def reports(column: str, mean: Array) -> Array:
        mean = np.maximum(mean[solved], _LEAST_MEAN)
        return count_quantile(luck[column], mean, _variance(first, column, mean, noise))  # type: ignore[arg-type]

    return {
        name: Paths({c: reports(c, x) for c, x in own.counts.items()}, own.susceptible[solved])
        for name, own in means.items()
    }


def _expected(
    ensemble: Ensemble, columns: Sequence[str], ends: pd.DatetimeIndex, on_cpu: bool
) -> Paths:
    days = (ends - pd.Timestamp(ensemble.scenario.start)).days.to_numpy()
    daily = {column: reported_curves(ensemble, column)[1] for column in columns}
    share = susceptible_share(ensemble.model)
    wanted = Wanted((share,) if share else ())

    def reduce(readings: Readings, rows: Array) -> Paths:
        runs, week = Runs(readings, wanted, ensemble.window, {}), days[:, None] - np.arange(WEEK)
        counts = {column: curve.of(runs)[:, week].sum(axis=-1) for column, curve in daily.items()}
        return Paths(counts, runs.curve(share)[:, days[0] - WEEK] if share else 0.0 * rows)

    return run(ensemble, wanted, reduce, on_cpu)


def _variance(ensemble: Ensemble, column: str, mean: Array, draws: pd.DataFrame) -> Array:
    """Add up the fitted noise of a week's reports. A fit to running totals has only Poisson's."""
    row = [each.column for each in ensemble.observations].index(column)
    observation, reports = ensemble.observations[row], ensemble.reports[row]
    if observation.counts != "new":
        return mean
    assert ensemble.fit is not None
    known = {**ensemble.fit.parameters["estimate"], **{n: draws[[n]].to_numpy() for n in draws}}
    own = [
        known.get(observation.find(each.name, known), each.default)
        for each in observation.noise.parameters(1.0)
    ]
    in_a_week = WEEK / np.median(reports.end - reports.start)
    return in_a_week * np.asarray(observation.noise.variance(mean / in_a_week, 1 + 0 * mean, *own))
