"""Batches of a fit: its draws, the reported scale, and what only a rollout can hold."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import seirjax as sj
from seirjax.cli.main import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*draws cannot be trusted")]

STORED = Path(__file__).parents[1] / "stored"


def sir(beta, gamma, infected, people, days):
    def field(t, y):
        new = beta * y[0] * y[1] / people
        return [-new, new - gamma * y[1]]

    start = [people - infected, infected]
    return solve_ivp(field, (0, days), start, "DOP853", np.arange(days + 1), rtol=1e-11).y


@pytest.fixture(scope="module")
def tenth():
    """A fit to a tenth of an epidemic's infections, and that tenth's total."""
    susceptible = sir(0.4, 0.2, 50, 1e5, 80)[0]
    total = np.round(0.1 * (susceptible[0] - susceptible))
    data = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=81), "deaths": total})
    known = {"gamma": 0.2, "reporting.deaths": 0.1}
    observe = {"deaths": "cumulative(infection)"}
    return sj.fit("sir", data, population=1e5, fix=known, observe=observe), total[-1]


@pytest.mark.study
@pytest.mark.parametrize(
    "name",
    [
        *("1/delayed-fit", "1/drifting-fit", "1/sampled-fit", "2/covariate-fit", "2/rt-fit"),
        *("2/stepped-fit", "2/stochastic-fit", "2/stratified-fit", "3/joint-fit/small 2"),
        "3/retried-fit",
    ],
)
def test_each_row_of_a_sample_is_that_draws_epidemic(name):
    fit = sj.load_fit(STORED / name)
    outputs = ["peak.I", "I@9"]
    table = sj.simulate_batch(fit, fit.sample(12, seed=3), outputs=outputs, seed=3).table
    projected = sj.project(fit, outputs=outputs, draws=12, seed=3).draws["baseline"]
    assert table["ok"].all()
    assert set(fit.covariance) <= set(table)
    assert table["I@9"].nunique() > 3
    np.testing.assert_allclose(table[outputs], projected, rtol=2e-3)


def test_draws_with_a_shared_initial_total_keep_the_fits_own_split():
    days = np.arange(40)
    model = sj.models.sir().stratify({"young": 7e4, "old": 3e4}, contacts=[[2, 0.5], [1.2, 0.6]])
    run = sj.simulate(model, {"beta": 0.2, "gamma": 0.2, "initial.I": 60}, days=39).table
    cases = np.random.default_rng(0).poisson(run["new_infections"].fillna(0)).cumsum()
    data = pd.DataFrame({"day": days, "cases": cases})
    observe = {"cases": "cumulative(infection)"}
    fit = sj.fit(model, data, population=1e5, fix={"gamma": 0.2}, observe=observe)
    assert "initial.I.total" in fit.covariance
    at_mode = fit.parameters["estimate"][list(fit.covariance)].to_frame().T
    found = sj.simulate_batch(fit, at_mode, outputs=["I_old@0", "final.cases"]).table.iloc[0]
    assert found["I_old@0"] == pytest.approx(fit.parameters["estimate"]["initial.I_old"])
    rise = fit.fitted["cases_fitted"].iloc[-1] - fit.fitted["cases_fitted"].iloc[0]
    assert found["final.cases"] == pytest.approx(rise, rel=2e-3)


def test_a_fits_own_file_of_draws_runs(tmp_path):
    fit = sj.load_fit(STORED / "2/sampled-fit")
    fit.draws.reset_index().to_csv(tmp_path / "draws.csv", index=False)
    flags = ["--table", str(tmp_path / "draws.csv"), "--output", "peak.I", "--output", "R0"]
    assert not main(["batch", str(STORED / "2/sampled-fit"), *flags, "--out", str(tmp_path / "o")])
    table, known = pd.read_csv(tmp_path / "o/summaries.csv"), fit.parameters["estimate"]
    assert list(table)[:2] == ["chain", "draw"]
    np.testing.assert_allclose(table["R0"], fit.draws["R0"])
    last = fit.draws.iloc[-1]
    exact = sir(last["beta"], known["gamma"], last["initial.I"], known["N"], fit.scenario.days)
    assert table["peak.I"].iloc[-1] == pytest.approx(exact[1].max(), rel=1e-3)


def test_a_stochastic_fits_final_states_are_passed_over():
    fit = sj.load_fit(STORED / "2/stochastic-fit")
    batch = sj.simulate_batch(fit, fit.draws.iloc[:12], outputs="final.R")
    assert "passed over: the table's R0, final.S" in batch.notes[0]
    assert (batch.table["final.R"] % 1 == 0).all()


def test_the_models_curve_names_the_reported_one(tenth):
    fit, total = tenth
    own = sj.simulate_batch(fit, {"gamma": [0.2]}, outputs="final.deaths")
    assert own.table["final.deaths"][0] == pytest.approx(10 * total, rel=0.01)
    for result in (own, sj.simulate(fit), sj.sensitivity(fit, "final.deaths")):
        assert any("reported.deaths" in note and "10%" in note for note in result.notes)
    assert not sj.simulate_batch(fit, {"gamma": [0.2]}, outputs="R0").notes
    reported = sj.simulate_batch(fit, {"gamma": [0.2]}, outputs="reported.deaths")
    assert reported.table["reported.deaths"][0] == pytest.approx(total, rel=0.01)
    assert not reported.notes
    share = sj.simulate_batch(fit, {"gamma": [0.2]}, outputs={"share": "final.deaths / N"})
    assert share.table["share"][0] == pytest.approx(10 * total / 1e5, rel=0.01)


def test_the_reported_share_is_a_lever_and_a_bad_row_fails_alone(tenth):
    fit, total = tenth
    table = {"reporting.deaths": [0.1, 1.5, 0.3, 0.3], "gamma": [0.2, 0.2, 0.2, -1]}
    batch = sj.simulate_batch(fit, table, outputs="reported.deaths", trajectories=True)
    expected = [total, np.nan, 3 * total, np.nan]
    np.testing.assert_allclose(batch.table["reported.deaths"], expected, rtol=0.01)
    assert "reporting.deaths is missing or out of range" in batch.notes[0]
    assert "gamma is missing or out of range" in batch.notes[1]
    daily = batch.trajectories.loc[2, "reported.new_deaths"]
    assert daily.sum() == pytest.approx(3 * total, rel=0.01)
    idle = sj.simulate_batch(fit, grid={"reporting.deaths": [0.1, 0.2]}, outputs="peak.I")
    assert "alters only what is reported" in idle.notes[0]
    how = {"outputs": "reported.deaths", "parameters": {"reporting.deaths": 0.2}}
    doubled = sj.simulate_batch(fit, {"gamma": [0.2]}, **how).table["reported.deaths"][0]
    assert doubled == pytest.approx(2 * total, rel=0.01)


def test_draws_are_crossed_with_a_grid_and_resume(tenth, tmp_path):
    fit, _ = tenth
    how = {"grid": {"R0": [1.5, 3.0]}, "draws": 70, "outputs": ["reported.deaths", "peak.I"]}
    batch = sj.simulate_batch(fit, **how, quantiles=[0.5], checkpoint=tmp_path, chunk=64)
    table = batch.table.set_index(["R0", "draw"])
    np.testing.assert_array_equal(table.loc[3.0, "initial.I"], fit.sample(70)["initial.I"])
    for r0, draw in [(1.5, 0), (3.0, 69)]:
        s, i = sir(0.2 * r0, 0.2, table.loc[(r0, draw), "initial.I"], 1e5, fit.scenario.days)
        found = table.loc[(r0, draw), ["reported.deaths", "peak.I"]].to_list()
        assert found == pytest.approx([0.1 * (s[0] - s[-1]), i.max()], rel=1e-3)
    assert list(batch.bands) == ["reported.new_deaths", "I"]
    assert batch.plot("reported.deaths").get_xlabel() == "R0"
    again = sj.simulate_batch(fit, **how, quantiles=[0.5], checkpoint=tmp_path)
    assert "140 of the 140 runs were read from the checkpoint." in again.notes
    pd.testing.assert_frame_equal(again.table, batch.table)
    other = {"parameters": {"reporting.deaths": 0.2}, "quantiles": [0.5], "checkpoint": tmp_path}
    with pytest.raises(sj.InputError, match="other inputs"):
        sj.simulate_batch(fit, **how, **other)


def test_rollouts_run_on_a_cluster(tenth):
    distributed = pytest.importorskip("distributed")
    how = {"draws": 70, "outputs": "reported.deaths", "chunk": 64}
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        there = sj.simulate_batch(tenth[0], **how, cluster=client)
    pd.testing.assert_frame_equal(there.table, sj.simulate_batch(tenth[0], **how).table)


def test_a_value_that_is_set_replaces_its_draws(tenth):
    batch = sj.simulate_batch(tenth[0], draws=8, parameters={"beta": 0.3}, outputs="R0")
    np.testing.assert_allclose(batch.table["R0"], 1.5)
    assert "the draws of beta" in batch.notes[0]


def test_days_over_a_capacity_and_conditions():
    base = sj.models.sir()
    model = sj.Model(
        "wards", base.compartments, base.flows, {"beta": 0.4, "gamma": 0.2, "beds": 5000},
        infected=["I"], capacities={"beds": ("I", "beds")},
    )  # fmt: skip
    how = {"parameters": {"N": 1e5, "initial.I": 50}, "days": 120}
    outputs = ["days_over.beds", "peak.I > 20000"]
    table = sj.simulate_batch(model, {"beta": [0.25, 0.4, 0.6]}, outputs=outputs, **how).table
    curves = [sir(beta, 0.2, 50, 1e5, 120)[1] for beta in table["beta"]]
    assert table[outputs].to_numpy().tolist() == [[(i > 5000).sum(), i.max() > 2e4] for i in curves]


@pytest.mark.parametrize("output", ["final.V", "final.V + 0 * final.S"])
def test_one_stratums_covariate_is_a_lever(output):
    flows = [sj.Flow("dosing", "S", "V", "doses")]
    model = sj.Model("doses", ["S", "V"], flows, {}, covariates=["doses"])
    model = model.stratify({"0-69": 9e4, "70+": 1e4})
    how = {"parameters": {"doses": [[10, 5]]}, "days": 20, "outputs": {"dosed": output}}
    table = sj.simulate_batch(model, {"doses_70+": [0, 30]}, **how).table
    np.testing.assert_allclose(table["dosed"], [200, 800])


@pytest.mark.parametrize(
    ("source", "how", "words"),
    [
        ("pullman", {"draws": 8}, "draws of a fit"),
        ("pullman", {"grid": {"beta": [1]}, "outputs": "reported.cases"}, "needs a fit"),
        (STORED / "3/petab-fit", {"draws": 8}, "PEtab"),
        (STORED / "3/retried-fit", {"grid": {"dispersion.cases": [1]}}, "do nothing"),
        (STORED / "3/retried-fit", {"table": {"beta": [1], "gama": [1]}}, "mean 'gamma'"),
        (STORED / "3/retried-fit", {"draws": 8, "vary": {"gamma": "0:1"}, "samples": 8}, "both"),
    ],
)
def test_refusals(source, how, words):
    with pytest.raises(sj.InputError, match=words):
        sj.simulate_batch(source, **how)


@pytest.mark.parametrize("name", ["2/drifting-fit", "2/stochastic-fit"])
def test_draws_with_a_policy_and_a_scaling_are_the_projections(name):
    fit = sj.load_fit(STORED / name)
    how = {"policy": "vaccinate(doses=5, start=10)", "scale": "beta=0.5@12", "draws": 8}
    how["outputs"] = ["reported.cases", "I@15"]
    table = sj.simulate_batch(fit, grid={"vaccine.efficacy": [0.2, 0.9]}, **how).table
    projected = sj.project(fit, parameters={"vaccine.efficacy": 0.9}, **how).draws["baseline"]
    np.testing.assert_allclose(table[how["outputs"]][8:], projected, rtol=1e-3)
