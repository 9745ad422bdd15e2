"""Forecasts of a disease that returns each winter, and backtests on files as they stood."""

import numpy as np
import pandas as pd
import pytest

import seirjax as sj
from seirjax.fitting.storage.saved import write_record

pytestmark = pytest.mark.slow


def medians(forecast):
    return forecast.quantiles["admissions"][:, 11]


@pytest.fixture(scope="module")
def texas(winters):
    return winters.query("location == '48'").drop(columns="truth")


def test_the_rise_is_forecast_and_so_is_the_peak(winters, winter_fits):
    found = sj.forecast(winter_fits.fits["Texas"])
    truth = winters.query("location == '48'").set_index("date")["truth"]
    np.testing.assert_allclose(medians(found), truth["2025-12-06":"2025-12-27"], rtol=0.5)
    assert (np.diff(medians(found)) > 0).all()
    week, size = found.peak()
    assert week.sum() == pytest.approx(1)
    assert week["2025-12-20":"2026-03-01"].sum() > 0.7
    assert np.quantile(size, 0.05) < truth.max() < np.quantile(size, 0.95)


def test_a_what_if_moves_growth_as_the_generation_interval_says(winter_fits):
    fit = winter_fits.fits["Texas"]
    usual, less = (medians(sj.forecast(fit, scale=s)) for s in (None, "beta=0.95"))
    # A generation is 2.2 days. Fewer infections leave more susceptible, which takes a little back.
    weekly = np.diff(np.log(less / usual))[0]
    assert weekly == pytest.approx(np.log(0.95) * 7 / 2.2, rel=0.2)


def test_other_regions_narrow_a_forecast(winter_fits):
    def width(forecast):
        low, high = forecast.quantiles["admissions"][1, [4, 18]]
        return np.log(high / low)

    together = sj.forecast(winter_fits)
    gains = [
        width(together[n]) / width(sj.forecast(winter_fits.fits[n])) for n in ("Vermont", "Texas")
    ]
    assert max(gains) < 0.95


def test_winters_in_july_are_southern(texas):
    table = texas[:100].assign(date=texas["date"][:100] + pd.Timedelta(weeks=26))
    found = sj.forecast(sj.read_cases(table, population=5e6))
    assert found.fit.parameters["estimate"]["north"] == -1
    assert found.peak().week.idxmax().month in (6, 7, 8)


def test_a_saved_fit_forecasts_the_same(winter_fits, tmp_path):
    fit = winter_fits.fits["Alabama"]
    write_record(fit, tmp_path)
    np.testing.assert_allclose(medians(sj.forecast(tmp_path)), medians(sj.forecast(fit)), atol=1)


def test_a_backtest_sees_the_files_as_they_stood(texas, tmp_path):
    (folder := tmp_path / "then").mkdir()
    then = texas[texas["date"] <= "2025-11-29"].copy()
    then.loc[then.index[-1], "value"] //= 2
    then.to_csv(folder / "admissions_2025-12-06.csv", index=False)
    texas.to_csv(tmp_path / "now.csv", index=False)
    reading = {"data": {"new_admissions": tmp_path / "now.csv"}, "population": 5e6}

    live = sj.forecast(sj.read_cases(then, population=5e6))
    past = sj.backtest(**reading, as_of=folder)
    ((date, found),) = past.forecasts.items()
    assert (date, past.warnings) == (pd.Timestamp("2025-12-06"), [])
    np.testing.assert_array_equal(medians(found), medians(live))
    assert past.scores["observed"].tolist() == texas["value"][len(then) :][:4].tolist()

    # A date may also be the last day of a file's reports, or have no file.
    past = sj.backtest(**reading, as_of=folder, dates=["2025-11-15", "2025-11-29"])
    np.testing.assert_array_equal(
        medians(past.forecasts[pd.Timestamp("2025-11-29")]), medians(live)
    )
    assert past.scores["as_of"].unique().tolist() == ["", "admissions_2025-12-06.csv"]
    assert "as they stood on 2025-11-15" in past.warnings[0]

    (empty := tmp_path / "empty").mkdir()
    with pytest.raises(sj.InputError, match="date in its name"):
        sj.backtest(**reading, as_of=empty)


def test_a_backtest_from_a_fit_learns_nothing_from_its_later_reports(winter_fits):
    fit = winter_fits.fits["Texas"]
    past = sj.backtest(fit, dates=["2025-11-15"]).forecasts[pd.Timestamp("2025-11-15")]
    live = sj.forecast(fit.cases.window(end="2025-11-15"))
    np.testing.assert_allclose(medians(past), medians(live), rtol=0.02)


@pytest.mark.study
def test_a_backtest_takes_each_version_from_one_file():
    weeks = pd.date_range("2025-01-04", periods=12, freq="7D")
    rows = [
        (issued + pd.Timedelta(days=4), week, 700 if week == issued else 1000)
        for issued in weeks
        for week in weeks[weeks <= issued]
    ]
    frame = pd.DataFrame(rows, columns=["as_of", "date", "new_admissions"])
    past = sj.backtest(frame, population=1e6, disease="influenza", dates=1, weeks=1)
    # The newest week is still at 700, so the last that can be scored is the one before.
    assert past.scores["as_of"].tolist() == ["2025-03-12"]
    for one in past.forecasts.values():
        assert np.diff(one.fit.cases.table["admissions"])[-2:].tolist() == [1000, 700]
    early = sj.backtest(frame, population=1e6, as_of="2025-03-20", dates=1, weeks=1)
    assert early.scores["as_of"].tolist() == ["2025-03-05"]
