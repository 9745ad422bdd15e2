from dataclasses import replace

import interval_coverage as study
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import seirjax as sj
from seirjax.inference import profiles
from seirjax.inference.residuals import run_length
from seirjax.inference.search.search import search
from seirjax.problems.settings import Settings
from seirjax.problems.setup import prepare

pytestmark = pytest.mark.slow

DECAY = sj.Model(
    "decay",
    ["X", "Y"],
    [sj.Flow("leaving", "X", "Y", "rate * X")],
    {"rate": 0.1},
    initial={"X": 1000},
    outputs={"active": "X"},
)


@pytest.mark.study
def test_intervals_and_bands_cover_the_truth():
    shares = study.study("sir", 60, starts=8)
    # Three standard errors of 60 outbreaks, whose parameters are nearly one trial each.
    assert 0.87 <= shares["all parameters"] < 1
    assert shares["R0"] >= 0.87
    assert 0.92 <= shares["prediction bands"] <= 0.98


def test_laplace_and_the_profile_match_the_closed_form_of_a_decay():
    t = np.arange(30)
    counts = np.random.default_rng(0).poisson(1000 * np.exp(-0.1 * t))
    cases = sj.read_cases(pd.DataFrame({"day": t, "active": counts}), start=0, population=1e6)
    settings = {"likelihood": "poisson", "default_priors": False, "fix": {"initial.X": 1000}}
    rate, lower, upper, _ = sj.fit(DECAY, cases, **settings).parameters.loc["rate"]
    information = np.sum(1000 * np.exp(-rate * t) * (rate * t) ** 2)
    reach = stats.t.ppf(0.975, 29) / np.sqrt(information)
    np.testing.assert_allclose(
        np.log([lower, upper]), np.log(rate) + np.array([-reach, reach]), atol=1e-4
    )

    def log_likelihood(rate):
        return stats.poisson.logpmf(counts, 1000 * np.exp(-rate * t)).sum()

    ends = sj.fit(DECAY, cases, intervals="profile", **settings).parameters.loc["rate"][1:3]
    drops = [log_likelihood(rate) - log_likelihood(end) for end in ends]
    np.testing.assert_allclose(drops, stats.chi2.ppf(0.95, 1) / 2, rtol=0.01)


def test_profiles_adopt_a_better_optimum(outbreak):
    sir_fit = sj.fit("sir", outbreak[1], starts=8, disease="none")
    settings = Settings(starts=4)
    with jax.enable_x64(True):
        setup = prepare(sj.Scenario(sj.models.sir()), outbreak[1], settings)
        high = setup.problem.space.high.copy()
        high[0] = np.log(0.8 * sir_fit.parameters["estimate"]["beta"])
        stuck = search(setup.changed(space=replace(setup.problem.space, high=high)), settings)
        assert stuck.value > sir_fit.search["objective"] + 1
        found, _, _ = profiles.profile(replace(stuck, setup=setup), settings)
    assert found.value == pytest.approx(sir_fit.search["objective"], abs=0.02)


def test_a_profile_passes_over_a_failed_point():
    points = np.array([1.0, 1.5, 2.0, 3.0])
    rises = np.where(points == 2.0, np.inf, points**2 / 2)
    assert profiles._crossing(0.0, points, rises) == pytest.approx(stats.norm.ppf(0.975))


def test_run_length_matches_an_autoregression_and_ignores_noise():
    noise = np.random.default_rng(0).normal(size=4000)
    assert run_length(signal.lfilter([1], [1, -0.6], noise)) == pytest.approx(1.6 / 0.4, rel=0.2)
    assert np.mean([run_length(part) > 1 for part in noise.reshape(-1, 50)]) < 0.03


def test_cure_rates_keep_their_defaults_when_only_cases_are_observed():
    fit = sj.fit("seiqrdp", "sars-hong-kong-2003", disease="none")
    assert set(fit.parameters["status"][["lambda0", "lambda1"]]) == {"fixed"}
    assert any("lambda0, lambda1" in each for each in fit.notes if each.code == "unused-parameters")
    assert not any("lambda" in warning for warning in fit.warnings)
    # Swapping these two hardly changes a curve of cases, so neither may pass for determined.
    assert "determined" not in set(fit.parameters["status"][["gamma", "delta"]])
    assert fit.describes_data


def test_the_reporting_fraction_trades_off_with_the_exposed_in_exponential_growth():
    days = np.arange(40)
    new = np.random.default_rng(0).poisson(30 * np.exp(0.1 * days))
    cases = sj.read_cases(pd.DataFrame({"day": days, "new_cases": new}), start=0, population=1e10)
    fit = sj.fit("seir", cases, free="reporting.cases", fix={"sigma": 0.2, "gamma": 0.2}, starts=16)
    status = fit.parameters["status"]
    assert list(status[["reporting.cases", "initial.E", "beta"]]) == [
        "prior",
        "prior",
        "determined",
    ]
    assert any(
        "initial.E" in w and "reporting.cases" in w and w.code == "trade-off" for w in fit.warnings
    )
    assert fit.derived["estimate"]["growth_rate"] == pytest.approx(0.1, rel=0.03)


@pytest.mark.study
def test_one_wave_is_said_not_to_describe_three(sir_fit):
    days = np.arange(61)
    means = sum(3000 * np.exp(-((days - top) ** 2) / 18) for top in (10, 30, 50)) + 50
    totals = np.cumsum(np.random.default_rng(0).poisson(means))
    fit = sj.fit("sir", study.as_cases({"cases": totals}), likelihood="negbin", starts=8)
    assert not fit.describes_data
    assert fit.warnings[0].code == "misfit"
    assert sir_fit.describes_data
