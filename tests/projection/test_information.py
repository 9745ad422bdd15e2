"""The chance of being best, and the value of information, beside their closed forms."""

import pandas as pd
import pytest
from scipy.stats import norm

import seirjax as sj

NUMBERS = [sj.Parameter(name, 0.0, "number") for name in ("a", "b", "idle", "second")]
MODEL = sj.Model("two plans", ["X"], [sj.Flow("loss", "X", None, "0.1 * X")], NUMBERS)
VARY = {"a": "normal(1, 1)", "b": "normal(0, 2)", "idle": "normal(0, 1)"}
BENEFIT = "(1 - second) * a + second * b"


def gain(mean, sd):
    """The mean of the positive part of a normal difference."""
    return mean * norm.cdf(mean / sd) + sd * norm.pdf(mean / sd)


@pytest.mark.parametrize("cost", [0.0, 0.5])
def test_two_plans_with_normal_benefits(cost, tmp_path):
    how = {"maximize": BENEFIT, "cost": {"other": cost}, "vary": VARY, "draws": 4096, "until": 2}
    result, mean = sj.project(MODEL, "other: second=1", **how), -1 - cost
    assert [gain(-1, sd) for sd in (5**0.5, 1, 2)] == pytest.approx(
        [0.4798, 0.0833, 0.3956], abs=1e-4
    )
    expected = {"everything": gain(mean, 5**0.5), "a": gain(mean, 1), "b": gain(mean, 2), "idle": 0}
    written = pd.read_csv(result.save(tmp_path) / "information.csv", index_col="parameter")
    assert written["value"].to_dict() == pytest.approx(expected, abs=0.003)
    assert result.best["chance_best"][1] == pytest.approx(norm.cdf(mean / 5**0.5), abs=0.005)
    assert "Knowing only b" in result.answers[-1]


def test_scenarios_that_tie_share_the_chance():
    result = sj.project(MODEL, "other: second=1", outputs="a", vary=VARY, draws=64, until=2)
    assert result.best["chance_best"].tolist() == [0.5, 0.5]
    assert not result.information["value"].any()
