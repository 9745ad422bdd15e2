"""Fits with chance, against the master equation and the exact likelihood of event times."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import small_outbreaks as study
from scipy import special, stats

import seirjax as sj
from seirjax.inference.stochastic.importance import Proposal

# Short enough to share one program.
SEEDS = [seed for seed in range(40) if len(study.outbreak_of(seed).daily()) <= 64][:4]
WARD = study.outbreak_of(2)


@pytest.fixture(scope="module")
def ward():
    """Fitted while it may still be going on."""
    return sj.fit("sir", WARD.cases("cases"), end=28, stochastic=True)


@pytest.mark.parametrize(
    ("series", "noise"), [(["cases"], "poisson"), (["cases", "recovered"], "rounded")]
)
def test_the_filters_likelihood_is_the_master_equations(series, noise):
    random = np.random.default_rng(0)
    while (outbreak := study.gillespie(20, 0.6, 0.25, random)).size < 10:
        pass
    exact = study.master_equation(outbreak, series, noise)
    logs = study.filtered_likelihoods(outbreak, series, noise)
    assert special.logsumexp(logs) - np.log(len(logs)) == pytest.approx(exact, abs=0.06)


@pytest.mark.slow
def test_intervals_cover_r0_and_are_little_wider_than_with_every_events_time():
    fits = pd.DataFrame([study.one_fit(s, ["cases"], False, stochastic=True) for s in SEEDS])
    assert fits["covered"].sum() >= len(SEEDS) - 1
    assert 0.8 < fits["width"].median() < 4 / 3
    assert not fits["warned"].any()


def test_a_proposals_density_is_that_of_its_draws_within_the_bounds():
    random, low, high = np.random.default_rng(0), np.array([-1.0, -2]), np.array([2.0, 0.5])
    points = random.multivariate_normal([0, 0], [[1, 0.6], [0.6, 2]], 50)
    w, density = Proposal.fitted(points, np.full(50, 0.02), random).draw(20_000, low, high, random)
    mass = np.prod(stats.norm.cdf(high) - stats.norm.cdf(low))
    assert np.exp(stats.norm.logpdf(w).sum(axis=1) - density).mean() == pytest.approx(mass, 0.03)


def test_filtered_compartments_hold_the_true_ones(ward):
    truth, filtered = WARD.daily().loc[:28], ward.filtered
    assert np.allclose(filtered[["S", "I", "R"]].sum(axis=1), WARD.people)
    assert truth["active"].between(filtered["I_lower"], filtered["I_upper"]).mean() > 0.85
    assert np.abs(WARD.people - truth["cases"] - filtered["S"]).max() < 1.5
    # A prediction that had seen its own report would leave no residual.
    assert 0.6 < ward.fitted["new_cases_residual"].std() < 1.4


def test_the_monte_carlo_error_is_reported_and_the_seed_decides(ward):
    record = ward.search["filter"]
    expected = record["sd_of_one_filter"] / 24**0.5
    assert record["monte_carlo_error"] == pytest.approx(expected, rel=0.5)
    assert f"Monte Carlo error of {record['monte_carlo_error']:.2f}" in repr(ward)
    assert (ward.converged, record["collapsed"]) == (True, False)
    pd.testing.assert_frame_equal(sj.fit(ward).parameters, ward.parameters)


def test_a_report_that_no_run_can_give_collapses_the_filter():
    totals = np.cumsum([1, 2, 3, 5, 4, 2, 1, *[0] * 25, 45, 0, 0], dtype=float)
    table = pd.DataFrame({"cases": totals}, pd.RangeIndex(len(totals), name="day"))
    cases = sj.Cases(table, population=50_000, windowed=True)
    bounds, priors = {"dispersion.cases": (0.01, 0.02)}, {"dispersion.cases": "invgamma(1, 0.005)"}
    bounds |= {"gamma": (1, 5), "beta": (0.01, 2)}
    options = {"likelihood": "rounded", "particles": 64, "draws": 50}
    fit = sj.fit("sir", cases, stochastic=True, bounds=bounds, priors=priors, **options)
    assert (fit.converged, fit.search["filter"]["collapsed"]) == (False, True)
    assert any("day 32" in each for each in fit.warnings if each.code == "filter-collapsed")


def test_a_forecast_ends_as_often_as_gillespie_runs_from_the_same_draws(ward, tmp_path):
    saved = sj.load_fit(ward.save(tmp_path / "fit"))
    assert (tmp_path / "fit" / "filtered.csv").is_file()
    assert "Monte Carlo" in (tmp_path / "fit" / "report.html").read_text("utf-8")
    forecast, random = sj.forecast(saved, weeks=2), np.random.default_rng(0)
    ended, new = [], []
    for beta, gamma, S, I in np.tile(ward.draws[["beta", "gamma", "final.S", "final.I"]], (3, 1)):
        run = study.gillespie(WARD.people, beta, gamma, random, (S, I))
        ended.append(run.times[-1] <= np.array([0, 7, 14]))
        new.append(S - run.S[np.searchsorted(run.times, 7) - 1])
    np.testing.assert_allclose(forecast.ending["probability_ended"], np.mean(ended, 0), atol=0.04)
    assert forecast.paths["cases"][:, 0].mean() == pytest.approx(np.mean(new), rel=0.12)
    assert np.median(ward.draws["final.S"]) == pytest.approx(
        WARD.people - WARD.daily()["cases"][28], abs=1
    )


def test_a_deterministic_fit_of_few_cases_names_the_remedy(sir_fit):
    few = sj.fit("sir", WARD.cases("cases"), starts=8)
    assert "few-infected" in [each.code for each in few.warnings]
    assert "few-infected" not in [each.code for each in sir_fit.warnings]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drift": "beta"}, "takes no drift"),
        ({"intervals": "profile"}, "its own draws"),
        ({"likelihood": "sqrt"}, "needs a likelihood"),
        ({"share": "gamma"}, "each region alone"),
        ({"particles": 3}, "particles must be"),
        ({"stochastic": False, "particles": 64}, "Only a stochastic fit"),
        ({"stochastic": False, "free": "transmission_noise"}, "Only a stochastic fit"),
        ({"model": replace(sj.models.sir(), flows=(), vector_field=lambda t, y, p: y)}, "flows"),
    ],
)
def test_what_it_cannot_do_is_refused(options, message):
    with pytest.raises(sj.InputError, match=message):
        sj.fit("sir", WARD.cases("cases"), **{"stochastic": True} | options)
