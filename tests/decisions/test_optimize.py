"""`optimize` beside closed forms: an SIR epidemic's peak follows from R0 alone."""

import json
from functools import partial
from pathlib import Path

import chance_constraint
import jax
import numpy as np
import pandas as pd
import pytest
from benchmarks import plans
from scipy.optimize import brentq

import seirjax as sj
from seirjax.decisions.surface import gradients

pytestmark = pytest.mark.slow

PEOPLE = 1e6
TOWN = sj.Scenario(
    sj.models.sir(), {"beta": 0.3, "gamma": 0.1, "N": PEOPLE, "initial.I": 10}, days=500
)
VARY = {"beta": (0.25, 0.35)}


def peak(r0):
    return PEOPLE * (1 - (1 + np.log(r0 * (1 - 1e-5))) / r0)


def cut_for(limit, r0=3.0):
    return 1 - brentq(lambda r: peak(r) - limit, 1.01, 20) / r0


def lightest(limit, **more):
    return sj.optimize(TOWN, "cut=0:0.5", minimize="cut", subject_to=limit, **more)


def test_the_lightest_cut_and_what_a_higher_limit_gains():
    best = lightest(["peak.I <= 150000", "cut <= 0.45"])
    assert best.levers["cut"] == pytest.approx(cut_for(150_000), rel=1e-3)
    _, limit, spare = best.aims.itertuples()
    assert limit.value <= 150_000
    assert (limit.binds, spare.binds, spare.gain) == (True, False, 0)
    assert limit.gain == pytest.approx(cut_for(149_999) - cut_for(150_000), rel=0.01)
    assert sj.simulate(best.scenario).summary["peak.I"] == pytest.approx(150_000, rel=1e-3)


def test_a_list_of_limits_gives_the_trade_off():
    best = lightest("peak.I <= 1000, 100000, 200000")
    assert best.tradeoff["feasible"].tolist() == [False, True, True]
    expected = [np.nan, cut_for(1e5), cut_for(2e5)]
    assert best.tradeoff["objective"].tolist() == pytest.approx(expected, rel=1e-3, nan_ok=True)
    assert [each.code for each in best.warnings] == ["infeasible"]


def test_a_chance_is_met_at_the_quantile_and_again_on_a_rerun():
    best = lightest("P(peak.I > 150000) <= 0.1", vary=VARY)
    # The plan keeps three quarters of a standard error inside the limit.
    share = 0.1 - 0.75 * np.sqrt(0.09 / 1000)
    assert best.levers["cut"] == pytest.approx(cut_for(150_000, 3.5 - share), abs=5e-4)
    assert best.aims["value"][1] == pytest.approx(share, abs=0.003)
    slope = (cut_for(150_000, 3.41) - cut_for(150_000, 3.40)) / 0.01
    assert best.aims["gain"][1] == pytest.approx(slope, rel=0.05)
    assert lightest("P(peak.I <= 150000) >= 90%", vary=VARY).levers == pytest.approx(best.levers)
    assert lightest("P(peak.I > 150000) <= 0.1", vary=VARY).levers == best.levers


def test_a_weekly_plan_s_chance_holds_in_scipy_s_draws():
    cuts = chance_constraint.plan(0, 20)
    assert 0.03 <= chance_constraint.true_chance(cuts, 4000) <= 0.06


@pytest.mark.parametrize(("tail", "worst"), [(None, 2.5), (0.1, 3.4)])
def test_the_mean_and_the_tail(tail, worst):
    best = sj.optimize(TOWN, "cut=0:0.5", minimize="peak.I / N + 2 * cut^2", vary=VARY, tail=tail)
    cuts = np.linspace(0, 0.5, 1001)[:, None]
    losses = (peak(np.linspace(worst, 3.5, 501) * (1 - cuts)) / PEOPLE + 2 * cuts**2).mean(axis=1)
    # The optimum is flat, and peaks of whole days ripple about the closed form.
    assert best.levers["cut"] == pytest.approx(cuts[losses.argmin(), 0], abs=3e-3)
    assert best.aims["value"][0] == pytest.approx(losses.min(), rel=1e-3)


def test_vaccination_goes_as_far_as_the_budget_allows():
    best = sj.optimize(
        TOWN,
        "share=0:0.6",
        minimize="peak.I",
        subject_to="2 * share <= 0.5",
        policy="vaccinate(upfront=share)",
    )
    assert best.levers["share"] == pytest.approx(0.25, rel=1e-5)
    expected = [peak(3), 0.75 * peak(2.25)]
    assert best.outcomes.query("output == 'peak.I'")["estimate"].tolist() == pytest.approx(
        expected, rel=1e-3
    )


