"""What a fit implies beyond its parameters: R, growth and peaks, each with an interval."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from seirjax.fitting.diagnostics.identifiability import DETERMINED, FIXED, is_loose, loose_status
from seirjax.fitting.summary.strains import share_rows, strain_picks
from seirjax.inference.laplace import TAILS
from seirjax.inference.outcome import Outcome, curve_names
from seirjax.inference.posterior import Posterior
from seirjax.inference.uncertainty import Pick, Sampled
from seirjax.model.analysis.dependence import influences
from seirjax.model.arrays import Array
from seirjax.model.formulas.formula import Formula
from seirjax.model.model import days_per_unit
from seirjax.observation import case_counts
from seirjax.problems.problem import AT_START, LEAD

Row = tuple[Any, ...]
# Stands in for the prior's width of a logarithm, to judge how far the data have narrowed it.
_USUAL_WIDTH = 1.5


def derived_table(posterior: Posterior) -> pd.DataFrame:
    """Tabulate R, growth and peaks. An infinite end of an interval is left open."""
    rows = [row for row in (*_reproduction(posterior), *_peaks(posterior)) if np.isfinite(row[1])]
    numbers = np.array([row[1:4] for row in rows], float).reshape(-1, 3)
    numbers = np.where(np.isfinite(numbers), numbers, np.nan)
    index = pd.Index([row[0] for row in rows], dtype=str, name="quantity")
    columns = dict(zip(("estimate", "lower", "upper"), numbers.T, strict=True))
    return pd.DataFrame(columns | {"status": [row[4] for row in rows]}, index)


def _status(posterior: Posterior, pick: Pick) -> str:
    mode, normal = posterior.mode, posterior.normal
    gradient = pick(mode.derivatives) / max(abs(float(pick(mode.outcome))), 1e-300)
    log_sd = normal.sd_of(gradient)
    if np.isfinite(log_sd) and not is_loose(
        normal.owed_to_priors(gradient), log_sd / _USUAL_WIDTH, log_sd
    ):
        return DETERMINED
    return loose_status(mode)


def _row(posterior: Posterior, name: str, pick: Pick, log: bool = True) -> Row:
    ends = posterior.uncertainty.interval(pick, log)
    return name, float(pick(posterior.mode.outcome)), *ends, _status(posterior, pick)


def _reproduction(posterior: Posterior) -> Iterator[Row]:
    if not posterior.mode.outcome.reproduction.size:
        return
    for name in AT_START:
        row = _row(posterior, name, partial(Outcome.on_day_0, name=name), log=name != "growth_rate")
        if name in posterior.mode.setup.fixed_derived:
            row = (name, posterior.mode.setup.fixed_derived[name], np.nan, np.nan, FIXED)
        elif np.isclose(row[2], row[3], rtol=1e-12, atol=0):
            row = (*row[:4], FIXED)
        yield row
        if name == "growth_rate" and row[1] > 0:
            _, rate, slowest, fastest, status = row
            longest = np.log(2) / slowest if slowest > 0 else np.nan
            yield "doubling_time", np.log(2) / rate, np.log(2) / fastest, longest, status
    yield _row(posterior, "final.Rt", lambda outcome: outcome.reproduction[0, -1])
    yield from _crossing(posterior)
    for each in strain_picks(posterior):
        row = _row(posterior, *each)
        yield (*row[:4], FIXED) if np.isclose(row[2], row[3], rtol=1e-6, atol=0) else row
    yield from share_rows(posterior, _model_days(posterior))


def _model_days(posterior: Posterior) -> Float[Array, " window"]:
    setup = posterior.mode.setup
    return setup.grid.days[setup.window] + setup.values(posterior.mode.w).get(LEAD, 0.0)


def _crossing(posterior: Posterior) -> Iterator[Row]:
    """Find when R last passed through 1, and the days around it on which it may have."""
    window, days = posterior.mode.setup.window, _model_days(posterior)
    r = posterior.mode.outcome.reproduction[0, window]
    for before in np.flatnonzero((r[:-1] > 1) != (r[1:] > 1))[-1:]:
        lower, upper = posterior.uncertainty.interval(
            lambda outcome: outcome.reproduction[0, window]
        )
        sure = np.flatnonzero((lower > 1) | (upper < 1))
        earlier, later = sure[sure <= before], sure[sure > before]
        ends = [
            days[earlier[-1]] if earlier.size else np.nan,
            days[later[0]] if later.size else np.nan,
        ]
        share = (1 - r[before]) / (r[before + 1] - r[before])
        day = days[before] + share * (days[before + 1] - days[before])
        # R jumps at a step, so its own interval says nothing of when that comes.
        for switch, earliest, latest in _fitted_days(posterior):
            if days[before] <= switch <= days[before + 1]:
                day, ends = switch, [np.minimum(ends[0], earliest), np.maximum(ends[1], latest)]
        yield (
            "crossing_day.Rt",
            day,
            *ends,
            DETERMINED if np.isfinite(ends).all() else loose_status(posterior.mode),
        )


def _fitted_days(posterior: Posterior) -> Iterator[Float[Array, "3"]]:
    """Yield each estimated day on which a schedule jumps or bends, and the ends of its interval."""
    mode, problem = posterior.mode, posterior.mode.setup.problem
    model = problem.model
    prefixes = tuple(f"{prefix}." for _, prefix, _ in model.variations)
    days = [
        n for n, p in model.all_parameters.items() if p.kind == "day" and n.startswith(prefixes)
    ]
    for index, free in enumerate(mode.setup.free):
        if free.name in days and not free.period:
            own = free.natural(np.append(mode.w[index], posterior.ends[:, index]))
            by_lead = problem.model_values(mode.w)[free.name] - own[0]
            yield (own.clip(free.low, free.high) + by_lead) * days_per_unit(model)


def _curves_with_peaks(posterior: Posterior) -> Iterator[tuple[str, bool, Pick]]:
    """Yield each curve's name, whether its rises are meant, and those a day or else its level."""
    setup, model = posterior.mode.setup, posterior.mode.setup.model
    first = setup.window.start
    lengths = np.diff(setup.grid.days[first:])

    def per_day(rises: Array) -> Array:
        return (rises.T / lengths).T

    emptied = {flow.source for flow in model.flows} if model.flows else set(model.compartments)
    observed = {each.column: each for each in setup.observations}
    unused = set(setup.unused)
    for row, name in enumerate(curve_names(model)):
        # A curve that rests on a default would pass for one that the data had told.
        own = name in (*model.compartments, *model.outputs)
        if (
            unused
            and own
            and unused & influences(model, [model.outputs.get(name) or Formula(name)])
        ):
            continue
        formula, series = (
            model.outputs.get(name),
            observed[name].series if name in observed else None,
        )
        if formula and (series.accumulates if series else name in case_counts.TOTALS):
            yield name, True, lambda o, r=row: per_day(np.diff(o.curves[r, first:], axis=0))  # type: ignore[misc]
        elif name in emptied or (
            formula
            and formula.text not in model.compartments
            and (series or name in case_counts.REPORTED)
        ):
            yield name, False, lambda o, r=row: o.curves[r, first:]  # type: ignore[misc]
    for row, each in enumerate(setup.observations):
        if each.column not in model.outputs and each.column not in emptied and not each.strata:
            if each.counts == "level":
                yield each.column, False, lambda o, r=row: o.amounts[r, first:]  # type: ignore[misc]
            else:
                yield each.column, True, lambda o, r=row: per_day(o.amounts[r, first + 1 :])  # type: ignore[misc]


def _peaks(posterior: Posterior) -> Iterator[Row]:
    """Find the peaks inside the window. A curve that still rises has not shown its own."""
    uncertainty, all_days = posterior.uncertainty, _model_days(posterior)
    for name, new, curve in _curves_with_peaks(posterior):
        values, days = curve(posterior.mode.outcome), all_days[int(new) :]
        top = int(np.argmax(values))
        if not 0 < top < len(values) - 1:
            continue
        label = f"new_{name}" if new else name
        _, height, *ends, status = _row(posterior, label, partial(_height, curve, top))
        if isinstance(uncertainty, Sampled):
            middle, *ends = np.quantile(uncertainty.draws(curve).max(axis=1), [0.5, *TAILS])
            # Stochastic runs peak on different days, so their mean is lower than most of them.
            height = middle if posterior.sample else height
        yield f"peak.{label}", height, *ends, status
        tops = np.sort(uncertainty.tops(curve))
        first, last = (tops[math.ceil(tail * len(tops)) - 1] for tail in TAILS)
        yield f"peak_day.{label}", *days[[top, min(first, top), max(last, top)]], status


def _height(curve: Pick, point: int, outcome: Outcome) -> Float[Array, ""]:
    return curve(outcome)[point]
