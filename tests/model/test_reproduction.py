import re

import jax
import numpy as np
import pytest

import seirjax as sj
from seirjax import Flow, Model, models
from seirjax.model.analysis.reproduction import transmission_for

RATES = {"beta": 0.9, "sigma": 0.3, "gamma": 0.2}


def test_r0_is_taken_at_the_disease_free_equilibrium_only_if_there_are_births():
    def closed_form(nu, turnover):
        left = turnover / (turnover + nu) if turnover else 1
        return left * 0.9 * 0.3 / (0.3 + turnover) / (0.2 + turnover)

    def r0(nu, turnover):
        return sj.r0(models.seirv(), RATES | {"nu": nu, "turnover": turnover})

    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(r0))
        for nu, turnover in [(0.01, 0.0), (0.0, 1e-4), (0.01, 0.02), (5.0, 1e-8), (1e-6, 2.0)]:
            value, slope = both(nu, turnover)
            assert float(value) == pytest.approx(closed_form(nu, turnover), rel=1e-9)
            exact = -closed_form(nu, turnover) / (turnover + nu) if turnover else 0
            assert float(slope) == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize(("births", "expected"), [(0.01, 0.25 * 0.5 / 0.11), (0.03, 0.5 / 0.11)])
def test_births_in_proportion_to_the_living(births, expected):
    """Equal to deaths they conserve the total. Above them there is no equilibrium to take."""
    flows = [
        Flow("birth", None, "S", "b * (S + I + V)"),
        Flow("infection", "S", "I", "0.5 * S * I / (S + I + V)"),
        Flow("recovery", "I", "V", "0.1 * I"),
        Flow("vaccination", "S", "V", "0.03 * S"),
        *(Flow(f"death_{name}", name, None, f"0.01 * {name}") for name in "SIV"),
    ]
    model = Model("m", ["S", "I", "V"], flows, {"b": 0.0}, infected=["I"])
    assert sj.r0(model, {"b": births}) == pytest.approx(expected)


def test_the_growth_rate_and_its_first_two_derivatives():
    def growth(beta):
        return sj.growth_rate(models.seird(), RATES | {"beta": beta, "mu": 0.0})

    root = np.sqrt(0.1**2 + 4 * 0.3 * 0.9)
    with jax.enable_x64(True):
        found = jax.jit(lambda x: jax.jvp(jax.value_and_grad(growth), (x,), (1.0,)))(0.9)
    (value, slope), (_, bend) = jax.device_get(found)
    assert (value, slope, bend) == pytest.approx([(root - 0.5) / 2, 0.3 / root, -0.18 / root**3])


def test_stages_keep_r0_and_solve_the_euler_lotka_equation():
    model = models.sir().with_stages(S=2, I=4)
    values = {"beta": 0.5, "gamma": 0.2}
    r = sj.growth_rate(model, values)
    assert sj.r0(model, values) == pytest.approx(2.5)
    assert r > 0.3
    assert r == pytest.approx(0.5 * (1 - (1 + r / 0.8) ** -4))


def test_r0_with_a_contact_matrix_and_setting_it():
    random = np.random.default_rng(0)
    sizes, gamma = random.uniform(1e3, 1e5, 16), random.uniform(0.1, 0.4, 16)
    contacts = random.gamma(1, 1, (16, 16))
    by_name = {f"g{index}": size for index, size in enumerate(sizes)}
    model = models.sir().stratify(by_name, contacts=contacts, parameters={"gamma": gamma})
    radius = np.abs(np.linalg.eigvals(sizes[:, None] * contacts / sizes / gamma)).max()
    assert sj.r0(model, {"beta": 0.03}) == pytest.approx(0.03 * radius, rel=1e-12)
    assert transmission_for(model, {"beta": 0}, 2.5) == pytest.approx({"beta": 2.5 / radius})


def test_hosts_and_vectors_are_two_populations():
    model = Model(
        "malaria",
        ["Sh", "Ih", "Sv", "Iv"],
        [
            Flow("bite", "Sh", "Ih", "0.3 * Iv * Sh / (Sh + Ih)"),
            Flow("recovery", "Ih", "Sh", "0.05 * Ih"),
            Flow("feed", "Sv", "Iv", "0.2 * Sv * Ih / (Sh + Ih)"),
            Flow("renewal", "Iv", "Sv", "0.1 * Iv"),
        ],
        infected=["Ih", "Iv"],
        initial={"Sh": 990, "Ih": 10, "Sv": 5000},
    )
    assert sj.r0(model) == pytest.approx(np.sqrt(0.3 / 0.1 * 0.2 * 5 / 0.05))


def test_effective_r_follows_susceptibles_and_schedules_whatever_the_denominator():
    flows = [
        Flow("infection", "S", "E", "beta * S * I / (S + E + I)"),
        Flow("onset", "E", "I", "sigma * E"),
        Flow("recovery", "I", "S", "gamma * I"),
    ]
    model = Model("seis", ["S", "E", "I"], flows, RATES | {"N": 100}, infected=["E", "I"])
    model = model.vary("beta", sj.Step(20, 0.5))
    solution = sj.solve(model, days=40, method=sj.FixedSteps())
    expected = 4.5 * solution["S"] / 100 * np.where(solution.times < 20, 1, 0.5)
    np.testing.assert_allclose(sj.effective_r(model, days=40, method=sj.FixedSteps()), expected)


def test_they_export_for_cuda_with_no_host_callback():
    model = models.seirv().stratify({"a": 1, "b": 2})

    def numbers(beta):
        values = {"beta": beta}
        later = sj.effective_r(model, values, 2, method=sj.FixedSteps())[-1]
        return sj.r0(model, values) + sj.growth_rate(model, values) + later

    with jax.enable_x64(True):
        text = jax.export.export(jax.jit(numbers), platforms=["cuda"])(0.3).mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack)", text)
    assert "custom_call @cu" in text


def test_what_r0_needs_is_named():
    bare = Model("bare", ["S", "I"], vector_field=lambda t, y, p: 0.3 * y, infected=["I"])
    assert sj.growth_rate(bare) == pytest.approx(0.3)
    with pytest.raises(sj.InputError, match="bare vector field"):
        sj.r0(bare)
    with pytest.raises(sj.InputError, match="List them as `infected`"):
        sj.r0(Model("m", ["A"], [Flow("out", "A", None, "A")]))
