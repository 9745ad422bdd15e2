"""Every form of counts by date of event and date of knowledge gives the same versions."""

import json

import numpy as np
import pandas as pd
import pytest

from seirjax import Cases, InputError, read_cases, read_regions
from seirjax.data.groups import sum_groups
from seirjax.forecasting.as_of import as_it_stood

DAYS, DELAYS = 12, 4
DATES = pd.date_range("2025-01-06", periods=DAYS)


def late_reports(seed):
    """The cases of each day (a row) that are reported after each delay, and 0 for those to come."""
    counts = np.random.default_rng(seed).poisson([20, 12, 5, 1], (DAYS, DELAYS)) + np.eye(1, DELAYS)
    return (counts * (np.add.outer(range(DAYS), range(DELAYS)) < DAYS)).astype(int)


def known_on(counts, day):
    return (counts * (np.add.outer(range(DAYS), range(DELAYS)) <= day)).sum(axis=1)[: day + 1]


def written(form, counts):
    pairs = [(d, k) for d in range(DAYS) for k in range(DAYS - d)]
    long = pd.DataFrame(
        [
            (DATES[d], DATES[d + k], k, counts[d, k : k + 1].sum(), counts[d, : k + 1].sum())
            for d, k in pairs
        ],
        columns=["date", "known", "delay", "added", "total"],
    )
    short = long[long["delay"] < DELAYS]

    def columns(frame, **names):
        return frame[list(names.values())].set_axis(list(names), axis="columns")

    def wide(frame, across, values, name):
        table = frame.pivot(index="date", columns=across, values=values)
        return table.rename(columns=name).reset_index()

    listed = long.loc[long.index.repeat(long["added"])]
    changes = long[long["added"] > 0]
    return {
        "line list": lambda: columns(listed, onset="date", report_date="known"),
        "additions": lambda: columns(short, onset="date", report_date="known", cases="added"),
        "by delay": lambda: columns(short, date="date", delay="delay", count="added"),
        "totals": lambda: columns(
            long, report_date="known", reference_date="date", confirm="total"
        ),
        "copies": lambda: columns(long, as_of="known", date="date", new_cases="total"),
        "changes": lambda: columns(changes, time_value="date", issue="known", new_cases="total"),
        "wide delays": lambda: wide(short, "delay", "added", "value_{}d".format),
        "bare delays": lambda: wide(short, "delay", "added", str),
        "wide totals": lambda: wide(long, "known", "total", lambda day: str(day.date())),
    }[form]()


FORMS = (
    *("line list", "additions", "by delay", "totals", "copies", "changes"),
    *("wide delays", "bare delays", "wide totals"),
)


def new(cases, column="cases"):
    return np.diff(cases.table[column], prepend=0)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_counts_as_they_stood(form):
    counts = late_reports(FORMS.index(form))
    frame = written(form, counts).sample(frac=1, random_state=0)
    cases = read_cases(frame)
    np.testing.assert_array_equal(new(cases), counts.sum(axis=1))
    np.testing.assert_array_equal(new(read_cases(frame, as_of=DATES[7])), known_on(counts, 7))
    saved = Cases.from_dict(json.loads(json.dumps(cases.window(end=DATES[9]).to_dict())))
    np.testing.assert_array_equal(new(as_it_stood(saved, DATES[7])), known_on(counts, 7))
    triangle = saved.versions["cases"].triangle()
    np.testing.assert_array_equal(triangle.iloc[:, 5].dropna(), known_on(counts, 5))


@pytest.mark.parametrize("form", ["line list", "additions", "changes", "wide delays"])
def test_versions_follow_regions_and_groups(form):
    parts = {
        (region, age): late_reports(len(region + age))
        for region in ("North", "Far South")
        for age in ("0-59", "60+")
    }
    frame = pd.concat(written(form, x).assign(region=r, age_group=a) for (r, a), x in parts.items())
    north = read_regions(frame, columns={"group": "age_group"})["North"]
    stood = known_on(parts["North", "60+"], 6)
    np.testing.assert_array_equal(new(as_it_stood(north, DATES[6]), "cases_60+"), stood)
    whole = as_it_stood(sum_groups(north, "cases"), DATES[6])
    np.testing.assert_array_equal(new(whole), stood + known_on(parts["North", "0-59"], 6))


HUB = "as_of,target,target_end_date,location,status,observation\n" + "".join(
    f"2025-01-{known},wk inc flu {target},2025-01-{day},77,{status},{value}\n"
    for known, target, day, status, value in [
        ("15", "hosp", "04", "final", 80),
        ("08", "hosp", "04", "provisional", 90),
        ("15", "hosp", "11", "final", 140),
        ("15", "prop ed visits", "04", "final", 0.02),
        ("22", "prop ed visits", "04", "final", 0.03),
    ]
)


def test_each_target_of_a_hub_has_its_own_newest_version(read):
    cases = read(HUB)
    assert new(cases, "admissions").tolist() == [80, 140]
    assert cases.covariates.iloc[0].tolist() == [0.03]
    assert new(read(HUB, as_of="2025-01-14"), "admissions").tolist() == [90]


def test_a_date_with_no_version_is_refused(read):
    with pytest.raises(InputError, match="first version is of 2025-01-08"):
        read(HUB, as_of="2025-01-07")
    with pytest.raises(InputError, match="no version"):
        read("date,new_cases\n2025-01-01,3\n2025-01-02,4", as_of="2025-01-01")


def test_two_rows_of_one_version_are_not_taken_for_two_versions(read):
    text = "date,as_of,new_cases\n" + "2025-01-04,2025-01-08,5\n2025-01-04,2025-01-15,6\n"
    with pytest.raises(InputError, match="2 rows for 2025-01-04"):
        read(text + "2025-01-04,2025-01-15,7\n")


def test_a_line_list_keeps_the_cases_that_lack_one_date(read):
    rows = ["2025-01-06,2025-01-07", ",2025-01-08", "2025-01-07,", "2025-01-06,2025-01-07"]
    versions = read("\n".join(["onset,report_date", *rows])).versions["cases"]
    np.testing.assert_array_equal(versions.day - versions.day[0], [0, 1, np.nan])
    np.testing.assert_array_equal(versions.known - versions.day[0], [1, np.nan, 2])
    assert versions.added.tolist() == [2, 1, 1]


def test_numbered_sites_are_no_triangle(read):
    text = "date,n_0,n_1\n2025-01-06,1,2\n2025-01-07,3,4\n"
    assert list(read(text, columns={"new_cases": "n_*"}).table) == ["cases_0", "cases_1"]


def test_the_hubs_file_gives_its_newest_version(shared):
    pytest.importorskip("pyarrow")
    cases = read_cases(shared / "data/hubs/covid_time-series.parquet", region="06")
    assert cases.table["admissions"].iloc[-1] == 36_546
    assert len(cases.versions["admissions"].issued) == 44


def test_delays_may_be_in_any_order_and_a_hole_is_noted(read):
    cases = read("value_1d,date,value_0d\n3,2025-01-06,NA\n2,2025-01-07,20\n,2025-01-08,10\n")
    assert new(cases).tolist() == [3, 22, 10]
    assert "In 1 cells, a delay has no number" in " ".join(cases.notes)


def test_both_dates_may_be_a_spreadsheets(read):
    text = "reference_date,report_date,confirm\n45663,45663,4\n45663,45664,8\n45664,45664,11\n"
    assert new(read(text)).tolist() == [8, 11]
