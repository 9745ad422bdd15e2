import math

import numpy as np
import pandas as pd
import pytest

from seirjax import Flow, InputError, Model, Parameter, Step, Table, models, solve
from seirjax.model.values import checked

SIZES = {"young": 300, "old": 100}


def sir(infection="beta * S * I / N", **changes):
    statement = {
        "compartments": ["S", "I", "R"],
        "flows": [Flow("infection", "S", "I", infection), Flow("recovery", "I", "R", "gamma * I")],
        "parameters": {"beta": 0.3, "gamma": 0.1},
        "infected": ["I"],
    }
    return Model("own", **statement | changes)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sir(flows=[Flow("f", "S", "X", "1")]), "compartment in flow f: 'X'"),
        (lambda: sir(infected=["i"]), "Did you mean 'I'"),
        (lambda: sir(compartments="SIR"), "list of names"),
        (lambda: sir(compartments=["S", "I", "R", "beta"]), "beta is used twice"),
        (lambda: sir(compartments=["S", "I", "R", "t"]), "reserved"),
        (lambda: sir(flows=[]), "either flows or a vector field"),
        (lambda: sir("bta * S"), "Did you mean 'beta'"),
        (lambda: sir(lambda y, p: 1), r"f\(t, y, p\)"),
        (lambda: sir(definitions={"a": "b", "b": "a"}), "circle"),
        (lambda: sir(outputs={"cases": "cumulative(infecton)"}), "Did you mean 'infection'"),
        (lambda: sir(parameters={"beta": -1, "gamma": 1}), "cannot be negative"),
        (lambda: sir(initial={"I": -1}), "initial.I is -1"),
        (lambda: sir(transmission=["b"]), "parameter of transmission"),
        (lambda: sir(capacities={"beds": ["I"]}), "two formulas"),
        (lambda: sir().with_stages(I=0), "1 to 50 stages"),
        (lambda: sir().vary("N", Step(1, 2)), "vary in time"),
        (lambda: sir().vary("beta", Table([2, 1], [1, 1])), "must increase"),
        (lambda: sir().vary("beta", Table([1, 2], [1, -1])), "cannot be negative"),
        (lambda: sir().stratify(SIZES, contacts=np.ones((3, 3))), "2 by 2.*not 3 by 3"),
        (lambda: sir().stratify(SIZES, contacts=[[1, -1], [1, 1]]), "not negative"),
        (lambda: sir().stratify(SIZES, parameters={"gamma": [1, 2, 3]}), "one value for each"),
        (lambda: sir().stratify(SIZES, parameters={"gamma": {"olld": 1}}), "Did you mean 'old'"),
        (
            lambda: sir("beta * S * I / (S + I + R)").stratify(SIZES, contacts=np.eye(2)),
            "cancel the contact matrix",
        ),
        (lambda: Parameter("p", 0.5, "share", bounds=(0.9, 0.1)), "crossed"),
    ],
)
def test_a_faulty_statement_is_refused_by_name(build, message):
    with pytest.raises(InputError, match=message):
        build()


@pytest.mark.parametrize(
    ("model", "values", "message"),
    [
        (models.sir(), {"beta": -0.1}, "beta is -0.1"),
        (models.sir(), {"beta": math.nan}, "finite"),
        (models.sir(), {"I": 3}, "initial.I"),
        (models.sir(), {"N": 10, "initial.I": 11}, "more people than there are"),
        (models.clinical(), {"severe": 0.7, "critical": 0.4}, r"severe \+ critical"),
        (models.clinical(), {"cfr": 0.06}, "cfr is over critical"),
        (models.clinical(), {"asymptomatic": 1.5}, "between 0 and 1"),
        (models.sir().vary("beta", Step(5, 2, until=9)), {"beta.step.at": 10}, "comes before"),
        ("sir", {}, "takes a model"),
    ],
)
def test_impossible_values_are_refused_before_a_solve(model, values, message):
    with pytest.raises(InputError, match=message):
        solve(model, values)


@pytest.mark.parametrize("rate", [lambda t, y, p: 1 if t < 3 else 0, lambda t, y, p: np.exp(t)])
def test_a_rate_that_jax_cannot_trace_says_how_to_mend_it(rate):
    with pytest.raises(InputError, match=r"flow infection is not pure JAX.*jnp\.where"):
        solve(sir(rate))


def test_the_first_compartment_is_the_rest_unless_it_is_given():
    assert checked(sir(), {"N": 100, "initial.I": 7})["initial.S"] == 93
    assert checked(sir(), {"N": 100, "initial.I": 7, "initial.S": 100})["initial.S"] == 100
    assert checked(sir(initial={"S": 762, "I": 1}), {})["N"] == 763


def test_values_by_stratum():
    model = sir().stratify(SIZES, parameters={"gamma": {"old": 0.05}})
    values = checked(model, {"initial.I": 8, "initial.R_old": 10})
    assert values["gamma"].tolist() == [0.1, 0.05]
    assert values["initial.I"].tolist() == [6, 2]
    assert values["initial.S"].tolist() == [294, 88]


def test_a_labelled_contact_matrix_is_matched_by_name():
    contacts = pd.DataFrame([[1, 2], [3, 4]], index=["old", "young"], columns=["old", "young"])
    assert sir().stratify(pd.Series(SIZES), contacts=contacts).strata.contacts == ((4, 3), (2, 1))
    with pytest.raises(InputError, match="same names"):
        sir().stratify({"a": 1, "b": 1}, contacts=contacts)