def test_an_infeasible_problem_leaves_no_plan_behind(command):
    words = ["optimize", "sir", "--choose", "cut=0:0.3", "--minimize", "cut", "--subject-to"]
    assert command(*words, "peak.I <= 1e6").code == 0
    done = command(*words, "peak.I <= 100")
    assert done.code == 1
    assert "No feasible plan" in done.out
    assert "best plan" not in done.out + Path("out/report.html").read_text("utf-8")
    assert not list(Path("out").glob("plan.*"))
    assert pd.read_csv("out/nearest.csv")["value"].tolist() == [0.3]
    assert set(pd.read_csv("out/outcomes.csv")["scenario"]) == {"baseline", "nearest"}
    result = lightest("peak.I <= 100")
    assert (result.feasible, result.nearest) == (False, {"cut": 0.5})
    with pytest.raises(sj.NoResultError, match="not a solution"):
        _ = result.levers


@pytest.fixture(scope="module")
def early_fit():
    """A fit of an outbreak's first 40 days, in a model that has a `cut` which was 0 till then."""
    flows = [
        sj.Flow("infection", "S", "I", "beta * (1 - cut) * S * I / N"),
        sj.Flow("recovery", "I", "R", "gamma * I"),
    ]
    model = sj.Model(
        "town",
        ["S", "I", "R"],
        flows,
        {"beta": 0.3, "gamma": 0.1, "cut": 0.0, "N": PEOPLE},
        infected=["I"],
        initial={"I": 10},
        outputs={"cases": "cumulative(infection)"},
    )
    new = np.random.default_rng(0).poisson(3 * np.exp(0.2 * np.arange(30)))
    table = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=30), "new_cases": new})
    return sj.fit(model, table, population=PEOPLE, fix={"gamma": 0.1, "cut": 0}, starts=4)


def test_a_fit_s_past_stays_and_its_plan_file_gives_the_same_numbers(early_fit, command):
    early_fit.save("fit")
    aims = ["--minimize", "cut", "--subject-to", "P(peak.I > 150000) <= 0.05"]
    shown = ["--output", "cases@2024-01-29", "--draws", 200]
    assert command("optimize", "fit", "--choose", "cut=0:0.9", *aims, *shown).code == 0
    (cut,) = pd.read_csv("out/plan.csv")["value"]
    assert cut == pytest.approx(cut_for(150_000), abs=0.03)
    outcomes = pd.read_csv("out/outcomes.csv").query("scenario == 'plan'").set_index("output")
    assert outcomes.loc["cases@2024-01-29", "ratio"] == pytest.approx(1, abs=1e-6)
    Path("out").rename("moved")
    assert command("project", "moved/plan.toml", "--out", "again").code == 0
    again, numbers = pd.read_csv("again/outcomes.csv"), ["estimate", "lower", "upper"]
    assert again[numbers].to_numpy() == pytest.approx(outcomes[numbers].to_numpy(), rel=1e-9)
    highest = sj.simulate("moved/plan.toml").summary["peak.I"]
    assert highest == pytest.approx(outcomes.loc["peak.I", "estimate"], rel=0.02)
    file = Path("moved/plan.toml")
    file.write_text(file.read_text("utf-8").replace(json.dumps(cut)[:8], "0.5", 1), "utf-8")
    assert "was edited" in command("project", file).err


def test_the_past_is_a_lever_only_if_the_user_says_so(early_fit):
    ask = partial(sj.optimize, early_fit, minimize="peak.I", draws=20)
    for lever in ("initial.I=1:10", "R0=1:3"):
        with pytest.raises(sj.InputError, match="past is no lever"):
            ask(lever)
    timed = ask("begin=0:60", scale="beta=0.5@begin")
    assert timed.table["low"][0] == early_fit.scenario.days
    earlier = ask("cut=0:0.2", since=0, outputs="cases@2024-01-29")
    assert earlier.outcomes["ratio"].iloc[-1] < 0.5
    assert "past-changed" in [each.code for each in earlier.notes]


def test_gradients_match_differences_and_compile_for_a_gpu():
    with jax.enable_x64(True):
        surface = plans.surface(5, 4, True)
        levers = np.linspace(0.4, 0.9, 5)
        found = surface.smooth(levers[None], 4, 1e5)[0, :, 1]
        for week, step in enumerate(1e-5 * np.eye(5), 1):
            up, down = (surface.exact(levers + side * step)[1] for side in (1, -1))
            assert found[:, week] == pytest.approx((up - down) / 2e-5, rel=0.02, abs=20)
        surface = plans.surface(5, 4, False)
        function = jax.jit(partial(gradients, surface.problem, surface.form))
        program = jax.export.export(function, platforms=["cuda"])(*surface.example())
    assert "callback" not in program.mlir_module()


def test_a_stored_plan_still_runs():
    file = Path(__file__).parents[1] / "stored/3/plan/plan.toml"
    stored = pd.read_csv(file.with_name("outcomes.csv")).query("scenario == 'plan'")
    found = sj.project(file).outcomes
    assert found["estimate"].tolist() == pytest.approx(stored["estimate"].tolist(), rel=1e-3)
    assert sj.simulate(file).table["beta"][45] < 0.5
