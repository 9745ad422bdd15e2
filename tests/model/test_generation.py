import jax
import numpy as np
import pytest
from scipy import stats

import seirjax as sj
from seirjax.model.analysis.dependence import influences
from seirjax.model.analysis.generation import generation_of
from seirjax.model.formulas.formula import Formula
from seirjax.model.values import checked
from seirjax.models import diseases
from seirjax.models.renewal import renewal

RATES = {"sigma": 0.5, "gamma": 0.25}
TWO_GROUPS = sj.models.seir().stratify({"a": 1, "b": 3}, contacts=[[5, 1], [2, 0.5]])


def generation(model, **values):
    with jax.enable_x64(True):
        return np.asarray(jax.jit(generation_of, static_argnums=0)(model, checked(model, values)))


@pytest.mark.parametrize(
    ("model", "mean", "variance"),
    [
        (sj.models.seir(), 2 + 4, 2**2 + 4**2),
        (TWO_GROUPS, 2 + 4, 2**2 + 4**2),
        # The age of an infection, within a stay of n stages, has these moments (Svensson 2007).
        (sj.models.seir().with_stages(E=4, I=2), 2 + 4 * 3 / 4, 2**2 / 4 + 4**2 * 3 * 7 / 48),
    ],
)
def test_the_closed_forms_of_seir(model, mean, variance):
    np.testing.assert_allclose(generation(model, **RATES), [mean, variance**0.5])


@pytest.mark.parametrize(("mean", "sd"), [(2.6, 1.5), (4.7, 2.9), (14.9, 3.9), (5, 4.5)])
@pytest.mark.slow
def test_the_renewal_model_has_the_interval_and_nearly_a_gammas_growth(mean, sd):
    model = renewal(mean, sd)
    np.testing.assert_allclose(generation(model), [mean, sd])
    growth = float(sj.growth_rate(model, {"R": 2.5}))
    laplace_transform = stats.gamma((mean / sd) ** 2, scale=sd**2 / mean).expect(
        lambda t: np.exp(-growth * t)
    )
    assert 1 / laplace_transform == pytest.approx(2.5, rel=0.03)


def test_every_disease_has_its_figures_and_their_sources():
    wanted = {"covid-19", "sars", "mers", "influenza", "rsv", "measles", "mpox", "ebola", "cholera"}
    assert wanted <= set(diseases.catalogue())
    for name, entry in diseases.catalogue().items():
        assert 0 < diseases.of_disease(name.upper()).sd < entry["generation"]["mean"]
        assert all(part["source"] for part in entry.values() if isinstance(part, dict))


@pytest.mark.parametrize("name", ["seiqrdp", "seird", "seirs", "clinical"])
@pytest.mark.parametrize("output", ["cases", "recovered"])
def test_what_a_curve_is_said_not_to_depend_on_does_not_move_it(name, output):
    model = sj.models.named(name)
    rates = {parameter.name for parameter in model.parameters}
    unused = rates - influences(model, [model.outputs[output]])
    assert ("lambda0" in unused) == ((name, output) == ("seiqrdp", "cases"))
    if unused:
        halved = {rate: model.parameter(rate).default / 2 for rate in unused}
        curves = (
            sj.solve(model, values, 40, method=sj.FixedSteps(2))[output] for values in ({}, halved)
        )
        np.testing.assert_allclose(*curves, rtol=1e-9)


def test_a_rate_that_is_a_python_function_may_depend_on_anything():
    flow = sj.Flow("leaving", "X", "Y", lambda t, y, p: p.a * y.X)
    model = sj.Model("hidden", ["X", "Y"], [flow], {"a": 0.1, "b": 0.2})
    assert {"a", "b"} <= influences(model, [Formula("Y")])
