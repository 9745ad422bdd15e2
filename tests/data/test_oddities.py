from itertools import accumulate

import numpy as np
import pandas as pd
import pytest

from seirjax import read_cases

STEADY = [20, 24, 19, 22, 25, 21, 23] * 4
TOTALS = list(accumulate(STEADY))
LUMPS = [count for week in (70, 90, 140, 120, 80) for count in (week, 0, 0, 0, 0, 0, 0)]


def found(cases):
    return [(odd.series, odd.kind, str(odd.when.date())) for odd in cases.oddities]


def changed(values, at, value):
    return [*values[:at], value, *values[at + 1 :]]


def test_a_steady_series_and_a_fast_rise_have_none(daily):
    assert found(daily(new_cases=STEADY)) == []
    assert found(daily(new_cases=[2**n for n in range(16)])) == []


@pytest.mark.parametrize(("count", "kind"), [(-30, "revision"), (900, "dump")])
def test_a_jump_is_reported_and_kept(daily, count, kind):
    new = changed(STEADY, 14, count)
    cases = daily(new_cases=new)
    assert found(cases) == [("cases", kind, "2020-03-15")]
    assert cases.oddities[0].spoils_increment
    assert cases.table["cases"].tolist() == list(accumulate(new))


@pytest.mark.parametrize("cell", [None, "n/a", "-", 0])
def test_a_gap_in_totals_is_missing(daily, cell):
    cases = daily(total_cases=changed(TOTALS, 9, cell))
    np.testing.assert_array_equal(cases.table["cases"], changed(TOTALS, 9, np.nan))
    assert found(cases) == [("cases", "gap", "2020-03-11")]
    assert not cases.oddities[0].spoils_increment


def test_a_mistyped_year_shows_as_a_gap(read):
    dates = ["2020-03-01", "2020-03-02", "2020-03-03", "2002-03-04", "2020-03-05", "2020-03-06"]
    cases = read("date,new_cases\n" + "".join(f"{date},5\n" for date in dates))
    assert "no report from 2002-03-05 to 2020-02-29" in cases.oddities[0].text


def test_a_gap_in_new_counts_spoils_the_next_increment(daily):
    cases = daily(new_cases=changed(STEADY, 9, None))
    assert np.isnan(cases.table["cases"].iloc[9])
    assert cases.oddities[0].spoils_increment


@pytest.mark.parametrize("filler", [None, 0])
def test_recoveries_that_stop_are_missing(daily, filler):
    cases = daily(total_cases=TOTALS, total_recovered=[*range(1, 21), *[filler] * 8])
    assert cases.table["recovered"].last_valid_index() == pd.Timestamp("2020-03-20")
    assert found(cases) == [("recovered", "stopped", "2020-03-21")]


def test_totals_that_freeze_are_reported_and_kept(daily):
    cases = daily(total_cases=TOTALS + TOTALS[-1:] * 30)
    assert found(cases) == [("cases", "stopped", "2020-03-29")]
    assert cases.table["cases"].notna().all()


def test_totals_that_freeze_and_then_end_are_reported_twice(daily):
    cases = daily(total_cases=TOTALS + TOTALS[-1:] * 30 + [0] * 5, icu=[1] * 63)
    assert sorted(when for _, _, when in found(cases)) == ["2020-03-29", "2020-04-28"]


def test_recoveries_that_were_never_counted_are_reported(daily):
    cases = daily(total_cases=range(1000, 7000, 100), total_recovered=[0] * 60)
    assert found(cases) == [("recovered", "stopped", "2020-03-01")]


def test_a_weeks_count_on_one_day_is_a_weekly_report(daily):
    cases = daily(new_cases=LUMPS, new_deaths=[count // 100 for count in LUMPS])
    assert cases.days.tolist() == [0, 7, 14, 21, 28]
    assert cases.table.to_dict("list") == {
        "cases": [70, 160, 300, 420, 500],
        "deaths": [0, 0, 1, 2, 2],
    }
    assert cases.with_weekly_gaps().table.equals(cases.table)


def test_daily_reports_can_turn_weekly(daily):
    cases = daily(new_cases=STEADY + LUMPS)
    assert cases.days.tolist() == [*range(29), 35, 42, 49, 56]
    assert found(cases) == [("cases", "weekly", "2020-03-30")]
    assert found(cases.window(end="2020-03-20")) == []


def test_sparse_daily_counts_stay_daily(daily):
    assert len(daily(new_cases=[1, 0, 0, 0, 0, 0, 0] * 4).table) == 28


def test_jhu_weeks_are_kept_as_published_until_asked_for(write):
    totals = list(accumulate(STEADY + LUMPS))
    dates = ",".join(pd.date_range("2020-03-01", periods=len(totals)).strftime("%m/%d/%y"))
    text = f"Province/State,Country/Region,{dates}\n,Peru,{','.join(map(str, totals))}\n"
    cases = read_cases(write(text, "confirmed.csv"))
    assert cases.table["cases"].tolist() == totals
    assert cases.with_weekly_gaps().days.tolist() == [*range(29), 35, 42, 49, 56]
    inside_a_week = cases.window("2020-04-01").with_weekly_gaps()
    assert inside_a_week.table.index[0] == pd.Timestamp("2020-04-05")
