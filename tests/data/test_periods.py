"""Periods are dated by their last day. The expected dates are from printed calendars."""

import datetime as dt

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from seirjax import InputError
from seirjax.data.tables import periods
from seirjax.data.timeline import EPOCH


def table(header, times, counted="new_cases"):
    return f"{header};{counted}\n" + "".join(f"{time};5\n" for time in times.split("|"))


def ends(cases):
    return " ".join(str(day) for day in cases.table.index.date)


@pytest.mark.parametrize(
    ("header", "times", "expected"),
    [
        # 2014 has a week 53 in MMWR alone, 2015 in ISO alone, and 2022 in neither.
        ("year;week", "2014;53|2015;1", "2015-01-03 2015-01-10"),
        ("epiweek", "201553|201601", "2016-01-03 2016-01-10"),
        ("year;week", "2022;52|2022;53|2023;1", "2022-12-30 2022-12-31 2023-01-07"),
        ("year;week", "2015;52|2016;1", "2016-01-02 2016-01-09"),
        ("year;week", "2022;5.2E+01|2023;1E+00|2023;2E+00", "2023-01-01 2023-01-08 2023-01-15"),
        ("week", "2014-W53|2015-W01", "2015-01-03 2015-01-10"),
        ("MMWR_YEAR;MMWR_WEEK", "2024;1|2024;2", "2024-01-06 2024-01-13"),
        ("SE", "202409|202410", "2024-03-02 2024-03-09"),
        ("year;weekofyear", "2021;9|2021;10", "2021-03-07 2021-03-14"),
        ("season;week", "2023/24;52|2023/24;1", "2023-12-31 2024-01-07"),
        ("year;week;time", "1960;2;1960.0|1960;4;1960.0385", "1960-01-17 1960-01-31"),
        ("month;year;time", "12;2000;1|1;2001;2", "2000-12-31 2001-01-31"),
        ("date", "Dec-22|Jan-23|Feb-23", "2022-12-31 2023-01-31 2023-02-28"),
        ("month", "2023-01-15|2023-02-15", "2023-01-31 2023-02-28"),
        ("year;biweek", "1950;25|1950;26|1951;1", "1950-12-16 1950-12-31 1951-01-14"),
        ("time", "1950.0|1950.0385|1950.0769", "1950-01-14 1950-01-28 1950-02-11"),
        ("time", "1950.0|1950.083|1950.167", "1950-01-31 1950-02-28 1950-03-31"),
        ("year", "1999|2000", "1999-12-31 2000-12-31"),
        ("year;month", "2020;January|2020;Feb", "2020-01-31 2020-02-29"),
        ("date", "2020-01-01|2020-02-01|2020-04-01", "2020-01-31 2020-02-29 2020-04-30"),
        ("date", "2020-01-01|2021-01-01", "2020-12-31 2021-12-31"),
        ("period", "2020Q4|Q1 2021", "2020-12-31 2021-03-31"),
        ("period", "2024SunW1|2024SunW2", "2024-01-06 2024-01-13"),
        ("week", "2024-03-04|2024-03-11", "2024-03-10 2024-03-17"),
        ("date;epiweek", "2024-03-03;10|2024-03-10;11", "2024-03-09 2024-03-16"),
        ("date;week", "2024-03-03;10|2024-03-10;11", "2024-03-09 2024-03-16"),
        ("date;week", "2024-03-03;9|2024-03-10;10", "2024-03-03 2024-03-10"),
        ("start_date;end_date", "2021-01-01;2021-01-31", "2021-01-31"),
        ("from;to", "2021-01-04;2021-01-11|2021-01-11;2021-01-18", "2021-01-10 2021-01-17"),
        ("date", "2021-01-04/2021-01-10|2021-01-11 to 2021-01-17", "2021-01-10 2021-01-17"),
        ("week", "04/01/2021 - 10/01/2021|11/01/2021 - 17/01/2021", "2021-01-10 2021-01-17"),
        ("week", "28 Dec - 3 Jan 2021|4–10 January 2021", "2021-01-03 2021-01-10"),
        ("week", "Jan 4-10, 2021|Jan 11 - Jan 17, 2021", "2021-01-10 2021-01-17"),
        ("period", "2019|2020-01|2020-02|2020-03", "2019-12-31 2020-01-31 2020-02-29 2020-03-31"),
    ],
)
def test_spellings(read, header, times, expected):
    assert ends(read(table(header, times))) == expected


