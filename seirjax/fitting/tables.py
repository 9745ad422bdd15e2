"""A fit's results as tables: the parameters, the fitted curves and the posterior's draws."""

import numpy as np
import pandas as pd

from seirjax.fitting.identifiability import FIXED, listed, statuses
from seirjax.fitting.misfit import fitted_totals
from seirjax.fitting.optimize.search import Optimum
from seirjax.fitting.outcome import curve_names
from seirjax.fitting.posterior.laplace import TAILS, Laplace, interval_ends
from seirjax.fitting.posterior.nuts import Posterior, numpyro
from seirjax.fitting.posterior.uncertainty import Spread, prediction_band
from seirjax.fitting.residuals import pearson
from seirjax.model.values import flatten, resolve

_MOST_R_HAT = 1.05
_FEWEST_EFFECTIVE = 100


def parameter_table(optimum: Optimum, normal: Laplace, ends: np.ndarray | None) -> pd.DataFrame:
    """The free parameters, then the fixed. `ends` replace Laplace's, on the working scale."""
    task, model = optimum.task, optimum.task.problem.model
    low, high = task.inputs.low, task.inputs.high
    ends = interval_ends(optimum, normal) if ends is None else ends
    points = np.clip([optimum.w, *ends], low, high).T
    rows = {
        unknown.name: (*np.clip(unknown.natural(point), unknown.low, unknown.high), status)
        for unknown, point, status in zip(
            task.unknowns, points, statuses(optimum, normal), strict=True
        )
    }
    values = task.values(optimum.w)
    own = {name: value for name, value in values.items() if task.problem.in_model(name)}
    fixed = flatten(model, resolve(model, own)) | {n: v for n, v in values.items() if n not in own}
    rows |= {n: (float(v), np.nan, np.nan, FIXED) for n, v in fixed.items() if n not in rows}
    table = pd.DataFrame.from_dict(rows, "index", columns=["estimate", "lower", "upper", "status"])
    return table.rename_axis("parameter")


def fitted_table(
    optimum: Optimum, normal: Laplace, spread: Spread, random: np.random.Generator
) -> pd.DataFrame:
    """A row for each report: the data against the fit, R, and the model's compartments."""
    task, outcome = optimum.task, optimum.outcome
    data, days = task.cases.with_active().table, task.cases.days
    rows = days + task.first
    columns: dict[str, np.ndarray] = {}
    for series, curve in fitted_totals(optimum).items():
        columns |= {f"{series}_observed": data[series].to_numpy(), f"{series}_fitted": curve[days]}
    residuals, reports = pearson(optimum), task.inputs.reports
    for row, channel in enumerate(task.problem.channels):
        name, shown = channel.name, np.ones(len(rows))
        if channel.counts == "new":
            rises = data[channel.series].dropna().diff().reindex(data.index).to_numpy()
            rises = np.where(reports.used[row, rows], reports.observed[row, rows], rises)
            # With no report there is no interval that a count could be expected over.
            shown = np.where(np.isnan(rises), np.nan, 1.0)
            columns |= {
                f"{name}_observed": rises,
                f"{name}_fitted": outcome.means[row, rows] * shown,
            }
        lower, upper = prediction_band(optimum, normal, spread, row, random)[:, days] * shown
        columns |= {f"{name}_lower": lower, f"{name}_upper": upper}
        columns[f"{name}_residual"] = residuals[row, rows]
    if outcome.reproduction.size:
        lower, upper = spread.interval(lambda outcome: outcome.reproduction[1 + rows])
        columns |= {"Rt": outcome.reproduction[1 + rows], "Rt_lower": lower, "Rt_upper": upper}
    model = task.problem.model
    for name, curve in zip(curve_names(model), outcome.curves, strict=True):
        if name not in model.outputs:
            columns.setdefault(name, curve[rows])
    table = np.column_stack(list(columns.values()))
    return pd.DataFrame(np.where(np.isfinite(table), table, np.nan), data.index, list(columns))


def draw_table(optimum: Optimum, posterior: Posterior) -> pd.DataFrame:
    columns = {
        unknown.name: unknown.natural(posterior.w[..., index]).ravel()
        for index, unknown in enumerate(optimum.task.unknowns)
    }
    if np.isfinite(posterior.r0).all():
        columns.setdefault("R0", posterior.r0.ravel())
    index = pd.MultiIndex.from_product(map(range, posterior.r0.shape), names=["chain", "draw"])
    return pd.DataFrame(columns | {"diverging": posterior.diverging.ravel()}, index)


def with_diagnostics(table: pd.DataFrame, draws: pd.DataFrame) -> pd.DataFrame:
    """Add the posterior's mean, sd, split R-hat and effective sample size of each sampled row."""
    diagnostics, found = numpyro().diagnostics, {}
    for name in table.index.intersection(draws.columns):
        chains = draws[name].unstack().to_numpy()
        # Ranks keep a long tail from deciding the diagnostics.
        ranks = draws[name].rank().unstack().to_numpy()
        with np.errstate(all="ignore"):
            mixing = diagnostics.split_gelman_rubin(ranks), diagnostics.effective_sample_size(ranks)
        found[name] = chains.mean(), chains.std(), *map(float, mixing)
        table.loc[name, ["lower", "upper"]] = np.quantile(chains, TAILS)
    more = pd.DataFrame.from_dict(found, "index", float, ["mean", "sd", "r_hat", "ess"])
    return table.join(more.replace(np.inf, np.nan))


def sampling_warnings(parameters: pd.DataFrame, draws: pd.DataFrame) -> list[str]:
    said = []
    sampled = parameters[parameters["status"] != FIXED]
    mixed = (sampled["r_hat"] <= _MOST_R_HAT) & (sampled["ess"] >= _FEWEST_EFFECTIVE)
    if not mixed.all():
        said.append(
            f"The chains have not mixed for {listed(list(sampled.index[~mixed]))} (R-hat over "
            f"{_MOST_R_HAT}, or under {_FEWEST_EFFECTIVE} effective draws). Take more --draws, or "
            "fix parameters that trade off."
        )
    if diverged := draws["diverging"].sum():
        said.append(
            f"{diverged} of {len(draws)} draws diverged, so the sampler may have missed part of "
            "the posterior. Narrower priors, or fixing parameters that trade off, usually helps."
        )
    return said
