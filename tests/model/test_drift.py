import numpy as np
import pytest
from scipy.integrate import quad

import seirjax as sj
from seirjax.io.model_file import model_from_table, model_to_table
from seirjax.model.varying.drift import drifts, knot_days, with_drift


def leak(kind="rate"):
    rate = sj.Parameter("k", 0.2, kind)
    return sj.Model("leak", ["A", "B"], [sj.Flow("leak", "A", "B", "k * A")], [rate])


@pytest.mark.parametrize(("kind", "name"), [("rate", "factor"), ("share", "odds")])
def test_the_log_of_the_factor_runs_straight_between_knots(kind, name):
    days, factors = (2.5, 6.0, 9.0), (8.0, 0.1, 0.7)

    def rate(t):
        factor = np.exp(np.interp(t, (0, *days), np.log((1, *factors))))
        return 0.2 * factor if kind == "rate" else 1 / (1 + 4 / factor)

    model = leak(kind).vary("k", sj.Drift(days=days))
    left = sj.solve(model, {f"k.drift.{name}": factors, "N": 1.0}, days=12)["A"]
    expected = [np.exp(-quad(rate, 0, t, points=days, epsabs=1e-12)[0]) for t in (10, 12)]
    np.testing.assert_allclose(np.asarray(left)[[10, 12]], expected, rtol=1e-6)


def test_knots_are_counted_back_from_the_last_day():
    assert knot_days(16, 7) == (2, 9, 16)
    assert knot_days(14, 7) == (7, 14)


def test_a_drift_survives_a_file_and_is_changed_in_place():
    model = with_drift(leak().vary("k", sj.Drift(0.3, every=14, days=(3, 17))), "k", sd=0.05)
    again = model_from_table(model_to_table(model))
    assert drifts(again) == [("k", "k.drift", sj.Drift(0.05, every=14, days=(3, 17)))]


@pytest.mark.parametrize(
    "wrong",
    [{"sd": 0}, {"sd": "wide"}, {"every": 2.5}, {"every": 0}, {"pull": 2}, {"days": (7, 7)}],
)
def test_bad_settings_are_refused_by_name(wrong):
    with pytest.raises(sj.InputError, match="drift"):
        sj.Drift(**wrong)


def test_a_number_that_can_be_negative_cannot_drift():
    with pytest.raises(sj.InputError, match="can be negative"):
        leak("number").vary("k", sj.Drift())
