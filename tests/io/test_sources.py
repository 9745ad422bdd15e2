import datetime
import json
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

import seirjax as sj
from seirjax import InputError, Step, models
from seirjax.io.scenario_file import scenario_from_table, scenario_to_table
from seirjax.model.values import checked
from seirjax.simulation.sources import as_scenario

FILE = """\
format_version = 1
description = "Besançon"
model = "seird"
days = 90
start = 2020-03-01

[parameters]
gamma = "1/8"
initial.E = { old = 2 }

[strata]
contacts = "contacts.csv"
sizes = [900, 100]
parameters.mu = { old = 0.01 }

[stages]
E = 2

[[schedules]]
parameter = "beta"
kind = "ramp"
start = 2020-03-11
end = 20.5
factor = "1/2"

[[schedules]]
parameter = "sigma"
kind = "table"
file = "sigma.csv"

[fit]
starts = 3
"""


def schedules(scenario):
    return [(each.target, each.schedule) for each in scenario.model.variations]


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")],
)
def test_a_file_with_everything(tmp_path, encoding, newline):
    (tmp_path / "town.toml").write_bytes(FILE.replace("\n", newline).encode(encoding))
    (tmp_path / "contacts.csv").write_text("age,young,old\nyoung,5,1\nold,2,3\n")
    (tmp_path / "sigma.csv").write_text("date,sigma\n2020-03-01,0.2\n2020-04-01,0.3\n")
    model = models.seird().stratify(
        {"young": 900, "old": 100}, contacts=[[5, 1], [2, 3]], parameters={"mu": [0.002, 0.01]}
    )
    model = model.with_stages(E=2).vary("beta", sj.Ramp(10, 20.5, 0.5))
    model = model.vary("sigma", sj.Table([0, 31], [0.2, 0.3]))
    values = {"gamma": 0.125, "initial.E_old": 2}
    dated = ("sigma.table", "beta.ramp.start")
    expected = sj.Scenario(model, values, 90, datetime.date(2020, 3, 1), "town", "Besançon", dated)
    assert as_scenario(str(tmp_path / "town.toml")) == expected


@pytest.mark.parametrize("name", models.SCENARIOS)
def test_a_scenario_comes_back_from_json(name):
    scenario = as_scenario(name, scale="transmission=1/2@3..9")
    table = json.loads(json.dumps(scenario_to_table(scenario)))
    assert scenario_from_table(table) == scenario


def test_every_kind_of_source(tmp_path):
    pullman = as_scenario("pullman")
    assert as_scenario(SimpleNamespace(scenario=pullman)) == pullman
    assert as_scenario(models.sir()).model == as_scenario("sir").model == models.sir()
    assert as_scenario("pullman").model == models.seir()
    (tmp_path / "own.toml").write_text(
        '[model]\ncompartments = ["A"]\nflows.out = { source = "A", rate = "A" }'
    )
    assert scenario_from_table({"model": "own.toml"}, tmp_path).model.compartments == ("A",)
    longer = scenario_from_table({"scenario": "pullman", "days": 500})
    assert (longer.parameters, longer.days) == (pullman.parameters, 500)


def test_a_vector_set_whole_replaces_its_elements():
    scenario = as_scenario(as_scenario("pullman-two-risk", {"mu_high": 0.5}), {"mu": 0.1})
    assert checked(scenario.model, scenario.parameters)["mu"].tolist() == [0.1, 0.1]


def test_a_stated_r0_holds_until_transmission_is_set(tmp_path):
    path = tmp_path / "r0.toml"
    path.write_text('model = "sir"\nparameters = { R0 = 3, gamma = 0.1 }')
    for changes, beta in (({}, 0.3), ({"gamma": 0.5}, 1.5), ({"beta": 2}, 2), ({"R0": 2}, 0.2)):
        assert as_scenario(path, changes).parameters["beta"] == pytest.approx(beta)


def test_scalings():
    scale = ["beta=2/3@30", "beta = 0 @ 2020-04-01..2020-04-11", "delta=2"]
    assert schedules(as_scenario("uruguay", scale=scale)) == [
        ("beta", Step(30, 2 / 3)),
        ("beta", Step(10, 0, until=20)),
        ("delta", Step(0, 2)),
    ]
    together = schedules(as_scenario("clinical", scale={"transmission": Step(1, 0.5)}))
    assert [target for target, _ in together] == ["beta1", "beta2", "beta3"]


@given(st.floats(0, 1e3), st.floats(0, 1e3), st.floats(0, 1e3))
def test_a_scaling_keeps_its_numbers(factor, at, length):
    scenario = as_scenario("sir", scale=f"beta={factor}@{at}..{at + length}")
    assert schedules(scenario) == [("beta", Step(at, factor, at + length))]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "names no model"),
        ("model = sir", "not valid TOML.*line 1"),
        ('format_version = 4\nmodel = "sir"', "upgrade"),
        ('model = "sir"\n[paramters]', "Did you mean 'parameters'"),
        ('model = "sir"\ndays = 1.5', "whole number"),
        ('model = "sir"\nparameters.beta = "fast"', "not a number"),
        ('model = "sir"\nparameters = { beta = 1, R0 = 2 }', "one or the other"),
        ('model = "sir"\nscenario = "pullman"', "one or the other"),
        ('model = "bad.toml"', r"no \[model\] table"),
        ('model = "sir"\nstrata = { sizes = { a = 1, b = 1 }, contacts = [[1]] }', "2 by 2"),
        ('model = "sir"\nschedules = [{ parameter = "beta", kind = "step" }]', "at is missing"),
        ('model = "sir"\nschedules = [{ kind = "step", at = 2020-01-01 }]', "is missing"),
    ],
)
def test_a_faulty_file_is_named_with_its_fault(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=f"bad.toml.*{message}"):
        as_scenario(tmp_path / "bad.toml")
