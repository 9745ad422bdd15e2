"""Shapley effects against closed forms, and sensitivities of a fit's draws and reports."""

from pathlib import Path

import numpy as np
import pytest

import seirjax as sj
from seirjax.sensitivities.shapley import shapley

STORED = Path(__file__).parents[1] / "stored"


def of_two_normals(a, b, rho):
    """The effects on X + Y, whose sds are a and b (Owen and Prieur 2017)."""
    variance = a**2 + b**2 + 2 * rho * a * b
    first = a**2 * (1 - rho**2 / 2) + rho * a * b + b**2 * rho**2 / 2
    return np.array([first, variance - first]) / variance


@pytest.mark.parametrize("rho", [0, 0.6, -0.9])
def test_a_sum_of_correlated_normals(rho):
    x, y, idle = np.random.default_rng(1).standard_normal((3, 4000))
    y = rho * x + np.sqrt(1 - rho**2) * y
    effects, first = shapley([np.exp(x)[None], y[None], idle[None]], 1e6 + x + 2 * y, 0)
    exact = np.append(of_two_normals(1, 2, rho), 0)
    np.testing.assert_allclose(effects.value, exact, atol=0.02)
    assert ((effects.lower - 1e-3 <= exact) & (exact <= effects.upper + 1e-3)).all()
    assert (effects.upper - effects.lower).max() < 0.06
    assert first.value[0] == pytest.approx((1 + 2 * rho) ** 2 / (5 + 4 * rho), abs=0.03)


def test_a_product_is_shared_evenly_and_a_group_counts_once():
    x = np.random.default_rng(2).standard_normal((12, 6000))
    output = x[0] * x[1] + x[7:].sum(axis=0) / np.sqrt(5)
    effects, _ = shapley([*x[:7, None], x[7:]], output, 0)
    np.testing.assert_allclose(effects.value, [0.25, 0.25, 0, 0, 0, 0, 0, 0.5], atol=0.025)


@pytest.mark.slow
def test_the_draws_of_a_fit_explain_its_first_day():
    fit = sj.load_fit(STORED / "1/profiled-fit")
    found = sj.sensitivity(fit, "I@0", "shapley", draws=400)
    assert set(found.table.index) == {"beta", "gamma", "beta.step.factor", "initial.I"}
    assert found.table.loc["initial.I", "first"] == pytest.approx(1, abs=0.01)
    assert found.table["shapley"].sum() == pytest.approx(1, abs=0.01)
    assert found.headlines().index[0] == "initial.I"
    with pytest.raises(sj.InputError, match="shapley"):
        sj.sensitivity(fit, "R0", "sobol", draws=400)


@pytest.mark.study
def test_effects_add_up_where_parameters_trade_off_along_a_thin_valley():
    found = sj.sensitivity(STORED / "2/stepped-fit", "reported.cases", "shapley", draws=200)
    assert "lead" in found.table.index
    assert found.table["shapley"].sum() == pytest.approx(1, abs=0.03)


@pytest.mark.study
def test_a_drift_is_one_source_of_uncertainty():
    found = sj.sensitivity(STORED / "2/drifting-fit", "final.I", "shapley", draws=200)
    assert list(found.table.index) == ["beta", "initial.E", "initial.I", "beta.drift"]
    assert found.headlines().index[0] == "beta.drift"


@pytest.mark.study
@pytest.mark.parametrize("name", ["3/retried-fit", "2/stepped-fit"])
def test_derivatives_on_the_reported_scale(name):
    fit = sj.load_fit(STORED / name)
    table = sj.sensitivity(fit, "reported.cases").table
    assert table.loc["reporting.cases", "elasticity"] == pytest.approx(1)
    beta = table.loc["beta", "value"] * np.array([0.999, 1.001])
    ends = sj.simulate_batch(fit, {"beta": beta}, outputs="reported.cases").table["reported.cases"]
    slope = (ends[1] - ends[0]) / (beta[1] - beta[0])
    assert table.loc["beta", "derivative"] == pytest.approx(slope, rel=2e-3)
    with pytest.raises(sj.InputError, match="no derivative"):
        sj.sensitivity(fit, "reported.cases > 5")


@pytest.mark.slow
def test_sobol_indices_on_the_reported_scale():
    vary = {"reporting.cases": (0.2, 0.6), "initial.R": (0, 1e-3)}
    found = sj.sensitivity(
        STORED / "3/retried-fit", "reported.cases", "sobol", vary=vary, samples=64
    )
    np.testing.assert_allclose(found.table["total"], [1, 0], atol=0.05)
