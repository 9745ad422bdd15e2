"""Covariates, from files to fits and on to what follows a fit. SciPy makes the epidemics.

The model also has an array and an initial formula, so that one fit serves all three.
"""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import seirjax as sj
from seirjax.fitting.storage.saved import write_record
from seirjax.forecasting.as_of import as_of
from seirjax.model.dynamics import parameters_at
from seirjax.model.values import checked
from seirjax.problems.settings import Settings
from seirjax.problems.setup import prepare
from seirjax.simulation.sources import as_scenario

MODEL = """
[model]
compartments = ["S", "I", "R"]
infected = ["I"]
outputs = { cases = "cumulative(infection)" }
initial = { I = "seed * N" }
[model.parameters]
beta = 0.3
seed = { default = 1e-5, kind = "share", bounds = [1e-7, 1e-3] }
gamma = { default = 0.2, fit = false }
k = [0]
[model.flows]
infection = { source = "S", target = "I", rate = "beta * exp(k[0] * mobility) * S * I / N" }
recovery = { source = "I", target = "R", rate = "gamma * I" }
"""
DAYS = np.arange(81.0)
DATES = pd.date_range("2020-03-01", periods=len(DAYS))
MOBILITY = {"North": -0.8 * (DAYS > 25) + 0.3 * np.sin(DAYS / 5), "South": -DAYS / 70}
MOBILITY["North"][10:14] = np.linspace(*MOBILITY["North"][[10, 13]], 4)


def infected_so_far(mobility, beta=0.4, k=1.2, first=50, days=DAYS):
    def change(t, y):
        infections = beta * np.exp(k * np.interp(t, DAYS, mobility)) * y[0] * y[1] / 1e6
        return [-infections, infections - 0.2 * y[1]]

    start = [1e6 - first, first]
    found = solve_ivp(change, (0, days[-1]), start, t_eval=days, rtol=1e-9, max_step=0.5)
    return start[0] - found.y[0]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two regions' cases for 61 days, with their mobility for 81. North's has a gap."""
    folder, random, parts = tmp_path_factory.mktemp("covariates"), np.random.default_rng(0), []
    for region, mobility in MOBILITY.items():
        new = random.poisson(np.diff(infected_so_far(mobility), prepend=-15)).astype(float)
        new[61:] = np.nan
        known = np.where((region == "North") & (DAYS > 10) & (DAYS < 13), np.nan, mobility)
        columns = {"region": region, "new_cases": new, "Mobility (%)": known, "rain": DAYS % 3}
        parts.append(pd.DataFrame({"date": DATES, **columns}))
    pd.concat(parts).to_csv(folder / "data.csv", index=False)
    (folder / "model.toml").write_text(MODEL)
    return folder


def fitted(folder, region, **more):
    reading = {"data": folder / "data.csv", "population": 1e6, "start": "2020-03-01"}
    return sj.fit(folder / "model.toml", region=region, starts=4, **reading | more)


@pytest.fixture(scope="module")
def north(folder):
    write_record(fitted(folder, "North"), folder)
    return sj.load_fit(folder)


def at_estimates(fit, mobility):
    beta, k, seed = fit.parameters["estimate"][["beta", "k_0", "seed"]]
    return infected_so_far(mobility, beta, k, 1e6 * seed)


def test_a_fit_finds_the_effect_in_each_region_and_compiles_once(folder, north, caplog):
    with caplog.at_level(logging.INFO, "seirjax"):
        south = fitted(folder, "South", end="2020-04-25")
    assert not [line for line in caplog.messages if "runs as" in line]
    for fit in (north, south):
        assert fit.parameters["estimate"][["beta", "k_0"]].tolist() == pytest.approx(
            [0.4, 1.2], 0.04
        )
    assert any("1 gap" in note and "3 days apart" in note for note in north.notes)
    assert list(north.cases.covariates) == ["Mobility (%)"]


def test_a_saved_fit_runs_on_with_its_covariate_or_with_new_values(north):
    run = sj.simulate(north, days=80)
    assert run.table["cases"].to_numpy() == pytest.approx(
        at_estimates(north, MOBILITY["North"]), 1e-3
    )
    assert "held at its last" in " ".join(sj.simulate(north, days=90).notes)
    changed = np.where(DAYS < 70, run.table["mobility"], 0.5)
    run = sj.simulate(north, {"mobility": pd.Series(0.5, DATES[70:])}, days=80)
    assert run.table["cases"].to_numpy() == pytest.approx(at_estimates(north, changed), 1e-5)


def test_a_batch_reads_the_covariate_and_follows_the_initial_formula(north):
    found = sj.simulate_batch(north, {"seed": [1e-5, 1e-4]}, outputs=["final.cases"], days=80)
    beta, k = north.parameters["estimate"][["beta", "k_0"]]
    expected = [infected_so_far(MOBILITY["North"], beta, k, first)[-1] for first in (10, 100)]
    assert found.table["final.cases"].tolist() == pytest.approx(expected, 1e-3)


def test_a_forecast_takes_future_values_or_says_what_it_assumes(north):
    def first_week(fit, future=None):
        """That from day 63 to day 69, against SciPy's, and what the forecast says."""
        found = sj.forecast(fit, weeks=2, covariates=future)
        return found.headlines().xs("2020-05-09", level=1)["median"].item(), found.notes[0]

    def expected(later):
        return np.diff(at_estimates(north, np.where(DAYS > 60, later, MOBILITY["North"]))[[62, 69]])

    median, note = first_week(north)
    assert median == pytest.approx(expected(MOBILITY["North"]).item(), 0.05)
    assert "follows its values up to 2020-05-20" in note
    future = pd.DataFrame({"date": DATES[55:], "mobility": 0.0})
    assert first_week(north, future)[0] == pytest.approx(expected(0.0).item(), 0.05)
    median, note = first_week(replace(north, cases=as_of(north.cases, DATES[60])))
    assert median == pytest.approx(expected(MOBILITY["North"][60]).item(), 0.05)
    assert "stays at its last value" in note


