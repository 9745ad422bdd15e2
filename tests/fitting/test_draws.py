"""Draws from a fit: against closed forms and NUTS, along curved valleys, and of stored fits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import seirjax as sj

pytestmark = pytest.mark.slow

STORED = Path(__file__).parents[1] / "stored"
LEVELS = [0.025, 0.25, 0.5, 0.75, 0.975]
KNOWN = {"beta": 0.5, "gamma": 0.25, "initial.I": 10}


def infections(beta=lambda t: 0.5, days=40):
    def change(t, y):
        new = beta(t) * y[0] * y[1] / 1e4
        return [-new, new - 0.25 * y[1]]

    times = np.arange(days + 1)
    return -np.diff(solve_ivp(change, (0, days), [1e4 - 10, 10], t_eval=times, rtol=1e-9).y[0])


def as_cases(counts):
    table = pd.DataFrame({"day": range(len(counts) + 1), "cases": np.cumsum([0, *counts])})
    return sj.read_cases(table, population=1e4, start=0)


def widths(table, fit):
    names = fit.parameters.loc[list(fit.covariance)].query("status == 'determined'").index
    ends = np.log(table[names].quantile([0.025, 0.975]))
    return ends.diff().iloc[-1] / np.log(fit.parameters["upper"] / fit.parameters["lower"])[names]


def test_a_share_reported_has_its_conjugate_posterior():
    expected = infections()
    counts = np.random.default_rng(0).poisson(0.005 * expected)
    priors = {"reporting.cases": "gamma(2, 100)"}
    fit = sj.fit("sir", as_cases(counts), likelihood="poisson", fix=KNOWN, priors=priors, starts=4)
    exact = stats.gamma(2 + counts.sum(), scale=1 / (100 + expected.sum()))
    found = fit.sample(2000)["reporting.cases"].quantile(LEVELS)
    np.testing.assert_allclose(found, exact.ppf(LEVELS), atol=0.3 * exact.std())


def test_what_no_report_tells_keeps_its_prior_or_spreads_over_its_bounds():
    flows = [*sj.models.sir().flows, sj.Flow("burial", "R", "D", "(mu + nu) * R")]
    parameters = {"beta": 0.5, "gamma": 0.25, "mu": 0.1, "nu": 0.1}
    model = sj.Model("sird", ["S", "I", "R", "D"], flows, parameters, infected=["I"])
    fit = sj.fit(
        model,
        as_cases(np.random.default_rng(0).poisson(infections())),
        observe={"cases": "cumulative(infection)"},
        likelihood="poisson",
        default_priors=False,
        priors={"mu": "gamma(2, 10)"},
        bounds={"nu": (0.01, 1), "mu": (1e-4, 3)},
        starts=8,
    )
    draws = fit.sample(1000)
    assert stats.kstest(draws["mu"], stats.gamma(2, scale=0.1).cdf).statistic < 0.08
    assert stats.kstest(draws["nu"], stats.loguniform(0.01, 1).cdf).statistic < 0.08


def test_they_agree_with_nuts_where_the_model_is_true(outbreak, sir_fit):
    sampled = sj.fit("sir", outbreak[1], starts=8, intervals="nuts", draws=500)
    found, wanted = (np.log(each.sample(2000)) for each in (sir_fit, sampled))
    errors = (found.quantile(LEVELS) - wanted.quantile(LEVELS)).abs() / wanted.std()
    assert errors.to_numpy().max() < 0.45
    np.testing.assert_allclose(found.corr(), wanted.corr(), atol=0.15)


def test_correlated_errors_widen_draws_and_nuts_as_they_do_the_intervals():
    wobble = np.exp(0.3 * np.sin(np.arange(60) / 3))
    cases = as_cases(np.random.default_rng(1).poisson(infections(days=60) * wobble))
    settings = {"likelihood": "poisson", "fix": {"gamma": 0.25}, "starts": 8, "retries": False}
    fit = sj.fit("sir", cases, **settings)
    sampled = sj.fit("sir", cases, intervals="nuts", draws=300, **settings)
    assert "variance-inflated" in [note.code for note in fit.notes]
    for draws in (fit.sample(1000), sampled.sample(1000)):
        assert widths(draws, fit).between(0.7, 1.3).all()


@pytest.mark.study
def test_italy_s_draws_reproduce_its_deaths(shared):
    cases = sj.read_cases(
        shared / "data/jhu", country="Italy", start="2020-02-23", end="2020-04-22"
    )
    result = sj.project(sj.fit("seiqrdp", cases), outputs="final.D", draws=300)
    lower, upper = result.outcomes.loc[0, ["lower", "upper"]]
    assert lower < 25_085 < upper < 1.7 * lower
    assert "untrusted-draws" not in [each.code for each in result.warnings]


@pytest.mark.study
def test_a_held_generation_interval_varies_as_its_prior_says(shared):
    fit = sj.fit(shared / "data/studies/uk_lockdown.toml", starts=8)
    draws = fit.sample(500)
    assert "generation-held" in [note.code for note in fit.notes]
    assert np.log(1 / draws["sigma"] + 1 / draws["gamma"]).std() == pytest.approx(0.1, rel=0.15)


@pytest.mark.study
@pytest.mark.parametrize(
    "name",
    ["1/sampled-fit", "2/drifting-fit", "2/sars-rt", "2/stepped-fit"],
)
@pytest.mark.filterwarnings("ignore:The fit's sampler")
def test_a_stored_fit_gives_draws_about_as_wide_as_its_intervals(name):
    fit = sj.load_fit(STORED / name)
    draws = fit.sample(200)
    assert list(draws) == list(fit.covariance)
    assert len(draws) == 200
    assert 0.7 < widths(draws, fit).median() < 1.7


@pytest.mark.study
def test_draws_reach_a_bound_that_the_fit_is_on_and_span_its_profile_interval():
    fit = sj.load_fit(STORED / "1/profiled-fit")
    lowest, highest = fit.sample(200)["gamma"].quantile([0.025, 0.975])
    assert lowest < fit.parameters["lower"]["gamma"] < 1.9 < highest <= 2


def test_a_seed_decides_them_and_more_draws_keep_the_first(sir_fit):
    few, many, others = sir_fit.sample(30, 3), sir_fit.sample(60, 3), sir_fit.sample(30, 4)
    pd.testing.assert_frame_equal(few, many[:30])
    assert not np.isclose(few, others).any()


def test_regions_draw_what_they_share_alike_and_the_rest_apart():
    joint = sj.load_joint_fit(STORED / "1/joint-fit")
    one, other = (fit.sample(100) for fit in joint.fits.values())
    shared = list(joint.joint.settings.share)
    np.testing.assert_allclose(one[shared], other[shared], rtol=1e-3)
    assert not np.isclose(one["initial.I"], other["initial.I"]).any()


@pytest.mark.study
def test_draws_of_a_neural_rate_say_that_they_cannot_be_trusted():
    with pytest.warns(UserWarning, match="cannot be trusted"):
        draws = sj.load_fit(STORED / "2/covariate-fit").sample(100)
    assert [each.code for each in draws.attrs["warnings"]] == ["untrusted-draws"]


@pytest.mark.parametrize("arguments", [(0,), (2.5,), (True,), (10, -1)])
def test_bad_counts_are_refused(sir_fit, arguments):
    with pytest.raises(sj.InputError, match="whole number"):
        sir_fit.sample(*arguments)
