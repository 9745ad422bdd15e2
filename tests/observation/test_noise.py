"""One contract for every noise, against its twin in SciPy."""

import jax
import numpy as np
import pytest
from scipy import stats

from seirjax.observation.noise import NOISES

TRIALS = 200.0


def rounded(mean, scale):
    chances = np.diff(stats.logistic(mean, scale).cdf(np.arange(200) + 0.5), prepend=0)
    return stats.rv_discrete(values=(np.arange(200), chances))()


# Each with its mean, its own parameters, and SciPy's distribution of the report times `unit`.
TWINS = {
    "negbin": (50.0, [0.3], lambda m, d: stats.nbinom(1 / d, 1 / (1 + d * m))),
    "negbin-linear": (50.0, [0.3], lambda m, d: stats.nbinom(m / d, 1 / (1 + d))),
    "rounded": (50.0, [0.3], lambda m, d: rounded(m, np.hypot((3 * d * m) ** 0.5 / np.pi, 0.08))),
    "poisson": (50.0, [], stats.poisson),
    "binomial": (0.2, [], lambda m: stats.binom(int(TRIALS), m)),
    "beta-binomial": (0.2, [0.03], lambda m, d: stats.betabinom(int(TRIALS), m / d, (1 - m) / d)),
    "normal": (50.0, [4.0], stats.norm),
    "lognormal": (50.0, [0.4], lambda m, sd: stats.lognorm(sd, scale=m)),
    "student-t": (50.0, [4.0, 5.0], lambda m, sd, freedom: stats.t(freedom, m, sd)),
}


@pytest.fixture(autouse=True)
def wide():
    with jax.enable_x64(True):
        yield


def twin(name):
    mean, own, make = TWINS[name]
    unit = TRIALS if NOISES[name].kinds == ("proportion",) else 1.0
    return NOISES[name], mean, own, make(mean, *own), unit


def test_every_likelihood_has_a_twin():
    assert set(TWINS) == {name for name, noise in NOISES.items() if noise.is_likelihood}


@pytest.mark.parametrize("name", TWINS)
def test_the_loss_is_scipys(name):
    noise, mean, own, peer, unit = twin(name)
    seen = peer.ppf([0.001, 0.3, 0.9, 0.9999])
    expected = peer.logpmf(seen) if hasattr(peer.dist, "pmf") else peer.logpdf(seen)
    np.testing.assert_allclose(noise.loss(seen / unit, mean, unit, *own), -expected, rtol=1e-9)


@pytest.mark.parametrize("name", TWINS)
@pytest.mark.slow
def test_the_information_is_the_variance_of_the_score(name):
    noise, mean, own, peer, unit = twin(name)
    seen = peer.ppf((np.arange(4000) + 0.5) / 4000) / unit

    def losses(mean, logs):
        return noise.loss(seen, mean, unit, *jax.numpy.exp(logs))

    of_mean, of_logs = jax.jit(jax.jacfwd(losses, (0, 1)))(mean, np.log(own))
    assert np.mean(of_mean**2) * noise.variance(mean, unit, *own) == pytest.approx(1, rel=0.05)
    stated = noise.information(np.array(mean), unit, *own)
    np.testing.assert_allclose(stated, np.mean(of_logs**2, axis=0), rtol=0.2)


@pytest.mark.parametrize("name", TWINS)
@pytest.mark.parametrize("level", [0.025, 0.975])
def test_a_band_with_a_known_mean_has_scipys_quantiles(name, level):
    noise, mean, own, peer, unit = twin(name)
    mean = np.array(mean)
    found = noise.quantile(level, mean, noise.variance(mean, unit, *own), unit, *own)
    assert found * unit == pytest.approx(peer.ppf(level), abs=1 if unit > 1 else 1e-9)


@pytest.mark.parametrize("mean", [1e-9, 0.02, 0.7, 3e3, 4e8])
@pytest.mark.parametrize("dispersion", [1e-3, 0.3, 40])
def test_bands_of_counts_hold_at_any_size(mean, dispersion):
    variance = np.array(mean * (1 + 1e-3 + dispersion * mean))
    peer = stats.nbinom(mean**2 / (variance - mean), mean / variance)
    for level in (0.025, 0.975):
        found = NOISES["negbin"].quantile(level, np.array(mean), variance)
        assert found == pytest.approx(peer.ppf(level), rel=1e-5)
