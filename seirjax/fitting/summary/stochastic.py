"""What a stochastic fit adds to a fit's results, and when a deterministic one should be redone."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from seirjax.data.timeline import spoken
from seirjax.findings import Finding, note, warning
from seirjax.inference.laplace import TAILS
from seirjax.inference.outcome import curve_names
from seirjax.inference.posterior import Posterior
from seirjax.inference.search.mode import Mode
from seirjax.inference.stochastic.particle_filter import NEARLY_EXACT
from seirjax.inference.stochastic.sampler import Sample
from seirjax.io.readable import listed
from seirjax.model.dynamics import compartments
from seirjax.model.varying.drift import drifts
from seirjax.problems.final_state import state_names
from seirjax.solvers.stochastic import TRANSMISSION_NOISE

# How the names of the last report's state begin, among a fit's draws.
FINAL = "final."
# A filter has collapsed if it is left with fewer effective particles, or is less steady.
_FEWEST_PARTICLES, _LARGEST_SD = 2.0, 3.0
# As a logarithm, how unlikely a report is that no particle came near.
_ASTONISHING = 15.0
# Fewer effective draws leave the ends of an interval rough.
_FEWEST_DRAWS = 100
# With fewer people infected at once, chance moves a curve by more than a fit's intervals allow.
_FEW_INFECTED = 400


def few_counts_warning(mode: Mode) -> list[Finding]:
    """Warn a fit without chance that chance matters. A drift takes it up as a change of rate."""
    setup, model = mode.setup, mode.setup.model
    counted = [each.series.is_count for each in setup.observations]
    counts = setup.reports.observed[counted][setup.reports.used[counted]]
    if drifts(model) or not (model.flows and model.infected and counts.size) or (counts % 1).any():
        return []
    rows = [curve_names(model).index(name) for name in model.infected]
    most = mode.outcome.curves[rows].sum(axis=0).max()
    if not most < _FEW_INFECTED:
        return []
    return [
        warning(
            "few-infected",
            f"In this fit no more than {np.ceil(most):,.0f} people are infected at once. With so "
            "few, chance shapes the curve, and intervals like these miss the truth too often. To "
            "allow for that, fit with --stochastic.",
        )
    ]


def filter_record(mode: Mode, sample: Sample) -> dict[str, Any]:
    """Make `Fit.search["filter"]`, from the repeated filters at the estimate."""
    setup, repeats = mode.setup, sample.repeats
    # The error is the jackknife's. A filter that lost every particle counts as far off.
    logs = np.nan_to_num(repeats.log_likelihood, neginf=-1e9)
    logs = np.maximum(logs, logs.max() - 1e3)
    others = logsumexp(np.where(np.eye(len(logs), dtype=bool), -np.inf, logs), axis=1)
    effective, surprise = (
        np.median(each[:, : len(setup.grid.days)], axis=0)
        for each in (repeats.effective_particles, repeats.surprise)
    )
    # Particles that all miss a report alike keep equal weights, and are worth nothing.
    effective = np.where(surprise < _ASTONISHING + 2 * len(setup.observations), effective, 0.0)
    row = min(np.searchsorted(setup.rows, effective.argmin()), len(setup.rows) - 1)
    sd = float(logs.std(ddof=1))
    return {
        "particles": sample.particles,
        "log_likelihood": -mode.outcome.loss,
        "monte_carlo_error": float(np.sqrt(len(logs) - 1) * others.std()),
        "sd_of_one_filter": sd,
        "fewest_effective_particles": float(effective.min()),
        "fewest_on": spoken(setup.cases.table.index[row]),
        "collapsed": bool(effective.min() < _FEWEST_PARTICLES or sd > _LARGEST_SD),
        "filters": sample.filters,
        "effective_draws": sample.effective,
    }


def has_converged(record: dict[str, Any]) -> bool:
    return not record["collapsed"] and record["effective_draws"] >= _FEWEST_DRAWS


def on_the_filter(mode: Mode, record: dict[str, Any]) -> Iterator[Finding]:
    yield (
        note(
            "stochastic",
            "This fit includes chance. Estimates are posterior medians, and each report's fit and "
            "band are predicted from the reports before it.",
        )
    )
    if exact := [each.words for each in mode.setup.observations if each.likelihood == NEARLY_EXACT]:
        yield (
            note(
                "nearly-exact",
                f"The reports of {listed(exact)} may be nearly exact: their errors have a variance "
                "of the dispersion times the count. If they are noisy, give --likelihood poisson. "
                "If cases were missed, free or fix the share reported.",
            )
        )
    noisy = TRANSMISSION_NOISE.name in mode.setup.values(mode.w)
    if record["collapsed"]:
        particles = record["particles"]
        more = "" if noisy else f"allow noise in transmission (--free {TRANSMISSION_NOISE.name}), "
        yield (
            warning(
                "filter-collapsed",
                f"The particle filter has collapsed: on {record['fewest_on']} its "
                f"{particles:,} particles were worth {record['fewest_effective_particles']:.1f}"
                f", and one filter's log-likelihood has an sd of {record['sd_of_one_filter']:.1f}. "
                f"Do not rely on these results. Check that report, {more}choose a wider noise with "
                f"--likelihood, or give --particles {4 * particles}.",
            )
        )
    if record["effective_draws"] < _FEWEST_DRAWS:
        yield (
            warning(
                "few-draws",
                f"The draws are worth only {record['effective_draws']:.0f} independent ones, so "
                "the intervals are rough and may be too narrow. Take more --draws or --particles, "
                "or fix parameters that trade off.",
            )
        )


def draw_table(posterior: Posterior, sample: Sample) -> pd.DataFrame:
    """Tabulate each draw's parameters, and its people at the last report for forecasts."""
    setup = posterior.mode.setup
    columns = {free.name: free.natural(w) for free, w in zip(setup.free, sample.w.T, strict=True)}
    r0 = posterior.uncertainty.draws(lambda outcome: outcome.on_day_0("R0"))
    if np.isfinite(r0).all():
        columns.setdefault("R0", r0)
    names = state_names(setup.problem)
    states = posterior.uncertainty.draws(lambda outcome: outcome.states[-1])
    for name, draws in list(zip(names, states.T, strict=True))[setup.problem.space.solved :]:
        columns[f"{FINAL}{name}"] = draws
    index = pd.MultiIndex.from_product([[0], range(len(r0))], names=["chain", "draw"])
    return pd.DataFrame(columns, index)


