"""A drift with everything else that a fit can do, on an epidemic that SciPy solves."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import seirjax as sj

pytestmark = pytest.mark.slow

DATES = pd.date_range("2021-03-03", periods=71)
WEEK = np.array([1, 1.5, 1.2, 1, 1, 0.7, 0.4])
FIRST = 8
MODEL = sj.models.sir().vary("beta", sj.Drift(sd=0.15))
SETTINGS = {
    "likelihood": "negbin",
    "origin": DATES[0],
    "fix": {"gamma": 0.25, "reporting.cases": 0.3, "delay.cases": 4},
    "free": ["weekday.cases"],
    "priors": {"initial.I": "lognormal(200, 1)"},
}


def beta(t):
    return np.interp(t, [28, 42], [0.4, 0.2])


@pytest.fixture(scope="module")
def cases():
    def change(t, y):
        infections = beta(t) * y[0] * y[1] / 1e7
        return [-infections, infections - 0.25 * y[1]]

    fine = np.linspace(0, 70, 7001)
    infected = 1e7 - 200 - solve_ivp(change, (0, 70), [1e7 - 200, 200], t_eval=fine, rtol=1e-9).y[0]
    late = np.convolve(infected, stats.gamma.pdf(fine, 3, scale=4 / 3) / 100)[:7001:100]
    means = 0.3 * np.diff(late, prepend=0) * (WEEK / WEEK.mean())[DATES.day_of_week]
    new = np.random.default_rng(0).negative_binomial(100, 100 / (100 + means))
    table = pd.DataFrame({"date": DATES, "new_cases": new})
    return sj.read_cases(table, start=DATES[FIRST], population=1e7)


@pytest.fixture(scope="module")
def fit(cases):
    return sj.fit(MODEL, cases, starts=4, **SETTINGS)


def test_it_combines_with_an_origin_a_delay_weekdays_ascertainment_and_starts(fit):
    assert (fit.converged, fit.search["starts"], fit.search["agreed"]) == (True, 4, 4)
    found = fit.parameters["estimate"]
    names = ["weekday.cases_tue", "weekday.cases_sun", "initial.I"]
    np.testing.assert_allclose(found[names[:2]], [1.5, 0.4], rtol=0.1)
    assert found["initial.I"] == pytest.approx(200, rel=0.35)
    assert fit.parameters["lower"]["dispersion.cases"] < 0.01 < found["dispersion.cases"] * 2
    truth = beta(np.arange(FIRST, 71)) / 0.25 * fit.fitted["S"] / 1e7
    assert np.mean(np.abs(np.log(fit.fitted["Rt"] / truth))) < 0.04
    assert truth.between(fit.fitted["Rt_lower"], fit.fitted["Rt_upper"]).mean() > 0.85


def test_its_scenario_starts_at_the_origin_and_runs_through_the_fit(fit):
    assert fit.scenario.start == DATES[0].date()
    np.testing.assert_allclose(sj.simulate(fit).table["I"][FIRST:], fit.fitted["I"], rtol=2e-3)


@pytest.mark.parametrize("optimizer", ["lbfgs", "adam"])
@pytest.mark.study
def test_other_optimizers_reach_the_same_mode(cases, fit, optimizer):
    other = sj.fit(MODEL, cases, optimizer=optimizer, **SETTINGS)
    assert other.converged
    np.testing.assert_allclose(other.fitted["Rt"], fit.fitted["Rt"], rtol=0.01)


@pytest.mark.parametrize("intervals", ["profile", "nuts"])
@pytest.mark.study
def test_profiles_and_draws_agree_with_laplace_where_the_data_are_many(cases, fit, intervals):
    other = sj.fit(MODEL, cases, intervals=intervals, draws=150, **SETTINGS)
    names, ends = ["beta", "weekday.cases_tue"], ["lower", "upper"]
    np.testing.assert_allclose(*(f.parameters.loc[names, ends] for f in (other, fit)), rtol=0.05)
    np.testing.assert_allclose(other.fitted["Rt_upper"], fit.fitted["Rt_upper"], rtol=0.1)
    assert (other.profiles if intervals == "profile" else other.draws) is not None
    assert not {"chains-unmixed", "divergences"} & {each.code for each in other.warnings}


def test_a_drift_with_an_sd_near_zero_gives_the_constant_fit(outbreak):
    # A drifting fit corrects its dispersion for the other parameters, so that is held.
    settings = {"likelihood": "negbin", "fix": {"dispersion.cases": 0.1}}
    still = sj.fit(sj.models.sir().vary("beta", sj.Drift(sd=1e-6)), outbreak[1], **settings)
    constant = sj.fit("sir", outbreak[1], starts=8, **settings)
    assert still.search["objective"] == pytest.approx(constant.search["objective"], abs=0.01)
    names, numbers = constant.covariance.index, ["estimate", "lower", "upper"]
    np.testing.assert_allclose(*(f.parameters.loc[names, numbers] for f in (still, constant)), 5e-3)
    np.testing.assert_allclose(still.fitted["Rt_upper"], constant.fitted["Rt_upper"], 5e-3)


def test_copies_of_a_region_that_share_a_rate_divide_its_variance(fit, cases):
    joint = sj.fit_regions(MODEL, dict.fromkeys("abc", cases), share="beta", **SETTINGS)
    alone, together = fit.covariance["beta"]["beta"], joint.fits["a"].covariance["beta"]["beta"]
    assert joint.joint.converged
    assert together == pytest.approx(alone / 3, rel=0.15)
    found = joint.joint.parameters["estimate"]["beta"]
    assert np.log(found / fit.parameters["estimate"]["beta"]) == pytest.approx(0, abs=alone**0.5)
