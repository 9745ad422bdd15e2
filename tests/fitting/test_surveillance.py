"""Fits of data with the faults that surveillance gives them. Their README has the right values."""

import numpy as np
import pandas as pd
import pytest

import seirjax as sj

pytestmark = pytest.mark.slow

KNOWN = {"sigma": 1 / 3, "gamma": 1 / 4}


@pytest.fixture
def fit_of(shared):
    def fit(name, population, **more):
        file = shared / "data" / "surveillance" / f"{name}.csv"
        return sj.fit("seir", file, population=population, fix=KNOWN, starts=16, **more)

    return fit


@pytest.mark.parametrize(
    ("name", "population", "window", "r0"),
    [
        ("window_forgets_earlier_cases", 600, {}, 2.0),
        ("underreported", 1e5, {}, 1.8),
        ("long_zeros", 2000, {"start": "2023-01-02", "end": "2024-02-05"}, 2.2),
        ("imported_cases", 1e6, {"columns": {"new_cases": "cases"}}, 0.6),
    ],
)
def test_r0(fit_of, name, population, window, r0):
    estimate, lower, upper, _ = fit_of(name, population, **window).derived.loc["R0"]
    assert estimate == pytest.approx(r0, rel=0.08)
    assert lower < r0 < upper


def test_weekends_of_zeros_leave_a_narrow_band(fit_of):
    fit = fit_of("weekends_zero", 1e5, start="2023-01-02", end="2023-05-21")
    assert fit.derived["estimate"]["R0"] == pytest.approx(1.8, rel=0.01)
    band = fit.fitted.loc["2023-03-21", ["new_cases_lower", "new_cases_upper"]]
    np.testing.assert_allclose(band, [1590, 1870], rtol=0.05)


def test_the_report_after_a_gap_is_kept(fit_of):
    fit = fit_of("gap_wrong_reason", 1e5)
    assert "reports-left-out" not in [each.code for each in fit.notes]
    assert fit.fitted["new_cases_residual"].abs().max() < 4


def test_months_peak_when_the_epidemic_did(fit_of):
    fit = fit_of("month_first_day", 1e5, start="2023-01-01", end="2023-12-31")
    peak = fit.cases.table.index[0] + pd.Timedelta(
        days=fit.derived["estimate"]["peak_day.new_cases"]
    )
    assert abs((peak - pd.Timestamp("2023-07-18")).days) <= 3


def test_series_of_zeros_are_named(shared):
    fit = sj.fit(
        "seiqrdp", shared / "data/surveillance/all_zero_series.csv", population=1e5, starts=8
    )
    assert any("deaths" in each for each in fit.notes if each.code == "all-zero")
    assert "linear-variance" not in [each.code for each in fit.notes]


def test_late_reports_are_warned_of_and_then_allowed_for(fit_of):
    unaware = fit_of("right_truncated", 1e7, start="2023-01-02")
    assert "late-reports" in [each.code for each in unaware.warnings]
    fit = fit_of("right_truncated", 1e7, start="2023-01-02", report_delay="2.9,2.2")
    medians = sj.forecast(fit).quantiles["cases"][:, 11]
    np.testing.assert_allclose(medians, [4815, 7537, 11784, 18386], rtol=0.08)


@pytest.fixture(scope="module")
def line_list():
    """Onsets that grow by 5% a day, each listed once it is reported, and the true daily counts."""
    random, dates = np.random.default_rng(0), pd.date_range("2024-01-01", periods=60)
    onset = dates.repeat(random.poisson(20 * np.exp(0.05 * np.arange(60))))
    report = onset + pd.to_timedelta(random.poisson(3, len(onset)), "D")
    table = pd.DataFrame({"id": range(len(onset)), "onset_date": onset, "report_date": report})
    return table[report <= dates[-1]], onset.value_counts().sort_index()


def test_a_line_list_is_nowcast_with_no_flag(line_list, tmp_path):
    listed, truth = line_list
    fit = sj.rt(listed, generation=(5, 2.5))
    last = fit.fitted[-5:]
    np.testing.assert_allclose(last["new_cases_nowcast"], truth[-5:], rtol=0.15)
    assert last["new_cases_observed"].iloc[-1] < 0.1 * truth.iloc[-1]
    assert (
        truth[-5:].between(last["new_cases_nowcast_lower"], last["new_cases_nowcast_upper"]).sum()
        >= 4
    )
    assert fit.rt["Rt"].iloc[-1] == pytest.approx((1 + 0.05 * 1.25) ** 4, rel=0.05)
    fit.save(tmp_path)
    week = sj.forecast(tmp_path, weeks=2).quantiles["cases"][:, 11]
    # The data end on a Thursday, and a forecast's weeks on Saturdays.
    assert week[0] == pytest.approx(20 * np.exp(0.05 * np.arange(55, 62)).sum(), rel=0.06)
    # A forecast damps growth, so later weeks are held to the forecast from complete counts.
    complete = sj.rt(
        truth.rename("new_cases").rename_axis("date").reset_index(), generation=(5, 2.5)
    )
    np.testing.assert_allclose(week, sj.forecast(complete, weeks=2).quantiles["cases"][:, 11], 0.03)


@pytest.mark.study
def test_imported_cases_are_nobodys_offspring():
    random, lags = np.random.default_rng(0), np.arange(1, 21)
    weights = lags**3 * np.exp(-lags / 1.25)
    imported, total = random.poisson(30, 80), np.zeros(100)
    for day in range(20, 100):
        pressure = total[day - lags] @ weights / weights.sum()
        total[day] = imported[day - 20] + random.poisson(0.6 * pressure)
    table = pd.DataFrame({"day": range(80), "new_cases": total[20:], "new_imported": imported})
    assert sj.rt(table, generation=(5, 2.5)).rt["Rt"][20:].median() == pytest.approx(0.6, abs=0.05)


@pytest.mark.parametrize("delay", ["soon", "0", "3,2,1,1", "3,-1", [], "nan"])
def test_a_bad_reporting_delay_is_refused(delay):
    with pytest.raises(sj.InputError, match="reporting delay"):
        sj.fit("seir", "sars-hong-kong-2003", report_delay=delay)
