import numpy as np
import pandas as pd

import seirjax as sj
from seirjax.fitting.drift.pooling import daily, pool
from seirjax.model.formula import Formula
from seirjax.observation.observation import Channel


def pooled(new):
    """Four weeks of counts, after a day that only opens the total."""
    table = pd.DataFrame({"cases": np.cumsum([1000, *new])}, pd.RangeIndex(29, name="day"))
    series = daily(sj.Cases(table * 1.0), Channel("cases", Formula("I"), "new", "negbin"))
    return pool(series, False, np.arange(1, 29).reshape(4, 7))


def test_days_with_no_report_wait_for_the_next_one():
    reports = pooled([100] * 19 + [0, 0] + [300, 100, 100, 100, 0, 0, 0])
    assert reports.observed.tolist() == [700, 700, 500, 600]
    assert reports.take.sum(axis=1).tolist() == [7, 7, 5, 4]
    assert reports.leave.sum(axis=1).tolist() == [0, 0, 2, 0]


def test_zeros_among_small_counts_are_counts():
    reports = pooled([1, 0, 0, 1, 0, 0, 0] * 4)
    assert reports.take.all()
    assert reports.observed.tolist() == [2] * 4


def test_a_backlog_and_a_revision_cost_their_day_and_not_their_week():
    new = np.full(28, 100)
    new[[10, 23]] = 9000, -400
    reports = pooled(new)
    assert reports.observed.tolist() == [700, 600, 700, 600]
    assert np.flatnonzero(reports.take == 0).tolist() == [10, 23]
