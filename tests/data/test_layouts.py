"""Made-up rows in the layouts of real surveillance files that were once refused or misdated."""

import pandas as pd
import pytest

from seirjax import InputError


def new(cases, series="cases"):
    totals = cases.table[series].dropna()
    counts = totals.diff().fillna(totals.iloc[0])
    return {str(day.date()): count for day, count in counts.items()}


WINTER = {"2019-11-30": 5, "2019-12-31": 2, "2020-01-31": 9, "2020-02-29": 1}
NEW_YEAR = {"2019-12-22": 5, "2019-12-29": 2, "2020-01-05": 9, "2020-01-12": 1}
YEARS = {"2007-12-31": 5, "2008-12-31": 2, "2009-12-31": 9, "2010-12-31": 1}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Year,Jan,Feb,Nov,Dec,Total\n2019,,,5,2,7\n2020,9,1,,,10\nTotal,9,1,5,2,17\n", WINTER),
        ("season,nov,déc,janv,févr\n2019/20,5,2,9,1\n", WINTER),
        ("Month,2019,2020\nJan,,9\nFeb,,1\nNov,5,\nDec,2,\nTotal,7,10\n", WINTER),
        ("Month,Cases 2019,Cases 2020\n1,,9\n2,,1\n11,5,\n12,2,\n", WINTER),
        ("Week,2019,2020\n1,,9\n2,,1\n51,5,\n52,2,\n53,,\n", NEW_YEAR),
        ("Year,W1,W2,W51,W52\n2019,,,5,2\n2020,9,1,,\n", NEW_YEAR),
        ("town,Pop2007,Cases2007,Cases2008,Cases2009,Cases2010\nAsh,90,5,2,9,1\n", YEARS),
        ("States,2007_Cases,2008_Cases,2009_Cases,2010_Cases\nGoa,5,2,9,1\n", YEARS),
        (
            "organisationunitid,organisationunitname,Malaria November 2019,Malaria December 2019,"
            "Malaria January 2020,Malaria February 2020\nO6u,Bo,5,2,9,1\n",
            WINTER,
        ),
        # The year is that of the week's Monday, or of its Sunday.
        ("year,week,cases\n2019,51,5\n2019,52,2\n2019,1,9\n2020,2,1\n", NEW_YEAR),
        ("year,week,cases\n2020,2,1\n2019,1,9\n2019,52,2\n2019,51,5\n", NEW_YEAR),
        (
            "year,week,cases\n2021,51,5\n2022,52,2\n2022,1,9\n2022,2,1\n",
            {"2021-12-26": 5, "2022-01-02": 2, "2022-01-09": 9, "2022-01-16": 1},
        ),
        ("week,cases\n1951,5\n1952,2\n2001,9\n2002,1\n", NEW_YEAR),
        ("w/c,cases\n2019-12-16,5\n2019-12-23,2\n2019-12-30,9\n2020-01-06,1\n", NEW_YEAR),
        ("FirstDayWeek,cases\n2019-12-16,5\n2019-12-23,2\n2019-12-30,9\n2020-01-06,1\n", NEW_YEAR),
        ("Current ISO Year,week,cases\n2019,51,5\n2019,52,2\n2020,1,9\n2020,2,1\n", NEW_YEAR),
        ("week  cases\n201951\t5\n201952\t2\n202001\t9\n202002\t1\n", NEW_YEAR),
        (
            "year,month,LastDayWeek,cases\n2019,12,2019-12-22,5\n2019,12,2019-12-29,2\n"
            "2020,1,2020-01-05,9\n2020,1,2020-01-12,1\n",
            NEW_YEAR,
        ),
    ],
)
def test_each_count_is_on_its_period_s_last_day(read, text, expected):
    assert new(read(text, "new_cases.csv")) == expected


def test_months_take_their_year_from_the_name_or_are_refused(read):
    text = "district,jan,feb,mar,apr\nGalle,5,2,9,1\n"
    assert list(new(read(text, "dengue_2020.csv")))[:2] == ["2020-01-31", "2020-02-29"]
    with pytest.raises(InputError, match="Add a column named year"):
        read(text)


