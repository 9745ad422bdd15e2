"""A prior on the growth rate, or a value for it, may be negative."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import seirjax as sj

pytestmark = pytest.mark.slow

CHOICES = {"likelihood": "poisson", "default_priors": False, "disease": "none", "starts": 4}


@pytest.fixture(scope="module")
def falling():
    """Cases that fall by 5% a day, so that with gamma at 0.2, R0 is 1 - 0.05 / 0.2."""
    new = np.random.default_rng(0).poisson(400 * np.exp(-0.05 * np.arange(40)))
    table = pd.DataFrame({"day": np.arange(41), "cases": np.cumsum([0, *new])})
    return sj.read_cases(table, columns={"cases": "cases"}, start=0, population=1e8)


@pytest.mark.parametrize("prior", ["normal(-0.05, 0.02)", "laplace(-0.05, 0.02)"])
def test_a_prior_on_a_falling_rate(falling, prior):
    fit = sj.fit("sir", falling, fix={"gamma": 0.2}, priors={"growth_rate": prior}, **CHOICES)
    # The standard error is 0.006.
    assert fit.derived["estimate"]["R0"] == pytest.approx(0.75, abs=0.012)


def test_the_prior_and_the_data_are_weighed_by_their_precisions(falling):
    priors = {"growth_rate": "normal(-0.047, 0.001)"}
    fit = sj.fit("sir", falling, fix={"gamma": 0.2}, priors=priors, **CHOICES)
    # A Poisson regression's slope, and the information on it.
    new, days = np.diff(falling.table["cases"]), np.arange(40)
    data = new @ (days - np.average(days, weights=new)) ** 2
    middle = np.average(days, weights=new)
    slope = brentq(lambda r: np.average(days, weights=np.exp(r * days)) - middle, -1, 1)
    mean, sd = (slope * data - 0.047e6) / (data + 1e6), (data + 1e6) ** -0.5
    rate = fit.derived.loc["growth_rate"]
    assert rate["estimate"] == pytest.approx(mean, abs=1e-4)
    assert rate["upper"] - rate["lower"] == pytest.approx(2 * 1.96 * sd, rel=0.06)
    drawn = fit.sample(400)["beta"] - 0.2
    assert (drawn.mean(), drawn.std()) == pytest.approx((mean, sd), abs=1.5e-4)


@pytest.mark.parametrize(("rate", "drift"), [(-0.05, None), (0.0, None), (-0.05, "beta")])
def test_a_growth_rate_is_held_at_any_value(falling, rate, drift):
    fit = sj.fit("sir", falling, fix={"gamma": 0.2, "growth_rate": rate}, drift=drift, **CHOICES)
    assert fit.parameters["estimate"]["beta"] == pytest.approx(0.2 + rate, abs=1e-4)
    assert tuple(fit.derived.loc["growth_rate", ["estimate", "status"]]) == (rate, "fixed")