def test_r0_has_the_covariate_of_day_0(north):
    shifted = sj.sensitivity(north, "R0", parameters={"mobility": {-1: 0.0, 1: 1.0}})
    assert shifted.table.loc["k_0", "derivative"] == pytest.approx(0.5 * shifted.value)


def test_a_covariate_stays_on_its_dates_when_day_0_is_estimated(north):
    setup = prepare(north.stated, north.cases, Settings(free=["lead"]))
    w = np.where([each.name == "lead" for each in setup.free], 10.5, setup.guess)
    # Twice, since asking once must not move it.
    for _ in range(2):
        now = parameters_at(setup.model, 10.5 + 30, setup.problem.model_values(w), [])
        assert now["mobility"] == pytest.approx(MOBILITY["North"][30])


def test_a_stored_fit_keeps_its_covariates_arrays_and_initial_formulas():
    stored = sj.load_fit(Path(__file__).parents[1] / "stored/2/covariate-fit").scenario
    values = checked(stored.model, stored.parameters)
    assert values["mobility"][:81] == pytest.approx(MOBILITY["North"], abs=1e-3)
    assert values["initial.I"] == pytest.approx(values["seed"] * 1e6)
    assert stored.model.parameter("A").shape == (3, 2)


def test_an_unknown_name_lists_the_columns(folder, tmp_path):
    (tmp_path / "model.toml").write_text(MODEL.replace("mobility", "mobilty"))
    listed = r"(?s)\^{7}.*columns are: date, region, new_cases, Mobility \(%\), rain"
    with pytest.raises(sj.InputError, match=listed):
        fitted(tmp_path, "North", data=folder / "data.csv")
    with pytest.raises(sj.InputError, match=r'add covariates = \["mobility"\]'):
        sj.simulate(folder / "model.toml")


def test_a_covariate_needs_values_on_the_days_of_the_fit(folder, north):
    with pytest.raises(sj.InputError, match="mobility has no values"):
        sj.simulate(north.stated.model)
    late = replace(north.cases, covariates=north.cases.covariates.shift(365, "D"))
    with pytest.raises(sj.InputError, match="runs from 2021-03-01"):
        sj.fit(north, late)
    with pytest.raises(sj.InputError, match="does not estimate"):
        sj.fit(north, free="mobility")


def test_a_file_of_covariates_is_matched_by_region_and_date(folder):
    other = pd.DataFrame(
        {
            "country": ["south", "south", "south", "north"],
            "district": ["", "a", "", ""],
            "date": ["2020-03-02", "2020-03-02", "2020-03-09", "2020-03-02"],
            "rain": ["1.5", "9", "-2%", "7"],
        }
    )
    cases = sj.read_cases(folder / "data.csv", region="South", covariates=other)
    assert cases.covariates["rain"].dropna().to_dict() == {DATES[1]: 1.5, DATES[8]: -2}
    with pytest.raises(sj.InputError, match="several values of 'rain' for 2020-03-02"):
        sj.read_cases(
            folder / "data.csv", region="South", covariates=other.drop(columns="district")
        )


def test_each_stratum_can_have_its_own_values():
    flows = [sj.Flow("vaccination", "S", "V", "doses")]
    model = sj.Model("doses", ["S", "V"], flows, covariates=["doses"]).stratify({"a": 99, "b": 99})
    doses = pd.DataFrame({"day": [0, 4], "doses_b": [1, 1], "doses_a": [0, 8]})
    values = checked(model, as_scenario(model, {"doses": doses}).parameters)
    assert parameters_at(model, 2.5, values, [])["doses"] == pytest.approx([5, 1])


def test_a_large_files_covariate_is_loaded_when_it_is_named(folder, monkeypatch):
    monkeypatch.setattr("seirjax.data.tables.delimited.LARGE_BYTES", 100)
    cases = sj.read_cases(folder / "data.csv", region="South", covariates="mobility")
    assert cases.covariates["Mobility (%)"].to_numpy() == pytest.approx(MOBILITY["South"])
