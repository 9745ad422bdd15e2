"""Equinox modules as rates, diffrax terms as models, and gradients in what a rate closes over."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import seirjax as sj

DAYS = 30


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


class Infection(eqx.Module):
    factor: jax.Array

    def __call__(self, t, y, p):
        return self.factor * p.beta * y.S * y.I / p.N


def sir(rate):
    flows = [sj.Flow("infection", "S", "I", rate), sj.Flow("recovery", "I", "R", "gamma * I")]
    return sj.Model(
        "own",
        ["S", "I", "R"],
        flows,
        {"beta": 0.4, "gamma": 0.2},
        infected=["I"],
        outputs={"cases": "cumulative(infection)"},
    )


def field(t, y, p):
    infections = p["beta"] * y[0] * y[1] / p["N"]
    return jnp.stack([-infections, infections - p["gamma"] * y[1], p["gamma"] * y[1]])


def as_term(term):
    return sj.Model(
        "term",
        ["S", "I", "R"],
        parameters={"beta": 0.4, "gamma": 0.2},
        vector_field=term,
        infected=["I"],
        outputs={"cases": "I + R"},
    )


def infected(factor):
    def change(t, y):
        infections = factor * 0.4 * y[0] * y[1] / 1e6
        return [-infections, infections - 0.2 * y[1]]

    return solve_ivp(change, (0, DAYS), [1e6 - 1, 1], rtol=1e-11, atol=1e-11).y[1, -1]


def test_other_weights_never_meet_an_old_program():
    for factor in (1.0, 1.5):
        model = sir(Infection(jnp.asarray(factor)))
        assert sj.solve(model, days=DAYS)["I"][-1] == pytest.approx(infected(factor))
    assert model == sir(Infection(jnp.asarray(1.5)))


def test_a_model_keeps_the_weights_that_it_was_given():
    weights = np.array(1.5)
    model = sir(Infection(weights))
    weights[...] = 3.0
    assert sj.r0(model) == pytest.approx(1.5 * 0.4 / 0.2)


@pytest.mark.parametrize("method", [None, sj.FixedSteps(4)])
def test_the_gradient_in_a_modules_weights(method):
    def last(rate):
        return sj.solve(sir(rate), days=DAYS, method=method)["I"][-1]

    slope = (infected(1.2 + 1e-5) - infected(1.2 - 1e-5)) / 2e-5
    found = jax.jit(jax.grad(last))(Infection(jnp.asarray(1.2)))
    assert found.factor == pytest.approx(slope, rel=1e-5)


def test_the_gradient_in_a_closed_over_value_and_a_parameter_at_once():
    def last(factor, beta):
        model = sir(lambda t, y, p: factor * p.beta * y.S * y.I / p.N)
        return sj.solve(model, {"beta": beta}, DAYS)["I"][-1]

    slope = (infected(1.2 + 1e-5) - infected(1.2 - 1e-5)) / 2e-5
    assert jax.grad(last, (0, 1))(1.2, 0.4) == pytest.approx((slope, 3 * slope), rel=1e-5)


def test_a_term_is_a_model():
    model = as_term(diffrax.ODETerm(field))
    assert sj.solve(model, days=DAYS)["I"][-1] == pytest.approx(infected(1.0))
    with pytest.raises(sj.InputError, match="vector_field="):
        sj.solve(diffrax.ODETerm(field))


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        (diffrax.MultiTerm(diffrax.ODETerm(field)), "one ODETerm, not a MultiTerm"),
        (diffrax.ODETerm(lambda t, y: y), r"f\(t, y, p\)"),
    ],
)
def test_other_terms_are_refused(term, reason):
    with pytest.raises(sj.InputError, match=reason):
        as_term(term)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["module", "term"])
def test_they_are_fitted_saved_and_reopened_as_formulas_are(kind, outbreak, tmp_path):
    model = sir(Infection(np.array(1.0))) if kind == "module" else as_term(diffrax.ODETerm(field))
    choices = {"fix": {"gamma": outbreak[0]["gamma"]}, "starts": 4, "default_priors": False}
    plain = sj.fit("sir", outbreak[1], disease="none", **choices)
    fit = sj.fit(model, outbreak[1], disease="none", **choices)
    ends = ["estimate", "lower", "upper"]
    expected = plain.parameters.loc["beta", ends].tolist()
    assert fit.parameters.loc["beta", ends].tolist() == pytest.approx(expected, rel=1e-3)
    fit.save(tmp_path / "fit")
    with pytest.raises(sj.InputError, match="model=YOUR_MODEL"):
        sj.simulate(sj.load_fit(tmp_path / "fit"))
    again = sj.simulate(sj.load_fit(tmp_path / "fit", model)).table["I"]
    assert again.tolist() == pytest.approx(sj.simulate(plain).table["I"].tolist(), rel=1e-2)
