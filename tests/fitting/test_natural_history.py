"""No confident wrong answers: the generation interval, and what a window or a report hides."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import seirjax as sj

pytestmark = pytest.mark.slow

KNOWN = {"sigma": 1 / 3, "gamma": 1 / 4}


def onsets(r0, people, days, first=1.0):
    """Expected new cases a day of an SEIR with the KNOWN rates."""

    def change(t, y):
        S, E, I = y
        return [-r0 / 4 * S * I / people, r0 / 4 * S * I / people - E / 3, E / 3 - I / 4]

    S, E, _ = solve_ivp(
        change, (0, days), [people - first, 0, first], t_eval=np.arange(days + 1), rtol=1e-9
    ).y
    return -np.diff(S + E)


def fitted(new, people, start=None, **settings):
    table = pd.DataFrame({"day": np.arange(len(new)), "new_cases": new})
    return sj.fit(
        "seir", sj.read_cases(table, population=people, start=start), starts=16, **settings
    )


def noisy(means):
    return np.random.default_rng(0).poisson(means)


def r0(fit):
    return fit.derived["estimate"]["R0"]


def test_a_late_window_remembers_who_is_immune():
    fit = fitted(noisy(onsets(2.0, 60_000, 128)), 60_000, start=72, fix=KNOWN)
    assert r0(fit) == pytest.approx(2.0, rel=0.04)


def test_a_long_wait_for_the_first_case_is_no_slow_growth():
    new = np.r_[np.zeros(150), noisy(onsets(2.2, 20_000, 100, 10))]
    assert r0(fitted(new, 20_000, start=0, fix=KNOWN)) == pytest.approx(2.2, rel=0.04)


def test_under_reporting_is_found_and_named():
    fit = fitted(noisy(0.03 * onsets(1.8, 1e6, 128, 500)), 1e6, start=0, fix=KNOWN)
    assert r0(fit) == pytest.approx(1.8, rel=0.03)
    assert fit.parameters["estimate"]["reporting.cases"] == pytest.approx(0.03, rel=0.05)
    assert fit.warnings[0].code == "share-reported"


def test_the_first_infected_are_sought_as_high_as_the_data_call_for():
    fit = fitted(
        noisy(onsets(1.6, 1e7, 60, 5000)), 1e7, start=10, origin=-1, fix=KNOWN | {"initial.E": 0}
    )
    assert fit.parameters["estimate"]["initial.I"] == pytest.approx(5000, rel=0.03)
    assert [each.code for each in fit.retries] == ["initial-value"]


def test_a_generation_turns_growth_into_r_and_is_printed_with_it():
    new = noisy(onsets(2.0, 1e9, 50, 50))
    given, short = (
        fitted(new, 1e9, 0, **how) for how in ({"generation": (7, 5)}, {"disease": "flu"})
    )
    assert r0(given) == pytest.approx(2.0, rel=0.03)
    assert re.search(r"generation interval of (6\.9|7\b)", repr(given))
    growth = given.derived["estimate"]["growth_rate"]
    assert r0(short) == pytest.approx((1 + growth * 1.1) ** 2, rel=0.03)
    assert (given.warnings, short.warnings) == ([], [])


def test_with_no_disease_it_leads_with_growth_and_says_how_to_give_one():
    fit = fitted(noisy(onsets(2.0, 1e9, 50, 50)), 1e9, 0)
    first, _, _, of_r0 = repr(fit).splitlines()[2:6]
    assert "doubling every" in first
    assert "disease=" in of_r0
    assert 4 < fit.derived["estimate"]["generation_mean"] < 20
    assert fit.derived["status"]["R0"] != "determined"
    assert fit.derived["status"]["growth_rate_now"] == "determined"


def test_r0_can_be_fixed_and_a_duration_for_a_rate_is_caught():
    fit = fitted(noisy(onsets(2.0, 1e9, 50, 50)), 1e9, 0, fix={"R0": 2.0, "sigma": 7})
    beta, gamma = fit.parameters["estimate"][["beta", "gamma"]]
    assert beta / gamma == pytest.approx(2.0, rel=1e-3)
    assert fit.derived["status"]["R0"] == "fixed"
    assert any("sigma=1/7" in each for each in fit.warnings if each.code == "rate-like-duration")


def test_a_seasons_peak_is_a_day_of_the_year_and_r0_stays_within_its_bounds():
    def change(t, y):
        return (0.1 * 2 * (1 + 0.2 * np.cos(2 * np.pi * (t - 19) / 365)) * (1 - y / 1e4) - 0.1) * y

    days = np.arange(0, 3650, 30)
    ill = solve_ivp(change, (0, 3650), [5000.0], t_eval=days, rtol=1e-9).y[0]
    flows = [
        sj.Flow("infection", "S", "I", "r * 0.1 * S * I / N"),
        sj.Flow("cure", "I", "S", "0.1 * I"),
    ]
    model = sj.Model("sis", ["S", "I"], flows, [sj.Parameter("r", 2.5, "factor")], infected=["I"])
    cases = sj.read_cases(
        pd.DataFrame({"day": days, "active": noisy(ill)}), population=1e4, start=0
    )
    fit = sj.fit(
        model.vary("r", sj.Seasonal(0.2, 200)),
        cases,
        observe={"active": "I"},
        free=["r.seasonal.peak"],
        bounds={"r": (1.999, 2.001)},
        starts=8,
    )
    estimate, lower, upper, status = fit.parameters.loc["r.seasonal.peak"]
    assert (lower < 19 < upper < lower + 10, status) == (True, "determined")
    season = 1 + 0.2 * np.cos(2 * np.pi * estimate / 365)
    assert fit.derived["upper"]["R0"] < 2.001 * season * 1.005
