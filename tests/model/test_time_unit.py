"""A model in another time unit is the same model as when it is written in days."""

import jax
import numpy as np
import pandas as pd
import pytest

import seirjax as sj
from seirjax.io.scenario_file import scenario_from_table, scenario_to_table
from seirjax.model.dynamics import breaks, initial_state, parameters_at, vector_field
from seirjax.model.values import checked
from seirjax.simulation.sources import as_scenario

DAYS = {"hour": 1 / 24, "week": 7, "month": 30.4375, "year": 365.25}


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


def written_in(unit):
    days = DAYS.get(unit, 1)
    model = sj.Model(
        "sir",
        ["S", "I", "R"],
        [
            sj.Flow("infection", "S", "I", "beta * fading * S * I / N"),
            sj.Flow("recovery", "I", "R", "I / stay * (1 + fade * t)"),
        ],
        [
            sj.Parameter("beta", 0.5 * days),
            sj.Parameter("fade", 0.004 * days),
            sj.Parameter("stay", 5 / days, "duration"),
        ],
        infected=["I"],
        initial={"I": 200},
        definitions={"fading": "exp(-fade * t)"},
        outputs={"faded": "exp(-fade * t)"},
        time_unit=unit,
    )
    model = model.vary("beta", sj.Step(20.5 / days, 0.7))
    return model.vary("beta", sj.Seasonal(0.2, 10 / days, 50 / days))


@pytest.mark.parametrize("unit", DAYS)
def test_the_field_and_the_breaks_are_in_days(unit):
    model = written_in(unit)
    values = checked(model, {})
    change = vector_field(model, 35.0, initial_state(model, values), values)
    infections = 0.5 * 0.7 * 0.8 * np.exp(-0.14) * (1 - 200 / 1e6) * 200
    assert [change["S"], change["R"]] == pytest.approx([-infections, 40 * 1.14], rel=1e-5)
    assert breaks(model, values)[0] == pytest.approx([20.5])
    assert [model.parameter(n).unit for n in ("beta", "stay")] == [f"per {unit}", f"{unit}s"]


def test_every_job_gives_the_same_in_years():
    days, years = (sj.Scenario(written_in(unit), days=40) for unit in ("day", "year"))
    years = scenario_from_table(scenario_to_table(years))
    expected, found = sj.simulate(days), sj.simulate(years)
    columns = ["S", "I", "faded", "effective_r"]
    pd.testing.assert_frame_equal(found.table[columns], expected.table[columns], rtol=1e-6)
    assert found.summary["R0"] == pytest.approx(2.5 * (1 + 0.2 * np.cos(0.4 * np.pi)))
    assert found.summary["growth_rate"] == pytest.approx(expected.summary["growth_rate"])
    final = expected.summary["final.R"]
    batch = sj.simulate_batch(years, {"beta": [0.5 * 365.25]}, outputs="final.R")
    assert batch.table["final.R"].item() == pytest.approx(final, rel=1e-4)
    runs = sj.simulate_stochastic(years, runs=40)
    assert runs.table["final.R"].mean() == pytest.approx(final, rel=0.1)


def test_a_bare_vector_field_follows():
    model = sj.Model("fall", ["X"], vector_field=lambda t, y, p: -t * y, time_unit="week")
    values = checked(model, {"N": 7.0})
    assert vector_field(model, 14.0, initial_state(model, values), values)["X"] == pytest.approx(-2)


def test_a_drift_counts_days_and_a_season_lasts_a_year():
    model = sj.Model("m", ["X"], [sj.Flow("f", "X", None, "k * X")], {"k": 1}, time_unit="year")
    drifting = model.vary("k", sj.Drift(days=(14,)))
    values = checked(drifting, {"k.drift.factor": 4})
    assert parameters_at(drifting, 7.0, values)["k"] == pytest.approx(2)
    assert model.vary("k", sj.Seasonal(0.1)).parameter("k.seasonal.period").default == 1


def test_a_date_is_converted_to_the_unit():
    scenario = as_scenario(written_in("year"), scale="fade=2@2020-04-01", start="2020-03-01")
    moved = as_scenario(scenario, start="2020-03-22")
    assert breaks(moved.model, checked(moved.model, moved.parameters))[-1] == pytest.approx([10])


def test_an_unknown_unit_is_refused():
    with pytest.raises(sj.InputError, match="Did you mean 'year'"):
        written_in("years")
