"""A few weekly reports can seldom prove by their residuals that a model misses them."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import odeint

import seirjax as sj
from seirjax.fitting.storage.saved import write_record

PEOPLE, GAMMA = 30_000, 0.2


def weekly_fit(r0, reported, weeks, infected, **settings):
    def sir(y, _):
        infections = r0 * GAMMA * y[0] * y[1] / PEOPLE
        return -infections, infections - GAMMA * y[1]

    days = 7 * np.arange(weeks + 1)
    means = -np.diff(odeint(sir, [PEOPLE - infected, infected], days)[:, 0]) * reported
    counts = np.random.default_rng(0).poisson(means)
    table = pd.DataFrame({"day": days[1:], "new_cases": counts})
    cases = sj.read_cases(table, population=PEOPLE)
    return sj.fit("sir", cases, fix={"gamma": GAMMA}, starts=8, **settings)


def test_a_sharp_outbreak_that_is_mostly_unreported_gives_its_r0():
    fit = weekly_fit(1.8, 0.04, 14, 10)
    assert fit.derived["estimate"]["R0"] == pytest.approx(1.8, rel=0.06)
    assert "share-reported" in [each.code for each in fit.warnings]
    (kept,) = (each for each in fit.retries if each.kept and each.code == "share-reported")
    assert kept.change == "--free reporting.cases"
    assert "reporting.cases" in fit.specification.settings.free
    assert not fit.settings.free


def test_with_no_retries_the_stated_model_is_fitted_and_said_to_miss(tmp_path):
    fit = weekly_fit(1.8, 0.04, 14, 10, retries=False)
    assert (fit.retries, fit.describes_data, fit.warnings[0].code) == ([], False, "misfit")
    assert "reporting.cases" not in fit.parameters.index
    write_record(fit, tmp_path)
    assert sj.fit(tmp_path).loss == pytest.approx(fit.loss)
    assert "reporting.cases" in sj.fit(tmp_path, retries=True).covariance


@pytest.mark.study
def test_a_compared_model_keeps_the_retry_that_its_fit_does():
    fit = weekly_fit(1.8, 0.04, 14, 10)
    table = sj.compare_models(["sir", "seir"], fit.cases, fix={"gamma": GAMMA}, starts=8)
    assert table["aic"]["sir"] == pytest.approx(fit.aic)
    assert "share-reported" in table["retries"]["sir"]


def test_a_gentle_one_is_warned_of():
    fit = weekly_fit(1.25, 0.06, 14, 150)
    assert "may-be-underreported" in [each.code for each in fit.warnings]
    assert [each.kept for each in fit.retries if each.code == "share-reported"] == [False]


def test_one_that_is_all_reported_is_not():
    assert not {"share-reported", "may-be-underreported"} & {
        each.code for each in weekly_fit(1.8, 1, 14, 10).warnings
    }


def test_a_header_names_a_compartment_whatever_its_case():
    table = pd.DataFrame({"day": range(8), "current_I": [3, 8, 26, 76, 225, 298, 258, 233]})
    assert list(sj.fit("sir", sj.read_cases(table, population=763), starts=8).observed) == ["i"]
