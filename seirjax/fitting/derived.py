"""What a fit implies beyond its parameters: R0, growth and peaks, each with an interval."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from seirjax.data.roles import CUMULATIVE, LEVELS
from seirjax.fitting.identifiability import DETERMINED, PRIOR, UNDETERMINED, is_loose
from seirjax.fitting.optimize.search import Optimum
from seirjax.fitting.outcome import Outcome, curve_names
from seirjax.fitting.posterior.laplace import TAILS, Laplace
from seirjax.fitting.posterior.uncertainty import Pick, Sampled, Spread
from seirjax.fitting.problem import LEAD

_NUMBERS = ("estimate", "lower", "upper")
# Stands in for the prior's width of a logarithm, to judge how far the data have narrowed it.
_USUAL_WIDTH = 1.5


def derived_table(optimum: Optimum, normal: Laplace, spread: Spread) -> pd.DataFrame:
    return quantity_table([*_growth(optimum, normal, spread), *_peaks(optimum, normal, spread)])


def quantity_table(rows: Iterable[tuple[Any, ...]]) -> pd.DataFrame:
    """From rows of a name, an estimate, both ends and a status. An infinite end is left open."""
    rows = [row for row in rows if np.isfinite(row[1])]
    numbers = np.array([row[1:4] for row in rows], float).reshape(-1, 3)
    columns = dict(zip(_NUMBERS, np.where(np.isfinite(numbers), numbers, np.nan).T, strict=True))
    index = pd.Index([row[0] for row in rows], dtype=str, name="quantity")
    return pd.DataFrame(columns | {"status": [row[4] for row in rows]}, index)


def _status(optimum: Optimum, normal: Laplace, pick: Pick) -> str:
    slopes = pick(optimum.slopes) / max(abs(float(pick(optimum.outcome))), 1e-300)
    log_sd = normal.sd_of(slopes)
    if np.isfinite(log_sd) and not is_loose(
        normal.owed_to_priors(slopes), log_sd / _USUAL_WIDTH, log_sd
    ):
        return DETERMINED
    return PRIOR if any(unknown.prior for unknown in optimum.task.unknowns) else UNDETERMINED


def _growth(optimum: Optimum, normal: Laplace, spread: Spread) -> Iterator[tuple[Any, ...]]:
    if not optimum.outcome.reproduction.size:
        return

    def r0(outcome: Outcome) -> np.ndarray:
        return outcome.reproduction[0]

    def growth(outcome: Outcome) -> np.ndarray:
        return outcome.growth_rate[0]

    yield "R0", r0(optimum.outcome), *spread.interval(r0), _status(optimum, normal, r0)
    rate, status = growth(optimum.outcome), _status(optimum, normal, growth)
    slowest, fastest = spread.interval(growth, log=False)
    yield "growth_rate", rate, slowest, fastest, status
    if rate > 0:
        longest = np.log(2) / slowest if slowest > 0 else np.nan
        yield "doubling_time", np.log(2) / rate, np.log(2) / fastest, longest, status


def _peaks(optimum: Optimum, normal: Laplace, spread: Spread) -> Iterator[tuple[Any, ...]]:
    """Those that fall inside the window, since a curve that still rises has not shown its peak."""
    task, model = optimum.task, optimum.task.problem.model
    emptied = {flow.source for flow in model.flows} if model.flows else set(model.compartments)
    same_as_compartment = {n for n, f in model.outputs.items() if f.text in model.compartments}
    lead = task.values(optimum.w).get(LEAD, 0.0)
    for row, name in enumerate(curve_names(model)):
        new = name in CUMULATIVE
        if not (new or name in emptied or name in set(LEVELS) - same_as_compartment):
            continue
        curve = partial(_curve, row, task.window, new)
        values = curve(optimum.outcome)
        top = int(np.argmax(values))
        if not 0 < top < len(values) - 1:
            continue
        height = partial(_height, curve, top)
        draws, status = spread.draws(curve), _status(optimum, normal, height)
        ends = np.quantile(draws.max(axis=1), TAILS) if isinstance(spread, Sampled) else None
        label, first_day = f"new_{name}" if new else name, lead + new
        yield (
            f"peak.{label}",
            values[top],
            *(spread.interval(height) if ends is None else ends),
            status,
        )
        days = np.quantile(draws.argmax(axis=1), TAILS, method="inverted_cdf")
        days = np.array([min(days[0], top), max(days[1], top)])
        yield f"peak_day.{label}", *(first_day + day for day in (top, *days)), status


def _curve(row: int, window: slice, new: bool, outcome: Outcome) -> np.ndarray:
    curve = outcome.curves[row, window]
    return np.diff(curve, axis=0) if new else curve


def _height(curve: Pick, day: int, outcome: Outcome) -> np.ndarray:
    return curve(outcome)[day]
