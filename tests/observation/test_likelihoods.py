import jax
import numpy as np
import pytest
from scipy import stats

from seirjax.observation.noise import LIKELIHOODS
from seirjax.observation.observation import by_weekday, delayed

IN_SCIPY = {
    "negbin": lambda mean, d: stats.nbinom(1 / d, 1 / (1 + d * mean)),
    "negbin-linear": lambda mean, d: stats.nbinom(mean / d, 1 / (1 + d)),
    "poisson": lambda mean, _: stats.poisson(mean),
    "normal": stats.norm,
}


@pytest.fixture(autouse=True)
def wide():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("name", IN_SCIPY)
def test_loss_and_variance_match_scipy(name):
    observed, mean = np.array([0.0, 3, 40, 90_000]), np.array([0.2, 7, 38, 100_000])
    peer = IN_SCIPY[name](mean, 0.3)
    expected = peer.logpdf(observed) if name == "normal" else peer.logpmf(observed)
    np.testing.assert_allclose(LIKELIHOODS[name].loss(observed, mean, 0.3), -expected, rtol=1e-9)
    np.testing.assert_allclose(LIKELIHOODS[name].variance(mean, 0.3), peer.var())


@pytest.mark.parametrize("times", [1.0, 3.0])
@pytest.mark.parametrize("name", IN_SCIPY)
def test_draws_have_the_stated_mean_and_variance(name, times):
    draws = LIKELIHOODS[name].draw(np.random.default_rng(0), np.full(100_000, 50.0), 0.3, times)
    assert draws.mean() == pytest.approx(50, rel=0.01)
    assert draws.var() == pytest.approx(times * IN_SCIPY[name](50, 0.3).var(), rel=0.04)


def test_a_delay_damps_exponential_growth_by_its_laplace_transform():
    rate, mean = 0.05, 6.0
    curve = np.exp(rate * np.arange(200.0))
    ratio = delayed(curve, mean, True)[-1] / curve[-1]
    assert ratio == pytest.approx((1 + rate * mean / 3) ** -3, rel=1e-3)


def test_weekday_factors_keep_a_weeks_total():
    factors = np.array([2.0, 1, 1, 1, 0.5, 0.5])
    rises = np.diff(by_weekday(10 * np.arange(15.0), factors, np.arange(15) % 7))
    np.testing.assert_allclose(rises[:7], [20, 10, 10, 10, 5, 5, 10])
