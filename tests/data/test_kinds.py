"""Series of any name and kind, in groups, at any times."""

import json

import numpy as np
import pandas as pd
import pytest

from seirjax import Cases, InputError, read_cases
from seirjax.data.cases import in_days
from seirjax.data.groups import sum_groups
from seirjax.data.series import Series
from seirjax.forecasting.as_of import as_of

SURVEY = "date,tested,positive\n2023-01-09,200,10\n2023-01-30,50,10\n2023-02-10,80,40\n"
AGES = "day,age_group,new_cases\n1,65+,1\n1,5-64,4\n1,<5,2\n2,65+,0\n2,5-64,6\n2,<5,3\n"


def rows(header, *columns):
    return header + "\n" + "".join(",".join(map(str, r)) + "\n" for r in zip(*columns, strict=True))


def dates(start, periods, step=1):
    return pd.date_range(start, periods=periods, freq=f"{step}D").strftime("%Y-%m-%d")


@pytest.fixture
def joined(write):
    """Daily cases, admissions in weeks that end on Thursdays, and three surveys."""
    cases = write(rows("date,new_cases", dates("2023-01-02", 70), [20, 24] * 35), "c.csv")
    weekly = write(rows("date,n", dates("2023-01-05", 10, 7), [7, 9] * 5), "a.csv")
    return read_cases([cases, f"new_admissions={weekly}", f"positive_immune={write(SURVEY)}"])


@pytest.mark.parametrize(
    ("role", "kind", "values"),
    [
        ("new_x", "incidence", [2, 7]),
        ("total_x", "cumulative", [2, 5]),
        ("current_x", "prevalence", [2, 5]),
        ("measured_x", "measurement", [2, 5]),
        ("positive_x", "proportion", [0.2, 0.25]),
    ],
)
def test_a_prefix_gives_the_kind_of_a_column_or_a_file(write, role, kind, values):
    path = write("day,a,tested\n1,2,10\n2,5,20\n" if "pos" in role else "day,a\n1,2\n2,5\n")
    for cases in (read_cases(path, columns={role: "a"}), read_cases({role: path})):
        assert cases.series == {"x": Series("x", kind)}
        assert cases.table["x"].tolist() == values


@pytest.mark.parametrize(
    ("header", "cells"), [("p", [0.125, 0.5]), ("p", ["12.5%", "50 %"]), ("p (%)", [12.5, 50])]
)
def test_a_share(read, header, cells):
    text = rows(f"day,{header},size", [1, 2], cells, [8, 10])
    cases = read(text, columns={"share_x": header, "tested_x": "size"})
    assert cases.table["x"].tolist() == [0.125, 0.5]
    assert cases.denominators["x"].tolist() == [8, 10]


def test_a_measurement_keeps_its_fractions_and_its_sign(read):
    cases = read("day,a\n1,1.234\n2,-2.500\n", columns={"measured_x": "a"})
    assert cases.table["x"].tolist() == [1.234, -2.5]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"caess": "a"}, "Did you mean 'cases'"),
        ({"new_death": "a"}, "Did you mean 'new_deaths'"),
        ({"mesured_x": "a"}, "Did you mean 'measured_x'"),
        ({"admissions": "a"}, r"new_X \(incidence\)"),
        ({"new_a/../b": "a"}, "cannot name a series"),
        ({"new_date": "a"}, "another use"),
        ({"new_icu": "a"}, "new_icu_admissions"),
        ({"new_x": "a", "current_x": "b"}, "both new_x and current_x"),
        ({"positive_x": "a"}, '"tested_x": HEADER'),
        ({"positive_x": "b", "tested_x": "a"}, "row 2: 'b' is not between 0 and the number tested"),
        ({"share_x": "a", "tested_x": "b"}, "not between 0 and 1"),
        ({"new_x": "z*"}, "Unknown column"),
    ],
)
def test_bad_roles(read, columns, message):
    with pytest.raises(InputError, match=message):
        read("day,a,b\n1,2,10\n2,5,20\n", columns=columns)


def test_a_survey_needs_no_flag(command, write):
    assert command("data", write(SURVEY, "serosurvey.csv")).out.split() == [
        "date,seroprevalence,tested_seroprevalence",
        *("2023-01-09,0.05,200", "2023-01-30,0.2,50", "2023-02-10,0.5,80"),
    ]


def test_daily_positives_are_cases(daily):
    cases = daily(tested=range(100, 2000, 100), positive=range(10, 200, 10))
    assert cases.series == {"cases": Series("cases", "cumulative")}


def test_files_of_different_rhythms_join(joined):
    assert joined.oddities == ()
    assert joined.table.count().to_dict() == {"cases": 70, "admissions": 10, "immune": 3}
    assert joined.table["admissions"].dropna().tolist()[:3] == [7, 16, 23]
    assert "The reports of admissions are weekly." in joined.notes


def test_a_window_remembers_each_series_own_last_total(joined):
    assert joined.window("2023-01-14").before == {"cases": 6 * 44, "admissions": 16}