@given(st.dates(dt.date(1900, 1, 1), dt.date(2100, 1, 1)))
def test_every_day_lies_in_its_week(date):
    day = date.toordinal() - EPOCH
    first, last = periods.week(*date.isocalendar()[:2], "iso")
    assert (day - first, last - first) == (date.weekday(), 6)
    # An MMWR week belongs to the year of its Wednesday.
    wednesday = date + dt.timedelta(3 - date.isoweekday() % 7)
    first, last = periods.week(wednesday.year, (wednesday.timetuple().tm_yday + 6) // 7, "mmwr")
    assert (day - first, last - first) == (date.isoweekday() % 7, 6)


def test_the_week_system_is_said_and_can_be_chosen(read):
    text = table("year;week", "2024;1|2024;2")
    assert "ISO weeks" in " ".join(read(text).notes)
    assert ends(read(text, week_system="mmwr")) == "2024-01-06 2024-01-13"
    with pytest.raises(InputError, match=r'week 53 in 2014.*week_system="mmwr"'):
        read(table("year;week", "2014;53"), week_system="iso")


def test_the_user_can_say_which_day_of_a_period_a_date_is(read):
    weeks = read(table("date", "2024-03-03|2024-03-10"), dated_by="start")
    assert ends(weeks) == "2024-03-09 2024-03-16"
    months = table("date", "2024-01-01|2024-02-01")
    assert ends(read(months, dated_by="end")) == "2024-01-01 2024-02-01"


def test_a_level_on_the_first_of_a_month_stays_there(read):
    assert ends(read(table("date", "2024-01-01|2024-02-01", "icu"))) == "2024-01-01 2024-02-01"


@pytest.mark.parametrize(("header", "step"), [("biweek", 14), ("outbreak_wk_idx", 7)])
def test_numbered_periods_are_never_days(read, header, step):
    cases = read(table(header, "1|2|3"), columns={"date": header})
    assert cases.table.index.tolist() == [step, 2 * step, 3 * step]


def test_a_change_of_period_is_no_gap_and_a_missing_one_is(read):
    spans = "2019-01-01;2019-12-31|2020-01-01;2020-01-31|2020-02-01;2020-02-07|"
    cases = read(table("start;end", spans + "2020-02-15;2020-02-21"))
    [gap] = cases.oddities
    assert (gap.resumed, gap.when) == (pd.Timestamp("2020-02-14"), pd.Timestamp("2020-02-21"))
    with pytest.raises(InputError, match="2020-02-05 to 2020-02-11 overlaps"):
        read(table("start;end", spans + "2020-02-05;2020-02-11"))


def test_years_across_the_header(read):
    cases = read("country,2001,2002,2003\nPeru,5,9,2\n", "new_cases.csv")
    assert (ends(cases), cases.table["cases"].iloc[-1]) == ("2001-12-31 2002-12-31 2003-12-31", 16)


def test_half_a_date_among_whole_ones_is_no_month(read):
    with pytest.raises(InputError, match="row 4"):
        read(table("date", "2020-03-01|2020-03-02|2020-03|2020-03-04"))


@pytest.mark.parametrize(
    ("year", "part", "first"),
    [
        ("anio", "semana", "2023-03-19"),
        ("年", "週", "2023-03-19"),
        ("發病年份", "發病月份", "2023-11-30"),
    ],
)
def test_a_year_is_joined_to_its_parts_in_other_languages(read, year, part, first):
    text = f"{year},{part},new_cases\n2023,11,5\n2023,12,7\n2024,11,9\n"
    index = read(text, columns={"date": part}).table.index
    assert (str(index[0].date()), index[-1].year) == (first, 2024)


def test_years_under_an_unknown_header_are_pointed_out(read):
    text = "vuosi,kk,new_cases\n2023,3,5\n2023,4,7\n2024,3,9\n"
    notes = read(text, columns={"date": "kk"}, sum_rows=True).notes
    assert any("'vuosi' looks like years" in note for note in notes)


def test_a_duration_is_not_taken_for_the_time(read):
    rows = "2013,46,1,31\n2013,46,2,37\n2013,46,3,20\n2013,47,4,31\n2013,47,5,44\n"
    table = read("Year,Week,new_cases,Period of outbreak\n" + rows, sum_rows=True).table
    assert {str(day.date()): n for day, n in table["cases"].items()} == {
        "2013-11-17": 6,
        "2013-11-24": 15,
    }
