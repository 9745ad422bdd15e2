"""Tables with a row a case. Everyone in them is made up."""

import csv
import io
import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from seirjax import Cases, InputError, read_cases, read_regions
from seirjax.data.tables import delimited
from seirjax.data.tables.grid import Grid

ONSETS = ["2022-09-01", "2022-09-03", "2022-09-03", "2022-09-04", "2022-09-06", "2022-09-06"]
COUNTS = [1, 0, 2, 1, 0, 2]
NAMES = ["Ada Quill", "Bo Quill", "Cy Quill", "Di Quill", "Ed Quill", "Flo Quill"]
PEOPLE = {"name": NAMES, "date_of_birth": "1971-02-03", "onset": ONSETS}


def new(cases, column="cases"):
    return np.diff(cases.table[column], prepend=0).tolist()


def listed(columns, /, **keywords):
    return read_cases(pd.DataFrame(columns), **keywords)


@pytest.mark.parametrize(
    "columns",
    [
        {"date": ONSETS},
        {"case_id": range(6), "date_of_onset": ONSETS, "sex": "f", "age": range(30, 36)},
        {"case": range(1, 7), "onset": ONSETS, "hospital": ["North", "South"] * 3},
        {"number": range(1, 7), "date": ONSETS},
        {"id": list("abcdef"), "date": ONSETS, "died": [0, 1] * 3, "temperature": 38.5},
        {"reported": "2022-09-09", "Symptom onset": ONSETS, "district": list("aabbcc")},
        {"DT_NOTIFIC": "2022-09-09", "DT_SIN_PRI": ONSETS, "CLASSI_FIN": 10},
        {"id": range(6), "onset_day": [1, 3, 3, 4, 6, 6]},
        {"number": [1, 2, 3, 4, 5, 7], "onset": [44805, 44807, 44807, 44808, 44810, 44810]},
        PEOPLE,
    ],
)
def test_counted_with_no_flag(columns):
    cases = listed(columns)
    assert (list(cases.table), new(cases)) == (["cases"], COUNTS)


def test_a_workbook_with_a_title(tmp_path):
    frame = pd.DataFrame(PEOPLE | {"onset": pd.to_datetime(ONSETS)})
    frame.to_excel(tmp_path / "list.xlsx", index=False, startrow=2)
    assert new(read_cases(tmp_path / "list.xlsx")) == COUNTS


def test_a_large_file_is_read_alike(read, monkeypatch):
    monkeypatch.setattr(delimited, "LARGE_BYTES", 10)
    frame = pd.DataFrame({"id": range(600), "onset": ONSETS * 100, "date_of_death": ""})
    frame.loc[599, "date_of_death"] = "2022-09-06"
    cases = read(frame.to_csv(index=False))
    assert (new(cases), new(cases, "deaths")[-1]) == ([100 * n for n in COUNTS], 1)


@pytest.mark.parametrize(
    "columns",
    [
        {"onset_date": ["2022-09-01", "2022-09-02"], "ill": [4, 9]},
        {"date": ["2022-09-01"] * 2, "sex": ["f", "m"], "ill": [4, 9]},
        {"date": ["2022-09-01"] * 2, "age": [5, 6], "ill": [4, 9]},
        {"date": ["2022-09-01"] * 2, "age": [5, 6], "ill": [0, 1]},
        {"date": ["2022-09-01"] * 2, "sex": ["f", "m"], "cases": ["", ""]},
    ],
)
def test_counts_under_a_strange_header_are_no_line_list(columns):
    with pytest.raises(InputError, match=r'"new_cases": HEADER.*line_list=True'):
        listed(columns)
    assert sum(new(listed(columns, line_list=True))) == 2


def test_weeks_are_counted_in_their_years():
    cases = listed({"ano": [2021, 2021, 2022], "semana": [51, 51, 1], "edad": [5, 60, 7]})
    assert (cases.span, new(cases)) == ("2021-12-26 to 2022-01-09", [2, 0, 1])


def test_a_row_may_stand_for_several_cases():
    dates = {"onset": ["2022-09-01"] * 99 + ["2022-09-02"], "notified": "2022-09-05"}
    assert new(listed(dates | {"number_of_cases": [1] * 99 + [3]})) == [99, 3]


def test_another_date_can_be_chosen():
    cases = listed(PEOPLE | {"seen": ["2022-09-08", "2022-09-10"] * 3}, columns={"date": "seen"})
    assert (cases.span, new(cases)) == ("2022-09-08 to 2022-09-10", [3, 0, 3])


@pytest.mark.parametrize(
    "columns",
    [
        {"death": ["", "2022-09-08", "", "2022-09-08", "", ""]},
        {"date_outcome": "2022-09-08", "outcome": ["Recover", "Death", ""] * 2},
    ],
)
def test_deaths_are_counted_on_their_own_dates(columns):
    cases = listed(PEOPLE | columns)
    assert (new(cases), new(cases, "deaths")) == ([*COUNTS, 0, 0], [0] * 7 + [2])


def test_other_dates_and_marks_give_series():
    more = {"ward": ["2022-09-04", ""] * 3, "imported": ["yes", "no", "yes", "no", "no", ""]}
    cases = listed(PEOPLE | more, columns={"new_admissions": "ward"})
    assert new(cases, "admissions") == [0, 0, 0, 3, 0, 0]
    assert new(cases, "imported") == [1, 0, 1, 0, 0, 0]


