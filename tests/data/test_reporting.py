"""The model of reporting, on lists and versions whose true delays are known."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import seirjax as sj
from seirjax.data.groups import sum_groups
from seirjax.data.reporting.dates import export_date
from seirjax.forecasting.as_of import as_it_stood

# Eight weeks, of which the last day is a Monday.
DATES = pd.date_range("2024-01-02", periods=56)
DAY = pd.Timedelta(days=1)


def steady(delays, each=4, dates=DATES, moved=lambda report: report, **columns):
    """List `each` cases a day with each of these delays, as far as they are reported."""
    onset = dates.repeat(len(delays) * each)
    report = moved(onset + np.resize(delays, len(onset)) * DAY)
    return pd.DataFrame({"onset_date": onset, "report_date": report, **columns})[
        report <= dates[-1]
    ]


def on_mondays(report):
    return report + (-report.day_of_week % 7) * DAY


def not_at_weekends(report):
    return report.where(report.day_of_week < 5, on_mondays(report))


def daily(cases, column="cases"):
    return np.diff(cases.table[column], prepend=0)


def shares(cases, column="cases", days=12):
    return np.append(cases.completeness.get(column, ()), np.ones(days))[:days]


@pytest.mark.parametrize("moved", [lambda report: report, on_mondays, not_at_weekends])
@pytest.mark.parametrize("weekday", [0, 2, 5])
def test_the_shares_follow_the_weekdays_of_reports(moved, weekday):
    dates = DATES + weekday * DAY
    cases = sj.read_cases(steady(range(5), 20, dates, moved), as_of=dates[-1])
    np.testing.assert_allclose(shares(cases), daily(cases)[::-1][:12] / 100, atol=0.025)


def test_regions_and_groups_have_their_own_delays():
    listed = pd.concat([steady([0, 1], 10, region="fast"), steady([0, 4, 8, 9], 5, region="slow")])
    fast, slow = [0.5] + [1] * 11, [0.25] * 4 + [0.5] * 4 + [0.75, 1, 1, 1]
    regions = sj.read_regions(listed)
    groups = sj.read_cases(listed.rename(columns={"region": "ward"}), columns={"group": "ward"})
    for name, true in (("fast", fast), ("slow", slow)):
        np.testing.assert_allclose(shares(regions[name]), true, atol=0.02)
        np.testing.assert_allclose(shares(groups, f"cases_{name}"), true, atol=0.02)
    both = shares(sum_groups(groups, "cases"))
    np.testing.assert_allclose(both, np.mean([fast, slow], axis=0), atol=0.02)


def test_a_region_with_few_cases_borrows_the_others_delay():
    few = steady([2], 1, DATES[-20::4], region="small")
    cases = sj.read_cases(pd.concat([steady(range(5), region="large"), few]), region="small")
    np.testing.assert_allclose(shares(cases)[2:5], [0.6, 0.8, 1], atol=0.2)
    large = sj.read_cases(steady(range(5)))
    assert cases.completeness_sd["cases"][0] > 2 * large.completeness_sd["cases"][0]


def test_the_shares_errors_are_as_large_as_they_are_said_to_be():
    true, scores = stats.poisson.cdf([1, 3], 3), []
    for seed in range(20):
        random = np.random.default_rng(seed)
        onset = DATES.repeat(random.poisson(5 * np.exp(0.04 * np.arange(len(DATES)))))
        report = onset + random.poisson(3, len(onset)) * DAY
        listed = pd.DataFrame({"onset_date": onset, "report_date": report})[report <= DATES[-1]]
        cases = sj.read_cases(listed, as_of=DATES[-1])
        sd = np.array(cases.completeness_sd["cases"])[[1, 3]]
        scores.append(np.log(shares(cases)[[1, 3]] / true) / sd)
        assert not cases.oddities
    assert np.abs(np.mean(scores)) < 0.5
    assert 0.4 < np.std(scores) < 1.3


@pytest.mark.parametrize("late", [[1], [3], [40, 45]])
def test_reports_beyond_the_bulk_are_named_and_do_not_move_the_export(late):
    listed = steady(range(5), 5).reset_index(drop=True)
    listed.loc[np.arange(len(late)) + 600, "report_date"] = DATES[-1] + np.array(late) * DAY
    cases = sj.read_cases(listed)
    np.testing.assert_allclose(shares(cases)[:5], [0.2, 0.4, 0.6, 0.8, 1], atol=0.01)
    assert cases.table["cases"].iloc[-1] == len(listed)
    assert any("ends on 2024-02-26" in note and "(row 60" in note for note in cases.notes)


def test_a_slip_between_weekly_batches_is_beyond_the_export():
    days = np.array([0.0, 7, 14, 21, 26])
    assert export_date(days, np.array([90, 90, 90, 90, 1])) == 21


def test_an_onset_beyond_the_export_is_imputed():
    listed = steady(range(5)).reset_index(drop=True)
    listed.loc[600, "onset_date"] += 60 * DAY
    cases = sj.read_cases(listed)
    assert (cases.table.index[-1], cases.table["cases"].iloc[-1]) == (DATES[-1], len(listed))


def test_a_triangle_names_its_rows_beyond_the_export():
    counts = steady([0, 0, 0, 1, 2], 10).value_counts(sort=False).rename("cases").reset_index()
    counts.loc[len(counts)] = DATES[-3], DATES[-1] + 9 * DAY, 1
    cases = sj.read_cases(counts)
    np.testing.assert_allclose(shares(cases)[:3], [0.6, 0.8, 1], atol=0.01)
    assert any("ends on 2024-02-26" in note for note in cases.notes)


@pytest.mark.parametrize(
    "reports", [[50, 50, 50, 50, 50, 2, 2] * 4, [0, 0, 0, 0, 0, 0, 90] * 4, [3, 2, 1, *[0] * 30, 1]]
)
def test_a_quiet_weekend_a_batch_and_a_straggler_are_no_slips(reports):
    days = np.flatnonzero(reports)
    assert export_date(1.0 * days, np.array(reports)[days]) == days[-1]


@pytest.mark.parametrize("moved", [lambda report: report, on_mondays])
@pytest.mark.parametrize("blank", [0.6, 1.0])
def test_blank_onsets_are_imputed(moved, blank):
    listed = steady(range(5), 20, moved=moved)
    whole = sj.read_cases(listed)
    recent = listed["report_date"] > DATES[-6]
    hidden = recent & (np.random.default_rng(0).random(len(listed)) < blank)
    cases = sj.read_cases(listed.assign(onset_date=listed["onset_date"].mask(hidden)))
    assert cases.table["cases"].iloc[-1] == len(listed)
    np.testing.assert_allclose(daily(cases), daily(whole), atol=25 if blank < 1 else 8)
    np.testing.assert_allclose(shares(cases), shares(whole), atol=0.06)
    assert as_it_stood(cases, DATES[-1]).table.equals(cases.table)


def test_an_imported_case_with_no_onset_is_still_imported():
    listed = steady(range(5)).reset_index(drop=True)
    listed["imported"] = np.where(listed.index % 3, "no", "yes")
    listed.loc[listed.index[500::2], "onset_date"] = pd.NaT
    imported = sj.read_cases(listed).table["imported"].iloc[-1]
    assert imported == pytest.approx((listed["imported"] == "yes").sum(), abs=2)


def weekly_versions(revision, weeks=30):
    """Give each Wednesday's copy of a table of 1,000 a week, by each week's share at its age."""
    ends = pd.date_range("2024-01-06", periods=weeks, freq="7D")
    rows = [
        # One version in five comes on a Friday.
        (
            ends[week],
            ends[now] + (6 if now % 5 == 2 else 4) * DAY,
            1000 * revision(week, now - week),
        )
        for now in range(4, weeks)
        for week in range(now + 1)
    ]
    return pd.DataFrame(rows, columns=["week_ending", "as_of", "new_cases"]).round({"new_cases": 0})


@pytest.mark.parametrize("true", [(0.7, 0.9, 1), (1.2, 1.05, 1), (0.8, 1.1, 1), (1, 1, 1)])
@pytest.mark.parametrize("totals", [False, True])
def test_weekly_versions_are_revised_up_or_down(true, totals):
    table = weekly_versions(lambda _, age: true[min(age, 2)])
    if totals:
        table["total_cases"] = table.pop("new_cases").groupby(table["as_of"]).cumsum()
    cases = sj.read_cases(table)
    np.testing.assert_allclose(shares(cases, days=21), np.repeat(true, 7), atol=0.005)
    assert "nowcast" not in [odd.kind for odd in cases.oddities]


def test_erratic_revisions_are_warned_of_and_widen_the_shares():
    first = np.random.default_rng(0).choice([0.3, 0.95], 30)
    cases = sj.read_cases(weekly_versions(lambda week, age: 1 if age else first[week]))
    assert "would have failed" in next(odd.text for odd in cases.oddities if odd.kind == "nowcast")
    assert cases.completeness_sd["cases"][0] > 0.7 * np.log(first).std()
    again = sj.Cases.from_dict(json.loads(json.dumps(cases.to_dict())))
    assert (again.completeness_sd, again.oddities) == (cases.completeness_sd, cases.oddities)


def test_a_list_that_has_ended_runs_on_to_the_end_of_the_window():
    ended = pd.DataFrame({"id": range(8), "onset_date": DATES[[0, 1, 1, 2, 2, 3, 6, 9]]})
    assert daily(sj.read_cases(ended, end=DATES[29])).tolist()[9:] == [1] + [0] * 20
    assert sj.read_cases(ended, end="2199-01-01").table.index[-1] == DATES[9]
    assert sj.read_cases(steady(range(5)), end="2024-06-01").table.index[-1] == DATES[-1]


@pytest.mark.parametrize("seed", range(12))
def test_any_small_list_keeps_its_cases_and_has_finite_shares(seed):
    random = np.random.default_rng(seed)
    size, span = random.integers(6, 200), random.integers(3, 56)
    onset = pd.Series(DATES[random.integers(span, size=size)])
    report = onset + (random.geometric(random.uniform(0.05, 0.9), size) - 2) * DAY
    blank = random.integers(6, size=size)
    listed = pd.DataFrame(
        {"onset_date": onset.mask(blank == 0), "report_date": report.mask(blank == 1)}
    )
    cases = sj.read_cases(listed, line_list=True)
    assert listed["onset_date"].count() <= cases.table["cases"].iloc[-1] <= size
    assert ((shares(cases) > 0) & (shares(cases) <= 1)).all()
    assert np.isfinite(cases.completeness_sd.get("cases", ())).all()
