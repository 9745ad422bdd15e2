"""Every cell that is read is used or counted in a note, and nothing is added or assumed unasked."""

import numpy as np
import pandas as pd
import pytest

from seirjax import Cases, InputError
from seirjax.data.groups import sum_groups


def said(cases):
    return " ".join(cases.notes)


def test_a_censored_count_is_a_range_that_adds_up(read):
    text = "day,sex,new_cases\n1,m,<5\n1,f,7\n2,m,≤5\n2,f,<5\n3,m,NA\n3,f,9\n"
    cases = read(text)
    assert "3 cells are <5, ≤5" in said(cases)
    assert "1 cell is NA" in said(cases)
    whole = sum_groups(Cases.from_dict(cases.to_dict()), "cases")
    new, margins = np.diff(whole.table["cases"], prepend=0)[:2], whole.margins["cases"]
    assert (new - margins).tolist() == [7, 0]
    assert (new + margins).tolist() == [11, 9]
    assert read(text, sum_rows=True).margins["cases"].tolist() == margins.tolist()


def test_a_measurement_may_be_mostly_below_its_limit(read):
    cases = read("day,copies_per_litre\n1,900\n2,<500\n3,< 0.5\n4,<500\n")
    assert (cases.table + cases.margins)["wastewater"].dropna().tolist() == [500, 0.5, 500]


def test_a_censored_running_total_is_covered_by_the_next(read):
    cases = read("day,total_cases\n1,<5\n2,8\n3,12\n")
    assert cases.table["cases"].dropna().tolist() == [8, 12]
    assert "1 cell is <5, which is taken to mean that nothing" in said(cases)


def test_replicates_are_averaged_and_sites_are_not(read):
    text = "day,{},copies_per_litre\n1,a,100\n1,b,400\n2,a,0\n2,b,10\n3,a,7\n"
    assert read(text.format("replicate")).table["wastewater"].tolist() == pytest.approx([200, 5, 7])
    with pytest.raises(InputError, match="site is a, b") as refusal:
        read(text.format("site"))
    assert "sum_rows" not in str(refusal.value)


@pytest.mark.parametrize(
    ("header", "labels", "adds"),
    [
        ("facility", ("a", "b"), True),
        ("signal", ("raw", "smoothed"), False),
        ("seen", ("2025-01-08", "2025-01-15"), False),
        ("note", ("same", "same"), False),
    ],
)
def test_adding_is_advised_only_for_parts_of_a_whole(read, header, labels, adds):
    rows = [f"2025-01-0{day},{label},5" for day in (1, 2) for label in labels]
    with pytest.raises(InputError, match="2 rows") as refusal:
        read("\n".join([f"date,{header},new_cases", *rows]))
    assert ("sum_rows" in str(refusal.value)) == adds


def test_groups_in_both_rows_and_columns_lose_nobody(read):
    text = "day,age_group,new_cases_male,new_cases_female\n1,0-59,10,20\n1,60+,1,2\n1,all,11,22\n"
    for columns in (None, {"new_cases": "new_cases_*"}):
        table = read(text, columns=columns).table
        assert table.iloc[0].to_dict() == {"cases_male": 11, "cases_female": 22}


OWID = "location,iso_code,date,total_cases,total_deaths,new_cases,new_deaths{}\n"
OWID += "Spain,ESP,2025-01-06,5,0,5,0\n"
HUB = "date,location,location_name,value\n2024-01-06,06,California,{}\n"


@pytest.mark.parametrize(
    ("text", "name", "disease"),
    [
        (OWID.format(""), "export.csv", None),
        (OWID.format(""), "owid-monkeypox-data.csv", "mpox"),
        (OWID.format(",stringency_index"), "export.csv", "covid-19"),
        (HUB.format(5), "export.csv", None),
        (HUB.format(5), "rsv-admissions.csv", "rsv"),
        ("date,target,observation\n2024-01-06,wk inc rsv hosp,5\n", "export.csv", "rsv"),
    ],
)
def test_a_layout_says_nothing_of_the_disease(read, text, name, disease):
    assert read(text, name).disease == disease


def test_shares_and_sample_sizes_are_not_counts(read):
    visits = "date,target,observation\n2024-01-06,wk inc flu prop ed visits,0.03\n"
    for text in (HUB.format(0.03), visits):
        assert read(text).table.to_dict("list") == {"share": [0.03]}
    assert read("day,n,viruslast\n1,12,5100.5\n").table.to_dict("list") == {"wastewater": [5100.5]}
    with pytest.raises(InputError, match="any of n, level"):
        read("day,n,level\n1,12,5100.5\n")


def test_a_column_of_text_counts_nothing_unless_it_says_yes(read):
    def listed(*cells):
        rows = (f"2024-01-09,{cell}" for cell in cells)
        return read("\n".join(["onset,admitted", *rows]), columns={"new_admissions": "admitted"})

    with pytest.raises(InputError, match="neither dates nor yes and no"):
        listed("ICU", "ward", "home")
    cases = listed("yes", "no", "unsure")
    assert cases.table["admissions"].tolist() == [1]
    assert "1 rows say neither" in said(cases)


def test_a_periods_covariate_stands_at_its_middle(read):
    text = "date,{},mobility\n2024-01-13,5,1\n2024-01-20,6,2\n2024-02-03,7,3\n2024-02-10,8,4\n"
    weekly = read(text.format("new_cases")).covariates.index
    assert set(weekly.day_name()) == {"Wednesday"}
    assert weekly[2] == pd.Timestamp("2024-01-31")
    assert set(read(text.format("hospitalized")).covariates.index.day_name()) == {"Saturday"}


@pytest.mark.parametrize("first", [19_998, 25_000])
def test_day_numbers_may_be_large(read, first):
    days = list(range(first, first + 4))
    assert read("day,new_cases\n" + "".join(f"{d},5\n" for d in days)).table.index.tolist() == days
