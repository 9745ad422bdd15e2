"""Reports as they come: weekly, missing, revised, dumped, delayed and uneven over the week."""

from dataclasses import replace

import interval_coverage as study
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import seirjax as sj


def infected_so_far(beta, gamma, first, days):
    def change(t, y):
        infections = beta * y[0] * y[1] / study.PEOPLE
        return [-infections, infections - gamma * y[1]]

    start = [study.PEOPLE - first, first]
    return study.PEOPLE - solve_ivp(change, (0, days[-1]), start, "DOP853", days, rtol=1e-10).y[0]


def estimates(fit):
    return fit.parameters["estimate"][["beta", "gamma"]].to_numpy()


def test_the_optimum_is_scipys_maximum_of_the_posterior(outbreak, sir_fit):
    truth, cases = outbreak
    counts = np.diff(cases.table["cases"])
    priors = [sj_prior[10:-1].split(",") for sj_prior in sir_fit.search["priors"].values()]
    medians, widths = np.array(priors, float).T

    def loss(w):
        *rates, dispersion = np.exp(w)
        means = np.diff(infected_so_far(*rates, cases.days))
        return -stats.nbinom.logpmf(counts, 1 / dispersion, 1 / (1 + dispersion * means)).sum()

    def objective(w):
        # The last prior is of the generation interval, which is 1 / gamma.
        return loss(w) + np.sum((([*w[:3], -w[1]] - np.log(medians)) / widths) ** 2) / 2

    start = np.log([truth["beta"], truth["gamma"], truth["initial.I"], 0.1])
    best = optimize.minimize(objective, start, method="Nelder-Mead", options={"xatol": 1e-4})
    np.testing.assert_allclose(sir_fit.parameters["estimate"][:4], np.exp(best.x), rtol=5e-3)
    assert sir_fit.loss == pytest.approx(loss(best.x), abs=0.01)


@pytest.mark.parametrize(
    "days", [np.arange(0, 61, 7), [0, 1, 4, 9, 10, 18, 22, 29, 37, 41, 50, 60]]
)
def test_weekly_and_irregular_reports_count_their_whole_interval(days):
    table = pd.DataFrame({"day": days, "cases": infected_so_far(0.7, 0.45, 200, days)})
    cases = sj.read_cases(table, start=0, population=study.PEOPLE)
    np.testing.assert_allclose(estimates(sj.fit("sir", cases, starts=8)), [0.7, 0.45], rtol=2e-3)


@pytest.mark.parametrize("jump", [60_000, -3_000], ids=["dump", "revision"])
def test_a_jump_in_the_totals_does_not_bend_the_fit(outbreak, sir_fit, jump):
    totals = outbreak[1].table["cases"].to_numpy() + jump * (np.arange(61) >= 56)
    fit = sj.fit("sir", study.as_cases({"cases": totals}), starts=8)
    np.testing.assert_allclose(estimates(fit), estimates(sir_fit), rtol=0.02)
    assert np.isnan(fit.fitted["new_cases_residual"][56])
    assert any("out 1 of" in each for each in fit.notes if each.code == "reports-left-out")


@pytest.mark.parametrize("optimizer", ["lbfgs", pytest.param(optax.adam(0.01), id="own")])
@pytest.mark.slow
def test_other_optimizers_reach_the_same_optimum(outbreak, sir_fit, optimizer):
    fit = sj.fit("sir", outbreak[1], optimizer=optimizer, starts=4)
    assert fit.search["objective"] == pytest.approx(sir_fit.search["objective"], abs=0.02)


def test_missing_totals_are_not_zeros(outbreak, sir_fit):
    table = outbreak[1].table.copy()
    table.loc[[12, 13, 40, 60], "cases"] = np.nan
    fit = sj.fit("sir", replace(outbreak[1], table=table), starts=8)
    np.testing.assert_allclose(estimates(fit), estimates(sir_fit), rtol=0.05)
    assert fit.fitted["new_cases_observed"][14] == table["cases"][14] - table["cases"][11]


def test_a_fraction_a_delay_and_weekdays_are_recovered():
    fine = np.linspace(0, 56, 5601)
    infected = infected_so_far(0.7, 0.45, 200, fine) - 200
    late = np.convolve(infected, stats.gamma.pdf(fine, 3, scale=4 / 3) / 100)[:5601:100]
    dates = pd.date_range("2021-03-03", periods=57)
    week = np.array([1, 1.5, 1.2, 1, 1, 0.7, 0.4])
    new = 0.3 * np.diff(late, prepend=0) * (week / week.mean())[dates.day_of_week]
    cases = sj.read_cases(
        pd.DataFrame({"date": dates, "new_cases": new}), start=dates[1], population=1e6
    )
    found = sj.fit(
        "sir",
        cases,
        likelihood="poisson",
        origin=dates[0],
        fix={"gamma": 0.45, "initial.I": 200},
        free=["reporting.cases", "delay.cases", "weekday.cases"],
        starts=8,
    ).parameters["estimate"]
    names = ["beta", "reporting.cases", "delay.cases", "weekday.cases_tue", "weekday.cases_sun"]
    np.testing.assert_allclose(found[names], [0.7, 0.3, 4, 1.5, 0.4], rtol=0.02)


def test_steps_are_refined_where_rates_are_high():
    days = np.arange(0, 9)
    table = pd.DataFrame({"day": days, "cases": infected_so_far(6.0, 4.0, 50, days)})
    fit = sj.fit("sir", sj.read_cases(table, start=0, population=study.PEOPLE), disease="none")
    assert fit.search["steps_a_day"] > 2
    np.testing.assert_allclose(estimates(fit), [6.0, 4.0], rtol=2e-3)


def test_a_bare_vector_field_fits_and_starts_that_fail_are_counted(outbreak, tmp_path):
    def field(t, y, p):
        infections = p.beta * y[0] * y[1] / p.N + 0 * (2 - p.beta) ** 0.5
        return [-infections, infections - p.gamma * y[1], p.gamma * y[1]]

    model = sj.Model(
        "bare",
        ["S", "I", "R"],
        parameters={"beta": 0.4, "gamma": 0.15},
        infected=["I"],
        outputs={"cases": "I + R"},
        vector_field=field,
    )
    fit = sj.fit(model, outbreak[1], starts=32)
    assert 0 < fit.search["failed"] < 32
    # A bare field has no flows to give it a generation interval, and so no prior on that.
    by_flows = sj.fit("sir", outbreak[1], starts=8, disease="none")
    np.testing.assert_allclose(estimates(fit), estimates(by_flows), rtol=0.01)

    fit.save(tmp_path)
    with pytest.raises(sj.InputError, match="holds Python functions"):
        sj.simulate(tmp_path)
    assert sj.load_fit(tmp_path, model).scenario == fit.scenario