def test_every_kind_survives_json_and_an_earlier_reading(joined):
    again = Cases.from_dict(json.loads(json.dumps(joined.to_dict(), allow_nan=False)))
    pd.testing.assert_frame_equal(again.denominators, joined.denominators)
    earlier = as_of(again, pd.Timestamp("2023-02-01"))
    assert (earlier.series, earlier.oddities) == (joined.series, ())
    pd.testing.assert_frame_equal(earlier.table, joined.table.loc[:"2023-02-01"])


@pytest.mark.parametrize("more", ["", "1,All ages,7\n2,All ages,9\n", "1,0-64,6\n2,0-64,9\n"])
def test_groups_are_in_order_of_age_and_no_total_is_one(read, more):
    cases = read(AGES + more)
    expected = {"cases_<5": [2, 5], "cases_5-64": [4, 10], "cases_65+": [1, 1]}
    assert list(cases.table.to_dict("list").items()) == list(expected.items())
    whole = sum_groups(cases, "cases")
    assert (whole.table.to_dict("list"), whole.before) == ({"cases": [7, 16]}, {"cases": 0})


def test_overlapping_ages_are_asked_about(read):
    text = AGES + "1,18+,3\n2,18+,4\n"
    with pytest.raises(InputError, match="overlap"):
        read(text)
    for where in ({"age_group!": "18+"}, {"age_group": "<5,5-64,65+"}):
        assert list(read(text, where=where).table) == ["cases_<5", "cases_5-64", "cases_65+"]


@pytest.mark.parametrize("headers", ["n_*", "n_young,n_old", ["n_young", "n_old"]])
def test_a_column_a_group(read, headers):
    text = "day,n_young,n_old,n_total,new_deaths\n1,1,2,3,0\n2,3,4,7,1\n"
    table = read(text, columns={"new_cases": headers}).table
    assert table.to_dict("list") == {"cases_young": [1, 4], "cases_old": [2, 6], "deaths": [0, 1]}


def test_proportions_are_pooled_by_their_denominators(read):
    text = "day,town,tested,positive\n1,a,10,5\n1,b,90,5\n"
    whole = sum_groups(read(text, columns={"group": "town"}), "positivity")
    assert (whole.table.iloc[0, 0], whole.denominators.iloc[0, 0]) == (0.1, 100)


def test_a_small_group_is_neither_weekly_nor_stopped(read):
    rare = [4, 0, 0, 0, 0, 0, 0] * 6 + [30] * 8 + [0] * 40
    days = dates("2023-01-02", 90)
    text = rows("date,rare,common", days, rare, [50] * 90)
    cases = read(text, columns={"new_cases": "rare,common"})
    assert cases.oddities == ()
    assert cases.table.notna().all(axis=None)


def test_the_first_wave_counts_all_groups(read):
    text = rows("day,a,b", range(1, 201), [4] * 200, [6] * 200)
    assert read(text, columns={"new_cases": "a,b"}).first_wave().span == "day 10 to day 69"


@pytest.mark.parametrize(
    ("header", "days"),
    [("day", 1), ("hours", 1 / 24), ("weeks", 7), ("month", 30.4375), ("time (years)", 365.25)],
)
def test_elapsed_time_in_a_stated_unit(read, header, days):
    cases = read(rows(f"{header},new_cases", [0.5, 1, 2.25], [1, 2, 3]))
    np.testing.assert_allclose(cases.table.index, np.array([0.5, 1, 2.25]) * days)
    assert in_days(cases, 1000) is cases


def test_times_with_no_unit_take_the_models():
    cases = read_cases(pd.DataFrame({"t": [0.1, 0.2, 0.3, 0.4], "total_cases": [50, 60, 59, 80]}))
    assert cases.window(0.3).before == {"cases": 60}
    rescaled = in_days(Cases.from_dict(cases.to_dict()), 10)
    assert rescaled.table.index.tolist() == [1, 2, 3, 4]
    assert [(odd.when, odd.text[-6:]) for odd in rescaled.oddities] == [(3, "day 3.")]
    assert in_days(rescaled, 10) is rescaled


def test_the_disease_is_known_from_the_publisher(read, jhu):
    text = "date,location,location_name,value\n2024-01-06,06,California,5\n"
    flu = read(text, "flu.csv", region="06")
    assert (flu.disease, list(flu.table)) == ("influenza", ["admissions"])
    assert Cases.from_dict(read_cases(jhu, country="Italy").to_dict()).disease == "covid-19"
    assert read_cases("sars-hong-kong-2003").disease == "sars"
    assert read_cases("simulated-seiqrdp").disease is None


def test_a_region_that_is_left_out_is_a_warning_even_when_quiet(command, write):
    path = write("day,region,new_cases\n1,North,#DIV/0!\n2,North,4\n1,South,2\n")
    assert "warning: North is left out" in command("data", path, "--all-regions", "--quiet").err
