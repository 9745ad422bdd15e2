"""A fit's results as tables: the parameters, the fitted curves, the final state and the draws."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import ndtri

from seirjax.findings import Finding, warning
from seirjax.fitting.diagnostics.identifiability import (
    DETERMINED,
    FIXED,
    PRIOR,
    UNDETERMINED,
    is_loose,
    statuses,
)
from seirjax.fitting.diagnostics.misfit import fitted_totals
from seirjax.fitting.summary.reproduction import reproduction_columns
from seirjax.fitting.summary.strains import strain_columns
from seirjax.inference.laplace import TAILS
from seirjax.inference.nuts import MOST_R_HAT, Chains, numpyro
from seirjax.inference.outcome import Outcome, curve_names
from seirjax.inference.posterior import Posterior
from seirjax.inference.residuals import pearson
from seirjax.inference.search.mode import Mode
from seirjax.inference.search.variances import drift_sds
from seirjax.io.readable import listed
from seirjax.model.arrays import Array
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.values import flatten, resolve
from seirjax.model.varying.drift import WEEK, drifts, with_knots
from seirjax.observation.late_reports import imputed_counts, sd_of_share, share_reported
from seirjax.observation.noise import count_quantile
from seirjax.problems.final_state import state_names
from seirjax.problems.problem import LEAD

COLUMNS = ["estimate", "lower", "upper", "status"]
# The sd of a drift's best known knot, as a share of what its prior alone would give.
_HARDLY_NARROWED = 0.6
# Chains with fewer effective draws have not mixed.
_FEWEST_EFFECTIVE = 100
_MOST_NAMED = 4
# A single report scatters far more than a pooled one, and by how much changes over the years.
_REPORTS_AROUND = 57


def with_its_knots(mode: Mode) -> Scenario:
    """Put the scenario's knots on the model's days. Up to the first report a factor is 1."""
    setup = mode.setup
    if not setup.grid.knots:
        return setup.scenario
    lead = round(setup.values(mode.w).get(LEAD, 0.0))
    days = (*([lead] if lead else []), *(lead + day for day in setup.grid.knots))
    return replace(setup.scenario, model=with_knots(setup.model, days))


def knot_places(mode: Mode) -> dict[str, tuple[int, int]]:
    """Locate the logarithm of each estimated factor in the outcome's states."""
    model, names, grid = (
        with_its_knots(mode).model,
        state_names(mode.setup.problem),
        mode.setup.grid,
    )
    found = {}
    for _, prefix, _ in drifts(model):
        factors = [name for name in model.elements if name.startswith(f"{prefix}.")]
        for back, name in enumerate(factors[-len(grid.knots) :], -len(grid.knots)):
            found[name] = (grid.count + back, names.index(f"{prefix}.level"))
    return found


def _knots(places: dict[str, tuple[int, int]], outcome: Outcome) -> Float[Array, " knots"]:
    segments, columns = np.reshape(list(places.values()), (-1, 2)).astype(int).T
    return outcome.states[segments, columns]


def parameter_table(posterior: Posterior) -> pd.DataFrame:
    """Tabulate the free constants, the knots, and then what is fixed."""
    mode, setup, space = posterior.mode, posterior.mode.setup, posterior.mode.setup.problem.space
    points = np.clip([mode.w, *posterior.ends], space.low, space.high).T
    rows = {
        free.name: (*np.clip(free.natural(point), free.low, free.high), status)
        for free, point, status in zip(
            setup.free, points, statuses(mode, posterior.normal), strict=True
        )
    }
    if places := knot_places(mode):
        ends = posterior.uncertainty.interval(lambda outcome: _knots(places, outcome), log=False)
        gradients = _knots(places, mode.derivatives)
        sd = posterior.normal.sd_of(gradients)
        vague = is_loose(posterior.normal.owed_to_priors(gradients), 0 * sd, sd)
        known = np.select([_left_to_the_prior(posterior), vague], [PRIOR, UNDETERMINED], DETERMINED)
        factors = np.exp([_knots(places, mode.outcome), *ends]).T
        for name, numbers, status in zip(places, factors, known.tolist(), strict=True):
            rows[name] = (*numbers, status)

    model, values = with_its_knots(mode).model, setup.values(mode.w)
    own = setup.problem.model_values(mode.w) | {
        n: values[n] for n in setup.problem.structure.after_lead
    }
    of_model = {*setup.problem.model.all_parameters, *setup.problem.model.elements}
    fixed = flatten(
        model, resolve(model, {n: x for n, x in own.items() if n in model.all_parameters})
    )
    fixed |= {name: value for name, value in values.items() if name not in of_model}
    rows |= {n: (float(x), np.nan, np.nan, FIXED) for n, x in fixed.items() if n not in rows}
    columns = zip(COLUMNS, map(np.array, zip(*rows.values(), strict=True)), strict=True)
    return pd.DataFrame(dict(columns), pd.Index(list(rows), name="parameter"))