def test_countries_are_no_months(read):
    text = "year,AGO,CZE,MAR,MRT\n2007,5,1,1,1\n2008,2,1,1,1\n2009,9,1,1,1\n2010,1,1,1,1\n"
    assert new(read(text, "new_cases.csv", region="AGO")) == YEARS


@pytest.mark.parametrize("first", [4, 7, 10])
def test_a_fiscal_year_starts_where_its_rows_do(read, first):
    months = pd.date_range(f"2018-{first}-01", periods=20, freq="ME")
    years = [month.year - (month.month < first) for month in months]
    rows = [f"{y}-{y % 100 + 1},{month:%B},3" for y, month in zip(years, months, strict=True)]
    assert list(read("\n".join(["year,month,new_cases", *rows])).table.index) == list(months)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,week,new_cases\n2019,51,5\n2019,52,2\n2019,1,9\n2019,2,1\n", "like 2019/20"),
        ("season,season_week,new_cases\n1990/91,1,5\n1990/91,2,2\n", "start of each season"),
    ],
)
def test_weeks_whose_year_is_open_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_missing_month_is_the_whole_month(read):
    cases = read("month,new_cases\n2023-01,5\n2023-03,2\n2023-04,9\n2023-05,1\n")
    assert cases.oddities[0].resumed == pd.Timestamp("2023-02-28")


def test_local_and_imported_make_the_cases(read):
    cases = read("date,new local,new imported\n2020-03-01,0,2\n2020-03-02,4,\n2020-03-03,1,3\n")
    assert cases.table.to_dict("list") == {"cases": [2, 6, 10], "imported": [2, 2, 5]}


def test_flunet_s_empty_total_is_its_types_and_fluview_s_off_season_is_a_gap(read):
    flunet = "COUNTRY_CODE,ISO_WEEKSTARTDATE,INF_A,INF_B,INF_ALL\n"
    flunet += "UGA,2019-12-16,4,1,5\nUGA,2019-12-23,0,0,\nUGA,2019-12-30,9,0,9\n"
    assert list(new(read(flunet)).values()) == [5, 0, 9]
    fluview = "REGION TYPE,REGION,YEAR,WEEK,ILITOTAL,TOTAL PATIENTS\n"
    fluview += "National,X,1998,20,5,90\nNational,X,1998,21,0,0\nNational,X,1998,22,0,70\n"
    assert new(read(fluview)) == {"1998-05-23": 5, "1998-06-06": 0}


def test_dhis2_s_units_across_the_header_are_regions_and_no_countries(read):
    text = "periodid,periodname,Bo,Kono\n201911,November 2019,5,1\n201912,December 2019,2,1\n"
    assert new(read(text, region="Bo")) == {"2019-11-30": 5, "2019-12-31": 2}
    assert read("Data,Period,Organisation unit,Value\nx,201911,Bo,5\n").population is None


def test_a_line_list_s_onsets_among_words_and_its_imported_cases(read):
    rows = [
        f"{n},2020-03-09,{'Asymptomatic' if n % 3 else f'2020-03-0{1 + n // 3}'},"
        f"{'Imported case' if n < 4 else 'Linked with imported case'}"
        for n in range(12)
    ]
    cases = read("\n".join(["Case no.,Report date,Date of onset,Case classification", *rows]))
    assert cases.table.to_dict("list") == {"cases": [1, 2, 3, 4], "imported": [1, 2, 2, 2]}


def test_counts_by_onset_and_report_are_a_line_list_with_weights(read):
    text = "onset_date,report_date,cases\n" + "".join(
        f"2024-01-0{day},2024-01-0{day + delay},{count}\n"
        for day in range(1, 6)
        for delay, count in ((0, 10), (1, 30))
        if day + delay < 6
    )
    assert "line_list=True" in " ".join(read(text).notes)
    cases = read(text, line_list=True)
    assert list(new(cases).values()) == [40, 40, 40, 40, 10]
    assert cases.completeness["cases"] == pytest.approx((0.25, 1), abs=0.002)