def with_moments(table: pd.DataFrame, draws: pd.DataFrame) -> pd.DataFrame:
    sampled = draws[table.index.intersection(draws.columns)]
    return table.assign(mean=sampled.mean(), sd=sampled.std())


def with_filtered(fitted: pd.DataFrame, posterior: Posterior, sample: Sample) -> pd.DataFrame:
    """Add each compartment given the reports so far, and put the chance into the residuals."""
    setup, outcome, columns = posterior.mode.setup, posterior.mode.outcome, {}
    for row, each in enumerate(setup.observations):
        own = np.exp(outcome.log_noise[row, : len(each.noise.parameters(1.0))])
        means, chance = posterior.uncertainty.moments(lambda o, r=row: o.means[r])  # type: ignore[misc]
        noise = each.noise.variance(means, setup.reports.trials[row], *own)
        share = (noise / (noise + chance))[setup.rows]
        columns[f"{each.name}_residual"] = fitted[f"{each.name}_residual"] * np.sqrt(share)
    model = setup.model
    people = [x[:, setup.rows] for x in compartments(model, sample.draws.people).values()]
    if model.strata:
        parts = (part for each in people for part in np.moveaxis(each, -1, 0))
        people = [*(each.sum(axis=-1) for each in people), *parts]
    for name, draws in zip(curve_names(model), people, strict=False):
        lower, upper = np.quantile(draws, TAILS, axis=0, method="inverted_cdf")
        for end, values in (("", draws.mean(axis=0)), ("_lower", lower), ("_upper", upper)):
            columns[f"{name}_filtered{end}"] = values
    return pd.DataFrame(dict(fitted.items()) | columns, fitted.index)