def _left_to_the_prior(posterior: Posterior) -> Bool[Array, " knots"]:
    """Mark the knots of each drift whose path the data have hardly narrowed."""
    mode = posterior.mode
    count, sds = len(mode.setup.grid.knots), drift_sds(mode.setup, mode.w)
    gradients = _knots(knot_places(mode), mode.derivatives)
    after = posterior.normal.sd_of(gradients).reshape(len(sds), count)
    before = sds[:, None] * np.sqrt(np.array(mode.setup.grid.knots) / WEEK)
    return np.repeat((after / before).min(axis=1) > _HARDLY_NARROWED, count)


def free_jacobian(mode: Mode) -> Float[Array, "free+knots size"]:
    of_knots = _knots(knot_places(mode), mode.derivatives)
    return np.vstack([np.eye(len(mode.w), of_knots.shape[-1]), of_knots])


def covariance_table(posterior: Posterior) -> pd.DataFrame:
    """Tabulate the covariance of the free constants and the knots, on their working scale."""
    mode, covariance, jacobian = (
        posterior.mode,
        posterior.normal.covariance,
        free_jacobian(posterior.mode),
    )
    names = [*mode.setup.problem.space.names, *knot_places(mode)]
    return pd.DataFrame(
        jacobian @ covariance @ jacobian.T, pd.Index(names, name="parameter"), names
    )


def final_state_table(mode: Mode, covariance: Float[Array, "size size"]) -> pd.DataFrame:
    """Tabulate each of `state_names` on the last report, and then their covariance."""
    names, jacobian = state_names(mode.setup.problem), mode.derivatives.states[-1]
    numbers = np.column_stack([mode.outcome.states[-1], jacobian @ covariance @ jacobian.T])
    return pd.DataFrame(numbers, pd.Index(names, name="state"), ["estimate", *names])


def fitted_table(posterior: Posterior) -> pd.DataFrame:
    """Tabulate for each report the data against the fit, R, and the model's compartments."""
    mode, setup, outcome = posterior.mode, posterior.mode.setup, posterior.mode.outcome
    data, rows = setup.cases.with_active().table, setup.rows
    columns: dict[str, Array] = {}
    for column, curve in fitted_totals(mode).items():
        columns |= {f"{column}_observed": data[column].to_numpy(), f"{column}_fitted": curve}
    residuals = pearson(mode)[:, rows]
    for row, each in enumerate(setup.observations):
        name, observed, means = each.name, data[each.column].to_numpy(), outcome.means[row, rows]
        pooled = setup.pooled and each.series.is_count
        if each.counts == "new":
            reported = ~np.isnan(observed)
            observed = _rises(observed, reported)
            late = outcome.amounts[row] * (
                1 - share_reported(setup.cases, each.column, setup.grid.days)
            )
            to_come = _rises(np.cumsum(late)[rows], reported)
            if pooled:
                means = _rises(columns[f"{each.column}_fitted"], reported) - to_come
            else:
                observed = np.where(
                    setup.reports.used[row, rows], setup.reports.observed[row, rows], observed
                )
                # With no report there is no interval that a count could be expected over.
                means = np.where(np.isnan(observed), np.nan, means)
            columns |= {f"{name}_observed": observed, f"{name}_fitted": means}
            if each.column in setup.cases.completeness:
                names = (f"{name}_nowcast{end}" for end in ("", "_lower", "_upper"))
                columns |= zip(
                    names, _nowcast(posterior, row, observed, means, to_come), strict=True
                )
        if pooled:
            parts = _band_from_neighbours(posterior, row, observed, means)
        else:
            parts = (*(_prediction_band(posterior, row) + 0 * means), residuals[row])
        columns |= dict(
            zip((f"{name}_lower", f"{name}_upper", f"{name}_residual"), parts, strict=True)
        )
    if outcome.reproduction.size:
        columns |= reproduction_columns(posterior)
        columns |= strain_columns(posterior)
    for name, curve in zip(curve_names(setup.model), outcome.curves, strict=True):
        if name not in setup.model.outputs:
            columns.setdefault(name, curve[rows])
    table = np.column_stack(list(columns.values()))
    return pd.DataFrame(np.where(np.isfinite(table), table, np.nan), data.index, list(columns))