def test_rows_with_no_sound_date_are_counted_in_a_note():
    cases = listed({"id": range(9), "onset": [*ONSETS, "", "ask Ada Quill", "2002-09-04"]})
    assert new(cases) == COUNTS
    assert "3 rows have no date" in " ".join(cases.notes)
    assert "Quill" not in json.dumps(cases.to_dict())


def test_other_columns_filter_and_group():
    people = PEOPLE | {"district": list("aaabbb"), "age": [3, 7, 34, 91, None, 38]}
    assert new(listed(people, where={"district": "b"})) == [1, 0, 2]
    regions = read_regions(pd.DataFrame(people))
    assert new(regions["a"]) == [1, 0, 2, 0, 0, 0]
    totals = listed(people, columns={"group": "age"}).table.iloc[-1].to_dict()
    assert totals == {"cases_0-9": 2, "cases_30-39": 2, "cases_80+": 1, "cases_unknown": 1}


@pytest.mark.parametrize(
    "keywords",
    [
        {"where": {"name": "nobody"}},
        {"where": {"date_of_birth": "never"}},
        {"columns": {"group": "name"}},
        {"columns": {"region": "name"}},
        {"columns": {"date": "name"}},
        {"region": "Atlantis"},
    ],
)
def test_no_error_shows_a_person(keywords):
    with pytest.raises(InputError) as refusal:
        listed(PEOPLE, **keywords)
    assert not any(detail in str(refusal.value) for detail in ("Quill", "1971"))


def test_a_point_source_is_no_backlog():
    days = np.repeat(pd.date_range("2022-09-01", periods=21), [1] * 10 + [200] + [1] * 10)
    assert listed({"onset": days}).oddities == ()


@pytest.fixture(scope="module")
def growing():
    """Cases that double weekly and are reported 1 + Poisson(4) days late, as known on day 50."""
    random = np.random.default_rng(1)
    onset = np.repeat(np.arange(51), random.poisson(20 * 2 ** (np.arange(51) / 7)))
    report = onset + 1 + random.poisson(4, len(onset))
    dates = {"onset": onset[report <= 50], "date_reported": report[report <= 50]}
    return pd.DataFrame({name: np.datetime64("2022-01-01") + day for name, day in dates.items()})


def test_completeness_allows_for_reports_still_to_come(growing):
    cases = read_cases(growing)
    # The last onset is on day 49, so its cases have had a day. Listed delays give 0.73 for 0.63.
    shares = cases.completeness["cases"]
    np.testing.assert_allclose(shares[:10], stats.poisson(4).cdf(range(10)), atol=0.02)
    assert shares[-1] == 1
    assert Cases.from_dict(json.loads(json.dumps(cases.to_dict()))).completeness["cases"] == shares


def test_completeness_follows_the_window(growing):
    cases = read_cases(growing)
    assert cases.window(end="2022-02-16").completeness["cases"] == cases.completeness["cases"][3:]
    assert cases.window(end="2022-01-20").completeness == {}
    assert read_cases(growing, columns={"date": "date_reported"}).completeness == {}


@given(
    st.lists(st.lists(st.text('ab,"é\n', max_size=12), min_size=3, max_size=3), min_size=1),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["\n", "\r\n"]),
    st.booleans(),
)
def test_a_large_file_s_columns_are_those_that_were_written(rows, quoting, ending, plain):
    rows = [["x", "y", "z"], *([re.sub("[,\n]" * plain, "", c) for c in row] for row in rows)]
    text = io.StringIO()
    csv.writer(text, quoting=quoting, lineterminator=ending).writerows(rows)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "_THREADS", 3)
        grid = Grid("big.csv", [], None, 4, separator=",")
        columns = delimited._load_columns(text.getvalue().encode(), grid, [0, 2], "category")
    assert [list(column) for column in columns] == [[row[at] for row in rows] for at in (0, 2)]


def test_a_large_list_imputes_its_undated_rows_and_bears_a_long_one(read, monkeypatch):
    monkeypatch.setattr(delimited, "LARGE_BYTES", 10)
    rows = [f"{n},{ONSETS[n % 6] if n % 50 else ''},2022-09-09" for n in range(600)]
    rows[401] += ",a remark,and another"
    cases = read("\n".join(["id,onset,report_date", *rows]))
    assert cases.table["cases"].iloc[-1] == 600
    assert any(note.startswith("12 rows have no date") for note in cases.notes)


def test_colombian_abbreviations_give_onset_and_death(read):
    text = (
        "fec_not,ini_sin,fec_def,sexo\n2012-01-30,2012-01-18,,F\n"
        "2012-01-31,2012-01-19,2012-01-20,M\n2012-01-31,2012-01-20,,M\n"
    )
    assert read(text).table.to_dict("list") == {"cases": [1, 2, 3], "deaths": [0, 0, 1]}


def test_undated_rows_are_those_of_the_region_asked_for(read):
    text = "id,country,date_onset,date_confirmed\n" + "".join(
        f"{n},{country},{onset},2022-05-20\n"
        for n, (country, onset) in enumerate(
            [("Spain", "2022-05-01"), ("Spain", "2022-05-03"), ("Spain", ""), ("Peru", "")]
        )
    )
    assert any(note.startswith("1 row has no date") for note in read(text, region="Spain").notes)
    with pytest.raises(InputError, match=r"No row of this region .*date_confirmed"):
        read(text, region="Peru")
