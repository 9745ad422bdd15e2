import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from seirjax import InputError, Parameter
from seirjax.batch.design import draws
from seirjax.projection.marginals import Marginal

RATE = Parameter("beta", 1.0)


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ((0.1, 0.5), stats.uniform(0.1, 0.4)),
        ("1/10:0.5", stats.uniform(0.1, 0.4)),
        ("lognormal(0.3, 0.2)", stats.lognorm(0.2, scale=0.3)),
        (stats.triang(0.5), stats.triang(0.5)),
        ("normal(1, 1)", stats.truncnorm(-1, np.inf, loc=1)),
    ],
)
def test_draws_follow_their_distribution_more_evenly_than_chance(written, expected):
    values = draws({"beta": Marginal.of(written, RATE, "beta")}, 1024, seed=0)["beta"]
    assert stats.kstest(values, expected.cdf).statistic < 1.01 / 1024


@given(st.floats(0, 1e6), st.floats(1e-3, 1e6), st.integers(1, 70), st.integers(0, 2**40))
def test_draws_stay_in_range_and_repeat_with_their_seed(low, width, count, seed):
    marginals = {"beta": Marginal.of((low, low + width), RATE, "beta")}
    values = draws(marginals, count, seed)["beta"]
    assert len(values) == count
    assert low <= values.min() <= values.max() <= low + width
    np.testing.assert_array_equal(values, draws(marginals, count, seed)["beta"])


@pytest.mark.parametrize(
    ("written", "words"),
    [
        ((0.5, 0.1), "must rise"),
        ((-1, 1), "cannot be negative"),
        ("normal(-3, 1)", "Most of"),
        ("0.1:0.5:3", "over a range"),
        (0.3, "over a range"),
        ("cauchy(0, 1)", "Unknown distribution"),
    ],
)
def test_refusals(written, words):
    with pytest.raises(InputError, match=words):
        Marginal.of(written, RATE, "beta")