def _rises(totals: Float[Array, " rows"], reported: Array) -> Float[Array, " rows"]:
    rises = np.full(len(totals), np.nan)
    rises[np.flatnonzero(reported)[1:]] = np.diff(totals[reported])
    return rises


def _nowcast(
    posterior: Posterior,
    row: int,
    observed: Float[Array, " rows"],
    means: Float[Array, " rows"],
    to_come: Float[Array, " rows"],
) -> Float[Array, "3 rows"]:
    """Estimate each count once its late reports are in, which scatter as other reports do."""
    rows = posterior.mode.setup.rows
    amounts, of_amounts = posterior.uncertainty.moments(lambda o: o.amounts[row, rows])
    excess = np.nansum(((observed - means) ** 2 - means) / (means + 1))
    dispersion = max(excess / np.nansum(means**2 / (means + 1) + 0 * observed), 1e-6)
    cases, column = posterior.mode.setup.cases, posterior.mode.setup.observations[row].column
    mean = np.maximum(np.abs(np.nan_to_num(to_come)), 1e-9)
    # A longer delay raises both the fitted count and the share of it that is still to come.
    of_fit = mean * np.sqrt(of_amounts) / np.maximum(amounts, 1e-100)
    of_share = np.nan_to_num(means) * sd_of_share(cases, column, cases.days)
    imputed = imputed_counts(cases, column)
    variance = mean + imputed + dispersion * mean**2 + (of_fit + of_share) ** 2
    # Withdrawn and imputed cases can leave the final count below today's.
    if column in cases.versions and (cases.versions[column].added < 0).any():
        ends = [np.maximum(to_come + ndtri(level) * variance**0.5, -observed) for level in TAILS]
    else:
        ends = [count_quantile(level, mean + imputed, variance) - imputed for level in TAILS]
    return observed + np.stack(
        [np.maximum(to_come, -observed), np.minimum(ends[0], to_come), np.maximum(ends[1], to_come)]
    )


def _prediction_band(posterior: Posterior, row: int) -> Float[Array, "2 rows"]:
    """Give the noise's quantiles for each report, with the variance of its mean added."""
    setup, normal, uncertainty = posterior.mode.setup, posterior.normal, posterior.uncertainty
    noise, rows = setup.observations[row].noise, setup.rows
    mean, of_mean = uncertainty.moments(lambda outcome: outcome.means[row, rows])
    logs, times = (
        posterior.mode.outcome.log_noise[row],
        normal.scatter[row].excess * normal.bias[row],
    )
    own = np.exp(logs)
    if posterior.chains:
        own, times = (
            np.exp(uncertainty.draws(lambda o: o.log_noise[row])).mean(axis=0),
            normal.scatter[row].excess,
        )
    elif times != 1:
        # As Student's t does, for a variance that was itself estimated.
        times *= (normal.reach / ndtri(TAILS[1])) ** 2
    # Between surveys, the band is that of one as large as those around it.
    used = setup.reports.used[row]
    trials = (
        np.interp(setup.cases.days, setup.grid.days[used], setup.reports.trials[row, used])
        if used.any()
        else 1.0
    )
    arguments = (trials, *own[: len(noise.parameters(1.0))])
    variance = times * noise.variance(mean, *arguments) + of_mean
    return np.stack([noise.quantile(level, mean, variance, *arguments) for level in TAILS])


def _band_from_neighbours(
    posterior: Posterior, row: int, observed: Float[Array, " rows"], means: Float[Array, " rows"]
) -> tuple[Float[Array, " rows"], ...]:
    """Give a band and residuals by a negative binomial that scatters as nearby reports do."""
    setup, means = posterior.mode.setup, np.maximum(means, 1e-9)
    if setup.observations[row].counts == "new":
        take = setup.grid.joined(setup.problem.segments.gathering.take)[row, setup.rows]
        observed = np.where(take > 0, observed, np.nan)

    def around(values: Array) -> Array:
        window = pd.Series(values).dropna().rolling(_REPORTS_AROUND, min_periods=1, center=True)
        return window.sum().reindex(range(len(values))).ffill().bfill().fillna(0.0).to_numpy()

    shares = np.minimum(((observed - means) ** 2 - means) / (means + 1) ** 2, 50)
    dispersion = np.clip(
        around(shares) / (around((means / (means + 1)) ** 2 + 0 * observed) + 1e-9), 1e-6, 50
    )
    amounts, of_amounts = posterior.uncertainty.moments(lambda o: o.amounts[row, setup.rows])
    variance = means + dispersion * means**2
    wider = variance + of_amounts / np.maximum(amounts, 1e-100) ** 2 * means**2
    ends = (count_quantile(level, means, wider) for level in TAILS)
    return *ends, (observed - means) / np.sqrt(variance)


