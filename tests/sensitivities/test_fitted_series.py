"""Fitted series as outputs, against SciPy. The fit is a stored one with another model put in."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import seirjax as sj
from seirjax.data.series import Series

pytestmark = pytest.mark.slow

AGES = [*(f"{age}-{age + 4}" for age in range(0, 75, 5)), "75+"]
SIZES = np.linspace(9000, 3000, 16)
RISKS = np.linspace(0.5, 1.25, 16)
DAYS = 49


def infected(gamma):
    """Cumulative infections and recoveries, by age and day, where all mix alike."""
    start = np.r_[SIZES - 16 * SIZES / SIZES.sum(), 16 * SIZES / SIZES.sum(), 0 * SIZES]

    def field(t, y):
        s, i, _ = y.reshape(3, 16)
        new = RISKS * s * i.sum() / SIZES.sum()
        return np.r_[-new, new - gamma * i, gamma * i]

    y = solve_ivp(field, (0, DAYS), start, "DOP853", np.arange(DAYS + 1), rtol=1e-12, atol=1e-10).y
    return y[:16, :1] - y[:16], y[32:]


def expected(gamma):
    cases, recovered = infected(gamma)
    return {
        "final.cases_0-4": cases[0, -1],
        "final.cases": cases[[0, 14, 15], -1].sum(),
        "peak.new_cases_70+": np.diff(cases[14:].sum(axis=0)).max(),
        "peak_day.new_cases_70+": 1 + np.diff(cases[14:].sum(axis=0)).argmax(),
        "new_admissions@12": 0.03 * np.diff(cases.sum(axis=0))[11],
        "final.antibodies_5-14": recovered[1:3, -1].sum() / SIZES[1:3].sum(),
    }


@pytest.fixture(scope="module")
def fit():
    stored = sj.load_fit(Path(__file__).parents[1] / "stored/1/profiled-fit")
    flows = [
        sj.Flow("infection", "S", "I", "beta * S * I / N"),
        sj.Flow("recovery", "I", "R", "gamma * I"),
    ]
    values = {"beta": 1.0, "gamma": 0.3}
    model = sj.Model("ages", list("SIR"), flows, values, infected=["I"], initial={"I": 16})
    model = model.stratify(dict(zip(AGES, SIZES, strict=True)), parameters={"beta": RISKS})
    series = [Series("cases", "incidence", age) for age in ("0-4", "70+")]
    series += [Series("admissions", "incidence"), Series("antibodies", "proportion", "5-14")]
    described = {each.column: each for each in series}
    table = pd.DataFrame(0.5, stored.cases.table.index, list(described))
    formulas = {"cases": "cumulative(infection)", "admissions": "0.03 * cumulative(infection)"}
    return replace(
        stored,
        given=sj.Scenario(model),
        parameters=stored.parameters.iloc[:0],
        covariance=stored.covariance.iloc[:0, :0],
        cases=replace(stored.cases, table=table, series=described),
        observed={name: {"of": of, "likelihood": "negbin"} for name, of in formulas.items()}
        | {"antibodies": {"of": "R / N", "likelihood": "binomial"}},
    )


def test_a_batch_takes_groups_formulas_and_incidence(fit):
    names = list(expected(0.3))
    batch = sj.simulate_batch(fit, {"gamma": [0.2, 0.3]}, outputs=names, quantiles=[0.5])
    for run, gamma in enumerate([0.2, 0.3]):
        assert batch.table.loc[run, names].to_dict() == pytest.approx(expected(gamma), rel=1e-3)
    assert "cases_70+" in batch.bands


def test_the_derivative_of_a_groups_peak_incidence(fit):
    name = "peak.new_cases_70+"
    found = sj.sensitivity(fit, name)
    slope = (expected(0.30001)[name] - expected(0.29999)[name]) / 2e-5
    assert found.value == pytest.approx(expected(0.3)[name], rel=1e-6)
    assert found.table.loc["gamma", "derivative"] == pytest.approx(slope, rel=1e-4)


def test_the_day_of_a_peak_of_incidence_has_no_derivative(fit):
    with pytest.raises(sj.InputError, match="whole day"):
        sj.sensitivity(fit, "peak_day.new_admissions")
