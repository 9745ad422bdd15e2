"""What must hold for every model in the catalogue, at its defaults and away from them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import seirjax as sj
from seirjax import models
from seirjax.data.roles import SERIES
from seirjax.model.dynamics import initial_state, transitions
from seirjax.model.values import checked, flatten
from seirjax.runtime.programs import program

EVERY = [
    *map(models.named, models.CATALOGUE),
    models.seirv()
    .stratify({"a": 1e4, "b": 3e4}, contacts=[[1.0, 0.3], [0.2, 0.7]])
    .with_stages(S=2, E=2),
]


def points(model, count=12):
    """The defaults, nobody infected, and random rates on both sides of the threshold."""
    random = np.random.default_rng(0)
    found = [{}, {f"initial.{name}": 0.0 for name in model.infected}]
    while len(found) < count:
        drawn = {p.name: np.multiply(p.default, random.uniform(0.5, 1.5)) for p in model.parameters}
        for name in model.transmission:
            drawn[name] = drawn[name] * np.geomspace(0.02, 3, count)[len(found)]
        if "turnover" in drawn:
            drawn["turnover"] = random.choice([0, 1e-4, 0.02])
        found.append(drawn)
    return [checked(model, point) for point in found]


def facts(model, values):
    def everything(scale):
        moved = jax.tree.map(lambda value: value * scale + (scale - 1), values)
        series = sj.solve(model, moved, 30, method=sj.FixedSteps(8)).series
        return sum(curve.sum() for curve in series.values()), series

    # Along a direction that moves every value, zeros too, any infinite derivative would show.
    _, slope, series = jax.jvp(everything, (1.0,), (1.0,), has_aux=True)
    people = jnp.stack([series[name].reshape(31, -1).sum(axis=1) for name in model.compartments])
    return people, slope, sj.r0(model, values), sj.growth_rate(model, values)


@pytest.mark.parametrize(
    "model", EVERY, ids=lambda model: model.name + "-strata" * bool(model.strata)
)
def test_contract(model):
    values = points(model)
    with jax.enable_x64(True):
        compiled = program(facts, (model,), (values[0],), hot=False)
        found = [jax.device_get(compiled(each)) for each in values]
    people, slopes, r0, growth = map(np.array, zip(*found, strict=True))
    population = np.array([[each["N"]] for each in values])
    np.testing.assert_allclose(people.sum(axis=1) / population, 1, rtol=1e-12)
    assert people.min() >= 0
    assert np.isfinite(slopes).all()
    assert set(r0 > 1) == {True, False}
    assert ((r0 > 1) == (growth > 0)).all()


@pytest.mark.parametrize("name", models.CATALOGUE)
def test_each_can_be_fitted_and_described(name):
    model = models.named(name)
    assert model.name == name
    assert model.description
    assert set(model.outputs) & set(SERIES)
    for parameter in model.parameters:
        assert parameter.description
        if parameter.fit and parameter.bounds:
            assert np.all(parameter.bounds[0] < np.array(parameter.default))
            assert np.all(np.array(parameter.default) < parameter.bounds[1])


A, B, DAY, T = 0.07, 0.04, 12.0, 30.0


@pytest.mark.parametrize(
    ("option", "flow", "expected"),
    [
        ("cure=saturating", "recovery", A * (1 - np.exp(-B * T))),
        ("cure=logistic", "recovery", A / (1 + np.exp(-B * (T - DAY)))),
        ("cure=plateau", "recovery", A + np.exp(-B * (T + DAY))),
        ("death=exponential", "death", A * np.exp(-B * T)),
        ("death=sech", "death", A / (np.exp(B * (T - DAY)) + np.exp(-B * (T - DAY)))),
        ("death=gaussian", "death", A * np.exp(-((B * (T - DAY)) ** 2))),
        ("death=plateau", "death", A + np.exp(-B * (T + DAY))),
    ],
)
def test_the_shapes_of_cure_and_death_rates(option, flow, expected):
    model = models.named(f"seiqrdp:{option}")
    assert models.named(model.name) == model
    stem = "lambda" if flow == "recovery" else "kappa"
    given = {f"{stem}0": A, f"{stem}1": B, f"{stem}2": DAY, "initial.Q": 1}
    values = checked(model, {name: x for name, x in given.items() if name in model.elements})
    with jax.enable_x64(True):
        moves = transitions(model, T, initial_state(model, values), flatten(model, values))
        rate = next(float(move.rate) for move in moves if move.flow.name == flow)
    assert rate == pytest.approx(expected, rel=1e-12)
