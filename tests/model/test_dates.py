"""A time that was given as a date stays on that date, wherever day 0 is."""

import datetime
import json

import jax
import numpy as np
import pandas as pd
import pytest

import seirjax as sj
from seirjax.io.scenario_file import scenario_from_table, scenario_to_table
from seirjax.model.dynamics import parameters_at
from seirjax.model.scenarios.changes import starting_on, with_parameters
from seirjax.model.values import checked
from seirjax.simulation.sources import as_scenario

MARCH, APRIL, MAY = (datetime.date(2020, month, 1) for month in (3, 4, 5))
# Each with beta on 31 March, 1 April and 16 April, where it is 0.4 with no schedule.
SCHEDULES = [
    ({"kind": "step", "at": APRIL, "factor": 0.5}, [0.4, 0.2, 0.2]),
    ({"kind": "step", "at": APRIL, "until": "2020-04-16", "factor": 0.5}, [0.4, 0.2, 0.4]),
    ({"kind": "ramp", "start": APRIL, "end": MAY, "factor": 0.5}, [0.4, 0.4, 0.3]),
    ({"kind": "decay", "start": APRIL, "rate": 0.1}, [0.4, 0.4, 0.4 * np.exp(-1.5)]),
    ({"kind": "seasonal", "peak": APRIL, "amplitude": 0.5, "period": 30}, [0.59563, 0.6, 0.2]),
    ({"kind": "table", "days": [APRIL, MAY], "values": [0.5, 0.1]}, [0.5, 0.5, 0.3]),
]


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


def scenario_with(schedule, **more):
    table = {"model": "sir", "schedules": [{"parameter": "beta", **schedule}]}
    return scenario_from_table(table | {"parameters": {"beta": 0.4}} | more)


def beta_on(scenario, *dates):
    values = checked(scenario.model, scenario.parameters)
    days = [(pd.Timestamp(date).date() - scenario.start).days for date in dates]
    return [float(parameters_at(scenario.model, float(t), values)["beta"]) for t in days]


@pytest.mark.parametrize("own_start", [{}, {"start": MARCH}])
@pytest.mark.parametrize(("schedule", "expected"), SCHEDULES)
def test_a_dated_schedule_stays_on_its_dates(schedule, expected, own_start):
    scenario = scenario_with(schedule, **own_start)
    for start in ("2020-03-15", "2019-12-31", "2020-04-10"):
        stored = json.loads(json.dumps(scenario_to_table(starting_on(scenario, start))))
        scenario = scenario_from_table(stored)
        found = beta_on(scenario, "2020-03-31", APRIL, "2020-04-16")
        assert found == pytest.approx(expected, rel=1e-4)


def test_a_plain_number_counts_from_day_0_beside_a_date():
    mixed = scenario_with({"kind": "step", "at": 5, "until": APRIL, "factor": 0.5}, start=MARCH)
    moved = starting_on(mixed, "2020-03-11")
    found = beta_on(moved, "2020-03-15", "2020-03-16", "2020-03-31", APRIL)
    assert found == pytest.approx([0.4, 0.2, 0.2, 0.4])
    assert moved.model == mixed.model


def test_the_last_value_set_decides_whether_a_time_is_a_date():
    step = scenario_with({"kind": "step", "at": 5, "factor": 0.5}, start=MARCH)
    dated = with_parameters(step, {"beta.step.at": "2020-04-01"})
    assert starting_on(dated, "2020-03-31").parameters["beta.step.at"] == 1
    plain = with_parameters(dated, {"beta.step.at": 7})
    assert starting_on(plain, "2020-03-31").parameters["beta.step.at"] == 7


def test_a_value_set_in_a_dated_table_moves_with_it():
    table = with_parameters(scenario_with(SCHEDULES[-1][0], start=MARCH), {"beta.table.day_31": 1})
    assert beta_on(starting_on(table, "2020-01-31"), APRIL, MAY) == pytest.approx([1, 0.1])


def test_a_scaling_stays_on_its_date():
    scaled = as_scenario("sir", {"beta": 0.4}, scale="beta=0.5@2020-04-01", start=MARCH)
    moved = as_scenario(scaled, start="2020-03-20")
    assert beta_on(moved, "2020-03-31", APRIL) == pytest.approx([0.4, 0.2])


def test_a_file_with_dates_runs_only_once_day_0_has_one(tmp_path):
    path = tmp_path / "step.toml"
    path.write_text(
        'model = "sir"\nparameters = { beta = 0.4 }\n'
        'schedules = [{ parameter = "beta", kind = "step", at = 2020-04-01, factor = 0.5 }]'
    )
    with pytest.raises(sj.InputError, match="is a date, but day 0 has none"):
        sj.simulate(path)
    scenario = as_scenario(path, start="2020-03-29")
    assert beta_on(scenario, "2020-03-31", APRIL) == pytest.approx([0.4, 0.2])


def test_a_date_is_refused_where_no_time_is_meant():
    with pytest.raises(sj.InputError, match="factor cannot be a date"):
        scenario_with({"kind": "step", "at": 5, "factor": APRIL}, start=MARCH)
