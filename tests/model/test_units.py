from dataclasses import replace

import pytest

import seirjax as sj
from seirjax.model.analysis.units import rates_like_durations

SEIR = sj.models.seir()
BY_AGE = SEIR.stratify({"young": 6, "old": 4}, parameters={"gamma": [0.2, 0.1]})


def leaving(rate, default=0.1):
    return sj.Model("own", ["A", "B"], [sj.Flow("move", "A", "B", rate)], {"k": default})


@pytest.mark.parametrize(
    ("model", "given", "words"),
    [
        (SEIR, {"sigma": 5.2, "lead": 3}, "stay in E of 4.6 hours. For a stay of 5.2 days"),
        (SEIR.with_stages(I=3), {"gamma": 8}, "stay in I of 3 hours"),
        (BY_AGE, {"gamma": [0.2, 12]}, "give gamma_old=1/12"),
        (leaving(lambda t, y, p: p.k * y.A), {"k": 4}, "stay in A of 6 hours"),
        (replace(SEIR, time_unit="week"), {"gamma": 14}, "14 per week is a stay in I of 12 hours"),
    ],
)
def test_a_stay_of_hours_is_warned_of(model, given, words):
    (warning,) = rates_like_durations(model, given)
    assert words in warning


@pytest.mark.parametrize(
    ("model", "given"),
    [
        (SEIR, {"beta": 7, "gamma": 1, "N": 50}),
        (replace(SEIR, time_unit="year"), {"gamma": 52}),
        (leaving("k * A", default=3), {"k": 4}),
        (leaving("A / (1 + k)"), {"k": 4}),
        (leaving("k * A / N"), {"k": 4000}),
    ],
)
def test_other_large_values_are_not(model, given):
    assert rates_like_durations(model, given) == []
