"""One whole fit of a model with drifts, from a scenario, data and settings to tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from seirjax.data.cases import Cases
from seirjax.data.timeline import spoken
from seirjax.fitting.derived import quantity_table
from seirjax.fitting.drift.descent import tamed
from seirjax.fitting.drift.fitted import REACH, fitted_table
from seirjax.fitting.drift.opening import opening
from seirjax.fitting.drift.outcome import Curves, daily_curves, joint_covariance
from seirjax.fitting.drift.search import ChainOptimum, search_chain
from seirjax.fitting.drift.task import prepare_chain
from seirjax.fitting.estimate import Estimate, Stages, silently
from seirjax.fitting.identifiability import (
    BOUND,
    DETERMINED,
    FIXED,
    PRIOR,
    UNDETERMINED,
    is_loose,
    listed,
)
from seirjax.fitting.parameter_space import Unknown
from seirjax.fitting.settings import Settings
from seirjax.model.drift import drifts
from seirjax.model.populations import infections
from seirjax.model.scenario import Scenario
from seirjax.model.values import checked, flatten
from seirjax.solvers.methods import FixedSteps

# A report this many standard deviations off has next to no weight.
_OUTLYING = 5.0
# The fit misses a series if it is off by this share of all that was reported.
_MISSED, _FEWEST_PEOPLE = 0.35, 200
# Bounds for a knot's factor that only plots of pairs consult.
_ANY_FACTOR = (1e-300, 1e300)


def estimate_chain(
    scenario: Scenario, cases: Cases, settings: Settings, on_cpu: bool, stages: Stages = silently
) -> Estimate:
    """`scenario` is `laid_over` the cases."""
    chain = prepare_chain(scenario, cases, settings, on_cpu)
    with stages(f"Fitting {chain.count} knots for each rate that drifts"):
        best = search_chain(chain)
        curves, log_sds = daily_curves(best)
    task, descent, method = chain.task, best.descent, best.chain.task.inputs.method
    unknowns, w, covariance = _everything(best)
    names, parameters = [u.name for u in unknowns], _parameters(best, unknowns, w, covariance)
    missed = _missed(best)
    of_reports = tamed(descent.deviances, best.noise.report_tails)[0].sum()
    return Estimate(
        loss=float(descent.saturated + of_reports),
        converged=best.converged,
        describes_data=not missed,
        observed={
            c.series: {"of": c.formula.text, "counts": c.counts, "likelihood": c.likelihood}
            for c in task.problem.channels
        },
        search={
            "objective": float(descent.value + descent.saturated),
            "starts": 1,
            "agreed": 1,
            "failed": 0,
            "iterations": best.iterations,
            "steps_a_day": int(method.steps) if isinstance(method, FixedSteps) else None,
            "bounds": {unknown.name: [unknown.low, unknown.high] for unknown in unknowns},
            "priors": {u.name: str(u.prior) for u in unknowns if u.prior},
            "on_log_scale": [unknown.name for unknown in unknowns if unknown.log],
            "last_point": {
                "at": descent.path.points[chain.count].tolist(),
                "cov": best.of_last_point.tolist(),
            },
        },
        parameters=parameters,
        derived=quantity_table(_derived(best, curves, log_sds)),
        fitted=fitted_table(best, curves, log_sds),
        covariance=pd.DataFrame(covariance, pd.Index(names, name="parameter"), names),
        notes=list(_notes(best, settings)),
        warnings=list(_warnings(best, parameters, missed)),
    )


def _everything(best: ChainOptimum) -> tuple[list[Unknown], np.ndarray, np.ndarray]:
    """The constants, the knots and the spreads, with their working values and covariance."""
    chain, path, model = best.chain, best.descent.path, best.chain.model
    prefixes = tuple(f"{prefix}." for _, prefix, _ in drifts(model))
    knots = [
        Unknown(n, 1.0, *_ANY_FACTOR, True, None) for n in model.elements if n.startswith(prefixes)
    ]
    levels = path.points[1 : chain.count + 1, len(path.w) :][:, : len(prefixes)].T.ravel()
    rows = [row for row, spread in enumerate(chain.spreads) if isinstance(spread, Unknown)]
    spreads: Any = [chain.spreads[row] for row in rows]
    covariance = np.pad(joint_covariance(best), (0, len(rows)))
    # A variance from n residuals has a logarithm whose own variance is about 2 / n.
    at = np.arange(len(covariance) - len(rows), len(covariance))
    covariance[at, at] = 2 / np.maximum(best.freedom[rows], 1.0)
    w = np.r_[path.w, levels, np.log(best.noise.spreads[rows])]
    return [*chain.task.unknowns, *knots, *spreads], w, covariance


def _parameters(
    best: ChainOptimum, unknowns: list[Unknown], w: np.ndarray, covariance: np.ndarray
) -> pd.DataFrame:
    task, model, sd = best.chain.task, best.chain.model, np.sqrt(np.diag(covariance))
    before = np.array([unknown.prior_precision for unknown in unknowns])
    loose = is_loose(
        covariance**2 @ before / sd**2, sd * before**0.5, sd * [u.log for u in unknowns]
    )
    rows = {}
    for unknown, middle, reach, vague in zip(unknowns, w, REACH * sd, loose, strict=True):
        low, high = unknown.working(unknown.low), unknown.working(unknown.high)
        points = unknown.natural(np.clip(middle + np.array([0, -reach, reach]), low, high))
        status = DETERMINED if not vague else PRIOR if unknown.prior else UNDETERMINED
        on_bound = min(middle - low, high - middle) < 1e-6
        rows[unknown.name] = (
            *np.clip(points, unknown.low, unknown.high),
            BOUND if on_bound else status,
        )
    values = task.values(best.descent.path.w)
    own = {name: value for name, value in values.items() if task.problem.in_model(name)}
    fixed = flatten(model, checked(model, own)) | {n: v for n, v in values.items() if n not in own}
    rows |= {n: (float(v), np.nan, np.nan, FIXED) for n, v in fixed.items() if n not in rows}
    table = pd.DataFrame.from_dict(rows, "index", columns=["estimate", "lower", "upper", "status"])
    return table.rename_axis("parameter")


def _derived(best: ChainOptimum, curves: Curves, log_sds: Curves) -> Iterator[tuple[Any, ...]]:
    def row(name: str, value: float, log_sd: float) -> tuple[Any, ...]:
        reach = np.exp(REACH * min(log_sd, 5.0))
        status = PRIOR if is_loose(np.zeros(()), np.zeros(()), np.asarray(log_sd)) else DETERMINED
        return name, value, value / reach, value * reach, status

    task = best.chain.task
    if infections(best.chain.model):
        _, values, slopes = opening(task, best.descent.path.w)
        slopes = slopes[:, : len(task.unknowns)]
        (r0, growth), sd = values, np.sqrt(np.sum(slopes @ best.of_constants * slopes, axis=1))
        if 0 < r0 < np.inf:
            yield (first := row("R0", r0, sd[0] / r0))
            yield "growth_rate", growth, growth - REACH * sd[1], growth + REACH * sd[1], first[-1]
            yield row("final.Rt", curves.reproduction[0, -1], log_sds.reproduction[0, -1])
    for channel, curve, log_sd in zip(task.problem.channels, curves[0], log_sds[0], strict=True):
        if 1 < (top := int(np.argmax(curve))) < len(curve) - 1:
            yield (height := row(f"peak.{channel.name}", curve[top], log_sd[top]))
            yield f"peak_day.{channel.name}", top, np.nan, np.nan, height[-1]


def _missed(best: ChainOptimum) -> list[str]:
    reports, means = best.chain.links.reports, best.descent.path.means
    total = reports.observed.sum(axis=0)
    off = np.abs(np.where(reports.used, reports.observed - means, 0.0)).sum(axis=0)
    rows = zip(best.chain.task.problem.channels, off, total, strict=True)
    return [
        f"{channel.words} by {miss / whole:.0%}"
        for channel, miss, whole in rows
        if whole >= _FEWEST_PEOPLE and miss > _MISSED * whole
    ]


def _notes(best: ChainOptimum, settings: Settings) -> Iterator[str]:
    chain, moving = best.chain, drifts(best.chain.model)
    yield (
        f"A knot every {moving[0][2].every} days moves {listed([name for name, *_ in moving])}, "
        "and reports are pooled from knot to knot. The tables give the values on day 0, and a "
        "factor for each knot."
    )
    if settings.starts != Settings().starts:
        yield "A fit with drifts takes one start, whatever --starts says."
    outlying = (best.descent.deviances > _OUTLYING**2).sum(axis=0) * chain.heavy_tails
    for channel, count in zip(chain.task.problem.channels, outlying, strict=True):
        if count:
            yield f"The fit all but ignores {count} of the pooled reports of {channel.words}."


def _warnings(best: ChainOptimum, parameters: pd.DataFrame, missed: list[str]) -> Iterator[str]:
    chain, cases = best.chain, best.chain.task.cases
    if chain.held:
        yield (
            f"Counts cannot tell {listed(chain.held)} from a drift in the growth of the epidemic, "
            f"so the defaults are kept. R depends on them: give your own, as in "
            f"--fix {chain.held[0]}=X."
        )
    if missed:
        yield (
            f"The model {chain.model.name} does not describe these data: it misses "
            f"{listed(missed)} of what was reported. Look for backlogs in the figure, or let more "
            "rates drift."
        )
    if not best.converged:
        yield (
            "The optimizer stopped before it converged, so these values may not be the best. Try "
            "a shorter window, or fewer free parameters."
        )
    bounded = [u.name for u in chain.task.unknowns if parameters["status"][u.name] == BOUND]
    if bounded := [name for name in bounded if not name.startswith("initial.")]:
        yield f"{listed(bounded)} ended on a bound. Widen it with --bounds, or fix the parameter."
    for channel, series in zip(chain.task.problem.channels, chain.series, strict=True):
        last = np.flatnonzero(~np.isnan(series.counts)).max(initial=0)
        if cases.days[-1] - last > 2 * max(cases.interval, 7):
            when = spoken(cases.table.index[np.searchsorted(cases.days, last)])
            yield (
                f"Reports of {channel.words} seem to stop after {when}, so from there on they do "
                "not hold the fit. To leave those days out, give --end."
            )
