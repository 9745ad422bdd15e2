"""Fits, forecasts and backtests of counts whose last days are not final."""

import numpy as np
import pandas as pd
import pytest

import seirjax as sj

DATES = pd.date_range("2024-01-07", periods=63)
DAY = pd.Timedelta(days=1)


def codes(fit):
    return [each.code for each in fit.warnings]


def steady(delays, each=20, **columns):
    onset = DATES.repeat(each)
    report = onset + np.resize(delays, len(onset)) * DAY
    return pd.DataFrame({"onset_date": onset, "report_date": report, **columns})[
        report <= DATES[-1]
    ]


@pytest.mark.parametrize(
    ("name", "reading"),
    [
        ("control", {}),
        ("monday_reports", {}),
        ("weekly_batches", {"line_list": True}),
        ("one_future_report", {}),
        ("two_delays", {"region": "slow"}),
        ("recent_onsets_blank", {}),
    ],
)
def test_steady_onsets_have_an_r_of_1_however_they_are_reported(shared, name, reading):
    fit = sj.rt(shared / f"data/faults/{name}.csv", generation=(5, 2), **reading)
    assert fit.rt["Rt"].iloc[-1] == pytest.approx(1, abs=0.03)


@pytest.mark.study
def test_the_delays_uncertainty_widens_the_last_r_and_the_nowcast(tmp_path):
    listed = steady(range(5), 500)
    fit = sj.rt(listed, generation=(5, 2))
    exact = sj.rt(listed, generation=(5, 2), fix={"report_delay_scale": 1})
    for name in ("Rt", "new_cases_nowcast"):
        wide, narrow = (x.fitted[f"{name}_upper"] - x.fitted[f"{name}_lower"] for x in (fit, exact))
        assert wide.iloc[-4:].sum() > narrow.iloc[-4:].sum()
        assert wide.iloc[20] == pytest.approx(narrow.iloc[20], rel=0.05)
    np.testing.assert_allclose(fit.fitted["new_cases_nowcast"][-5:], 500, rtol=0.05)
    fit.save(tmp_path)
    weeks = sj.forecast(tmp_path, weeks=1).quantiles["cases"][:, 11]
    np.testing.assert_allclose(weeks, 3500, rtol=0.1)


def test_a_day_with_imputed_onsets_may_end_below_its_count():
    listed = steady(range(5)).reset_index(drop=True)
    listed.loc[listed.index[-300::2], "onset_date"] = pd.NaT
    day = sj.rt(listed, generation=(5, 2)).fitted.iloc[-8]
    # About ten of its twenty cases are imputed, and scatter as a Poisson count does.
    assert day["new_cases_nowcast_lower"] == pytest.approx(14, abs=3)
    assert day["new_cases_nowcast_upper"] == pytest.approx(27, abs=3)


@pytest.mark.study
def test_counts_that_are_revised_down_are_nowcast_below_what_is_reported():
    ends = pd.date_range("2024-01-06", periods=20, freq="7D")
    rows = [
        (ends[week], ends[now] + 4 * DAY, 1300 if week == now else 1000)
        for now in range(4, 20)
        for week in range(now + 1)
    ]
    fit = sj.rt(
        pd.DataFrame(rows, columns=["week_ending", "as_of", "new_cases"]), generation=(5, 2)
    )
    last = fit.fitted.iloc[-1]
    assert last["Rt"] == pytest.approx(1, abs=0.01)
    assert last["new_cases_nowcast"] == pytest.approx(1000, rel=0.01)
    assert last["new_cases_nowcast_lower"] < 1000 < last["new_cases_nowcast_upper"] < 1300


def test_a_nowcast_that_would_have_failed_is_warned_of():
    listed = steady(range(3))
    for start in (DATES[-26], DATES[-12]):
        stalled = listed["report_date"].between(start, start + 6 * DAY)
        listed.loc[stalled, "report_date"] = start + 7 * DAY
    assert "nowcast-unreliable" in codes(sj.rt(listed, generation=(5, 2)))


@pytest.mark.parametrize(("last", "warned"), [(4 / 7, True), (5 / 7, True), (0.9, False)])
def test_a_last_week_that_is_partial_is_warned_of(last, warned):
    counts = 223 * 1.15 ** np.arange(12) * np.append(np.ones(11), last)
    ends = pd.date_range("2025-01-11", periods=12, freq="7D")
    fit = sj.rt(pd.DataFrame({"week_ending": ends, "new_cases": counts.round()}), generation=(5, 2))
    assert ("late-reports" in codes(fit)) == warned


@pytest.mark.study
def test_a_backtest_scores_no_week_that_is_incomplete():
    found = sj.backtest(
        steady(range(0, 10, 2)), generation=(5, 2), population=1e6, dates=2, weeks=1
    )
    assert found.scores["observed"].tolist() == [140, 140]


@pytest.mark.study
def test_a_list_that_has_ended_is_forecast_as_ended(shared):
    data = shared / "data/faults/ended_list.csv"
    found = sj.forecast("sir", data, population=91, end="2024-03-01", stochastic=True)
    assert found.ending["probability_ended"].min() > 0.99


@pytest.mark.study
def test_late_reports_do_not_make_a_stochastic_fit_reject_the_true_model(shared):
    settings = {"population": 600, "fix": {"gamma": 0.25}, "report_delay": (4, 2)}
    fit = sj.fit("sir", shared / "data/faults/ward_late.csv", stochastic=True, **settings)
    assert "misfit" not in codes(fit)