def widened(table: pd.DataFrame, others: list[pd.DataFrame]) -> pd.DataFrame:
    """Widen intervals to take in those of other modes. What one contradicts is not determined."""
    if not others:
        return table
    estimates, lower, upper = _numbers(table, table)
    rest = np.array([_numbers(other, table) for other in others])
    contradicted = ((rest[:, 0] < lower) | (rest[:, 0] > upper)).any(axis=0)
    status = table["status"].to_numpy()
    # An end that is missing stays so: the value is fixed, or its interval is open.
    columns = (
        estimates,
        np.minimum(lower, np.fmin.reduce([lower, *rest[:, 1]])),
        np.maximum(upper, np.fmax.reduce([upper, *rest[:, 2]])),
        np.where(contradicted & (status == DETERMINED), UNDETERMINED, status),
    )
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)), table.index)


def _numbers(table: pd.DataFrame, like: pd.DataFrame) -> Float[Array, "3 rows"]:
    """Give the estimates and both ends, for the rows of `like`."""
    numbers = np.transpose([table[name].to_numpy() for name in COLUMNS[:3]])
    rows = dict(zip(table.index.tolist(), numbers, strict=True))
    found = [rows.get(name, [np.nan] * 3) for name in like.index.tolist()]
    return np.array(found, float).reshape(-1, 3).T


def other_mode_warning(
    table: pd.DataFrame, others: list[pd.DataFrame], assumed: Collection[str]
) -> list[Finding]:
    """Warn of the best rival optimum, unless it differs in the `assumed`, which is no news."""
    if not others:
        return []
    (_, lower, upper), estimates = _numbers(table, table), _numbers(others[0], table)[0]
    outside = np.flatnonzero((estimates < lower) | (estimates > upper))[:_MOST_NAMED]
    values = [f"{table.index[row]} {estimates[row]:.3g}" for row in outside]
    if not values or set(table.index[outside]) & set(assumed):
        return []
    return [
        warning(
            "other-optimum",
            f"Other values fit about as well, such as {listed(values)}, and the intervals take "
            "them in. To choose between them, fix one of these from other knowledge.",
        )
    ]


def draw_table(mode: Mode, chains: Chains) -> pd.DataFrame:
    columns = {
        free.name: free.natural(chains.w[..., index]).ravel()
        for index, free in enumerate(mode.setup.free)
    }
    knots = list(knot_places(mode))
    factors = np.exp(chains.levels).transpose(3, 2, 0, 1).reshape(len(knots), chains.r0.size)
    columns |= zip(knots, factors, strict=True)
    if np.isfinite(chains.r0).all():
        columns.setdefault("R0", chains.r0.ravel())
    index = pd.MultiIndex.from_product(map(range, chains.r0.shape), names=["chain", "draw"])
    return pd.DataFrame(columns | {"diverging": chains.diverging.ravel()}, index)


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


def sampling_warnings(parameters: pd.DataFrame, draws: pd.DataFrame) -> list[Finding]:
    said = []
    sampled = parameters[parameters.index.isin(draws.columns)]
    mixed = (sampled["r_hat"] <= MOST_R_HAT) & (sampled["ess"] >= _FEWEST_EFFECTIVE)
    if not mixed.all():
        said.append(
            warning(
                "chains-unmixed",
                f"The chains have not mixed for {listed(list(sampled.index[~mixed]))} (R-hat over "
                f"{MOST_R_HAT}, or under {_FEWEST_EFFECTIVE} effective draws). Take more --draws, "
                "or fix parameters that trade off.",
            )
        )
    if diverged := draws["diverging"].sum():
        said.append(
            warning(
                "divergences",
                f"{diverged} of {len(draws)} draws diverged, so the sampler may have missed part "
                "of the posterior. Narrower priors, or fixing parameters that trade off, usually "
                "helps.",
            )
        )
    return said
