"""From curves to expected reports: effects, and the gathering of days into reports."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import seirjax as sj
from seirjax.data.series import Series
from seirjax.model.formulas.formula import Formula
from seirjax.observation.expected import WEEKDAYS, Gathering, expected_reports, first_pending
from seirjax.observation.grid import Grid
from seirjax.observation.observation import Observation
from seirjax.observation.reports import intervals_of, lay_out

NEW = Observation(Series("x", "incidence"), Formula("I"), "new", "negbin")
LEVEL = Observation(Series("x", "prevalence"), Formula("I"), "level", "negbin")


def expected(observation, values, times, curve):
    ones = np.ones((1, len(times) - 1))
    each_step = Gathering(np.arange(1, len(times)) % 7, ones, ones > 0, 0 * ones)

    @jax.jit
    def run(values, times, curves):
        pending = first_pending([observation], values, curves[:, :2], True)
        return expected_reports([observation], values, times, curves, each_step, pending)[1][0]

    with jax.enable_x64(True):
        return np.asarray(run(values, times, curve[None]))


@pytest.mark.parametrize("observation", [NEW, LEVEL])
@pytest.mark.parametrize("step", [1.0, 0.25])
def test_a_delay_damps_exponential_growth_by_its_laplace_transform(observation, step):
    rate, mean, times = 0.05, 6.0, np.arange(0, 200, step)
    curve = np.exp(rate * times)
    prompt, late = (expected(observation, v, times, curve)[-1] for v in ({}, {"delay.x": mean}))
    assert late / prompt == pytest.approx((1 + rate * mean / 3) ** -3, rel=1e-3)


def test_weekday_factors_keep_a_weeks_total():
    names = (f"weekday.x_{day}" for day in WEEKDAYS[1:])
    factors = dict(zip(names, [2.0, 1, 1, 1, 0.5, 0.5], strict=True))
    days = np.arange(8.0)
    np.testing.assert_allclose(expected(NEW, factors, days, 10 * days), [20, 10, 10, 10, 5, 5, 10])


def pooled(new):
    """Four weeks of counts, after a day that only opens the total: each report, and its days."""
    table = pd.DataFrame({"x": np.cumsum([1000.0, *new])}, pd.RangeIndex(29, name="day"))
    cases, grid = sj.Cases(table, series={"x": NEW.series}), Grid(np.arange(29.0), (7, 14, 21, 28))
    intervals, _ = intervals_of([NEW], cases, 0, False, True, pooled=True)
    reports, gathering = lay_out([NEW], intervals, cases, grid, pooled=True)
    days = np.diff(np.cumsum(gathering.take)[reports.used[0]], prepend=0)
    return reports.observed[reports.used].tolist(), days.tolist()


def test_days_with_no_report_wait_for_the_next_one():
    new = [100] * 19 + [0, 0] + [300, 100, 100, 100, 0, 0, 0]
    assert pooled(new) == ([700, 700, 500, 600], [7, 7, 5, 6])


def test_zeros_among_small_counts_are_counts():
    assert pooled([1, 0, 0, 1, 0, 0, 0] * 4) == ([2] * 4, [7] * 4)


def test_a_backlog_and_a_revision_cost_their_day_and_not_their_week():
    new = np.full(28, 100)
    new[[10, 23]] = 9000, -400
    assert pooled(new) == ([700, 600, 700, 600], [7, 6, 7, 6])


@given(
    st.lists(st.floats(0.01, 90), min_size=1, max_size=30),
    st.floats(0, 40),
    st.sampled_from([0, 1, 7, 30]),
)
def test_a_grids_segments_hold_each_point_once_and_in_order(reports, lead, every):
    days = np.unique(np.round([0, *reports], 3))
    knots = tuple(np.arange(days[-1], 1e-6, -every)[::-1]) if every else ()
    grid = Grid.over(days, lead, 1, knots)
    np.testing.assert_allclose(grid.days[grid.at(days)], days)
    np.testing.assert_array_equal(grid.joined(grid.split(grid.days[None])), [grid.days])
    by_segment = grid.segment_days()
    assert (np.diff(by_segment.ravel()) >= 0).all()
    assert np.diff(by_segment).sum() == pytest.approx(days[-1] + np.ceil(lead))
    np.testing.assert_allclose(by_segment[grid.count - len(knots) : grid.count, -1], knots)
