"""Parameters that are arrays, and what formulas do with them."""

import json

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import seirjax as sj
from seirjax.io.model_file import model_from_table, model_to_table
from seirjax.model.formulas.formula import Formula
from seirjax.model.values import flatten, resolve

WEIGHTS = {"m": [[1, 2, 3], [4, 5, 6]], "w": [0.5, -1, 2], "v": [1, 10]}


def model(rate, **more):
    return sj.Model("m", ["A", "B"], [sj.Flow("go", "A", "B", rate)], WEIGHTS, **more)


def test_a_spline_is_scipys_natural_one_and_is_level_outside_its_knots():
    w, x = np.array([0.3, 2.0, -1.0, 0.5, 0.9]), np.linspace(0, 60, 61)
    on_knots = [w[0], *np.convolve(w, [1, 4, 1], "valid") / 6, w[-1]]
    expected = CubicSpline(np.linspace(10, 50, 5), on_knots, bc_type="natural")(x.clip(10, 50))
    assert Formula("spline(w, t, 10, 50)")(x, {}, {"w": w}) == pytest.approx(expected)


def test_an_array_is_set_whole_or_by_element_and_is_stored():
    network = model("A * dot(v, dot(m, w))", initial={"B": "dot(v, dot(m, w)) + m[1, 0] + sum(w)"})
    values = flatten(network, resolve(network, {"m": np.ones((2, 3)), "m_1_0": 3}))
    assert (values["m_0_2"], values["m_1_0"], values["initial.B"]) == (1, 3, 1.5 + 25 + 3 + 1.5)
    assert model_from_table(json.loads(json.dumps(model_to_table(network)))) == network


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("A * w", r"is an array of shape \(3,\)"),
        ("sum(w + v)", "their shapes differ"),
        ("dot(m, v)", "a vector as long as its rows"),
        ("w[3]", "has no element"),
        ("spline(A, t, 0, 1)", "two or more weights"),
    ],
)
def test_a_rate_must_come_to_one_number(rate, message):
    with pytest.raises(sj.InputError, match=message):
        model(rate)


def test_an_array_is_not_taken_for_the_strata():
    with pytest.raises(sj.InputError, match=r"use total\(X\)"):
        model("dot(v, tanh(v * A))").stratify({"a": 1, "b": 1})
