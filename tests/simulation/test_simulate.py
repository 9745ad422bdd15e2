import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import seirjax as sj
from seirjax import Flow, Model

FAULTY = Model(
    "faulty",
    ["A", "B"],
    [Flow("leak", "A", "B", "steady + k * A * sqrt(until - t) - late * max(t - 3.5, 0)")],
    {"steady": 0, "k": 0.01, "until": 100, "late": 0, "N": 100},
    outputs={"ratio": "A / B"},
)


@pytest.mark.parametrize(("beta", "gamma"), [(0.45, 0.3), (25, 10), (900, 60)])
def test_the_sir_final_size_has_its_closed_form(beta, gamma):
    summary = sj.simulate("sir", {"beta": beta, "gamma": gamma, "initial.I": 1000}).summary
    r0 = beta / gamma
    spared = -lambertw(-r0 * 0.999 * np.exp(-r0)).real / r0
    assert summary["attack_rate"] == pytest.approx(1 - spared, abs=1e-7)
    assert summary["herd_immunity"] == pytest.approx(1 - 1 / r0)
    assert summary["doubling_time"] == pytest.approx(np.log(2) / (beta - gamma))


def test_rates_of_ten_a_day_match_scipy():
    def change(t, y):
        S, E, I, R = y
        new = 30 * S * I / 1000
        return [-new + 0.5 * R, new - 12 * E, 12 * E - 10 * I, 10 * I - 0.5 * R]

    values = {"beta": 30, "sigma": 12, "gamma": 10, "omega": 0.5, "turnover": 0}
    run = sj.simulate("outbreak-waning", values)
    expected = solve_ivp(change, (0, 100), [997, 2, 1, 0], "DOP853", range(101), rtol=1e-11).y
    errors = np.abs(run.table[list("SEIR")].T - expected).max(axis=1) / expected.max(axis=1)
    assert errors.max() < 1e-6
    assert any("infected again" in note for note in run.notes)


def test_the_questions_of_the_pullman_study():
    run = sj.simulate("pullman")
    assert run.table.loc[120, "ever_infected"] == pytest.approx(122.0, abs=0.05)
    assert run.summary["peak.I"] == pytest.approx(2099.6, abs=0.05)
    assert run.summary["peak_day.I"] == 290
    np.testing.assert_allclose(run.table["effective_r"], 0.134 / 0.0807 * run.table["S"] / 32382)
    assert run.notes == ()


def test_uruguay_has_dates_and_its_published_peak():
    run = sj.simulate("uruguay")
    assert run.summary["peak.all_active"] == pytest.approx(5209.6, abs=0.05)
    assert str(run.rows().loc[run.summary["peak_day.all_active"], "date"].date()) == "2020-04-12"
    np.testing.assert_allclose(run.table["ever_infected"], run.table[list("EIQRD")].sum(axis=1))
    axes = Figure().add_subplot()
    assert run.plot("Q", "D", ax=axes) is axes
    assert [line.get_label() for line in axes.lines] == ["Q", "D"]


def test_capacity():
    run = sj.simulate("clinical-capacity")
    summary, table = run.summary, run.table
    assert summary["deaths"] == pytest.approx(34.25, abs=0.005)
    assert summary["growth_rate"] == pytest.approx(0.119117, abs=1e-6)
    assert summary["peak_need.beds"] == table["I2"].max()
    assert summary["days_over.beds"] == (table["I2"] > 0.952).sum()
    assert summary["days_over.ventilators"] == (table["I3"] > 0.155).sum()
    assert run.figure().axes[-1].get_title("left") == "Capacity"
    nothing = {"beds": 0, "ventilators": 0, "severe": 0, "critical": 0, "cfr": 0}
    assert sj.simulate("clinical-capacity", nothing).summary["deaths"] == 0


def test_in_a_large_town_the_pole_holds_critical_cases_just_under_capacity():
    summary = sj.simulate("clinical-capacity-pole", {"N": 100_000}).summary
    # From SciPy's Radau, at a tolerance of 1e-10.
    assert summary["peak.I3"] / 15.5 == pytest.approx(0.998863541, abs=1e-8)


@pytest.mark.parametrize(
    ("values", "missing", "note"),
    [
        ({"gamma": 0}, "R0", "R0 is not finite"),
        ({"beta": 0.1, "initial.S": 10}, "doubling_time", "add up to 11 people"),
        ({"beta": 0.15, "initial.I": 0}, "doubling_time", "Nobody is infected"),
    ],
)
def test_what_does_not_exist_is_null_and_is_explained(values, missing, note, tmp_path):
    run = sj.simulate("sir", values)
    text = (run.save(tmp_path) / "summary.json").read_text()
    assert json.loads(text, parse_constant=pytest.fail)[missing] is None
    assert np.isfinite(pd.read_csv(tmp_path / "trajectory.csv")).all(axis=None)
    assert note in repr(run)


@pytest.mark.parametrize(
    ("values", "error", "message"),
    [
        ({"late": 1000}, sj.InputError, "flow leak is negative on day 4"),
        ({"steady": 40}, sj.InputError, "A falls below zero by day 3"),
        ({"until": 6.5}, sj.NoResultError, "failed between days 6 and 7"),
    ],
)
def test_an_unsound_run_is_an_error(values, error, message):
    with pytest.raises(error, match=message):
        sj.simulate(FAULTY, values, days=10)


def test_an_output_that_is_not_finite_is_left_out():
    run = sj.simulate(FAULTY, days=10)
    assert list(run.table) == ["A", "B"]
    assert "ratio is left out" in run.notes[0]


def test_a_schedule_may_not_make_shares_impossible_even_between_days():
    with pytest.raises(sj.InputError, match=r"On day 30\.2, severe \+ critical is over 1"):
        sj.simulate("clinical", scale="severe=6.5@30.2..30.4")


def test_a_comparison_keeps_labels_as_text(tmp_path):
    runs = {"=1+1": "pullman-long", "_<b>$ten": sj.simulate("pullman-long", {"initial.E": 10})}
    comparison = sj.compare(runs)
    assert comparison.table["peak_day.I"].tolist() == [196, 155]
    legend = comparison.plot(ax=Figure().add_subplot()).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == list(runs)
    assert "<b>" not in comparison._repr_html_()
    assert "\n'=1+1," in (comparison.save(tmp_path) / "comparison.csv").read_text()
