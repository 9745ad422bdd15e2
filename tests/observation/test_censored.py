"""Reports that are only known to lie in a range."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import seirjax as sj
from seirjax.observation.noise import NOISES, censored_loss


@pytest.mark.parametrize(
    ("name", "own", "low", "high", "law", "tolerance"),
    [
        ("poisson", (), 0, 4, stats.poisson(6), 1e-9),
        ("negbin", (0.5,), 7, 11, stats.nbinom(2, 0.25), 1e-9),
        ("negbin", (0.5,), 0, 49, stats.nbinom(2, 0.25), 0.02),
        ("lognormal", (0.7,), 0, 4, stats.lognorm(0.7, scale=6), 1e-9),
        ("normal", (3.0,), 0, 4, stats.norm(6, 3), 1e-9),
        ("student-t", (3.0, 4.0), 0, 4, stats.t(4, 6, 3), 1e-3),
    ],
)
def test_a_range_has_its_probability(name, own, low, high, law, tolerance):
    noise, middle, margin = NOISES[name], (low + high) / 2, (high - low) / 2
    below = 0 if noise.log_below else law.cdf(low - 1e-9)
    with jax.enable_x64(True):
        arrays = jnp.array([[middle, 3], [margin, 0], [6, 6], [1, 1]], float)
        found = np.asarray(censored_loss(noise, *arrays, *own))
        assert found[1] == pytest.approx(float(noise.loss(3.0, 6.0, 1.0, *own)))
    assert found[0] == pytest.approx(-np.log(law.cdf(high) - below), abs=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("written", ["<{}", "0"])
def test_a_decay_through_the_limit_is_fitted_as_by_tobit(written):
    days = np.arange(60)
    loads = 3000 * np.exp(-0.06 * days + 0.4 * np.random.default_rng(0).normal(size=60))
    seen = loads >= 500
    limit = loads[seen].min()

    def loss(x):
        law = stats.norm(x[0] - x[1] * days, np.exp(x[2]))
        return -np.where(seen, law.logpdf(np.log(loads)), law.logcdf(np.log(limit))).sum()

    tobit = optimize.minimize(loss, [8, 0.05, -1])
    cells = np.where(seen, loads.astype(str), written.format(limit))
    fit = sj.fit(
        "sir",
        pd.DataFrame({"day": days, "copies_per_litre": cells}),
        population=1e9,
        start=0,
        observe={"wastewater": "I"},
        fix={"gamma": 0.2, "initial.I": 1000},
        default_priors=False,
    )
    beta = fit.parameters.loc["beta"]
    assert 0.2 - beta["estimate"] == pytest.approx(tobit.x[1], rel=2e-3)
    width = 2 * 1.96 * np.sqrt(tobit.hess_inv[1, 1])
    assert beta["upper"] - beta["lower"] == pytest.approx(width, rel=0.25)
    assert fit.describes_data
