"""`project` against SciPy: scenarios, changes, outputs, and what it refuses."""

import datetime
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import seirjax as sj
from seirjax.problems.rollout import Draw, forward_problem, rollout
from seirjax.projection.changes import split_changes
from seirjax.projection.checks import owed_to_priors

STORED = Path(__file__).parents[1] / "stored"
MODEL = sj.Model(
    "ward",
    ["S", "I", "R"],
    sj.models.sir().flows,
    {"beta": 0.5, "gamma": 0.25},
    infected=["I"],
    outputs={"cases": "cumulative(infection)"},
    capacities={"beds": ("I", "500")},
).vary("beta", sj.Step(30, 0.4))
PLAN = sj.Scenario(MODEL, {"N": 1e4, "initial.I": 10}, 60, datetime.date(2021, 1, 1))


def solved(beta, gamma=0.25, days=60, people=1e4, first=10):
    def change(t, y):
        new = beta(t) * y[0] * y[1] / people
        return [-new, new - gamma * y[1]]

    start, times = [people - first, first], np.arange(days + 1)
    return solve_ivp(change, (0, days), start, t_eval=times, rtol=1e-9, max_step=0.25).y


def stepped(at=30, factor=0.4, beta=0.5):
    return lambda t: beta * (factor if t >= at else 1)


def row(result, scenario, output):
    return result.outcomes.set_index(["scenario", "output"]).loc[scenario, output]


def codes(result):
    return [each.code for each in result.warnings]


@pytest.mark.parametrize(
    ("change", "beta"),
    [
        ("beta.step.at-=7", stepped(at=23)),
        ("beta.step.at = 2021-01-11; beta.step.factor += 0.2", stepped(10, 0.6)),
        ("beta*=0.9", stepped(beta=0.45)),
        ("transmission*=0.9", stepped(beta=0.45)),
        ("R0=1.8", stepped(beta=0.45)),
        (
            "beta.step.factor=1, beta=0.5@2021-01-11..2021-01-21",
            lambda t: 0.25 + 0.25 * (not 10 <= t < 20),
        ),
        ({"beta.step.factor": 1}, stepped(factor=1)),
    ],
)
def test_each_kind_of_change(change, beta):
    found = row(sj.project(PLAN, {"x": change}, outputs="peak.I"), "x", "peak.I")
    wanted, base = solved(beta)[1].max(), solved(stepped())[1].max()
    np.testing.assert_allclose(found[["estimate", "ratio"]], [wanted, wanted / base], 2e-4)
    assert found["difference"] == pytest.approx(wanted - base, abs=0.2)


def test_each_kind_of_output():
    susceptible, infectious = solved(stepped(), days=50)
    wanted = {
        "peak_day.I": infectious.argmax(),
        "I@2021-01-11": infectious[10],
        "final_size": 1e4 - susceptible[-1],
        "peak.new_infection": -np.diff(susceptible).min(),
        "days_over.beds": (infectious > 500).sum(),
        "first_day_over.beds": (infectious > 500).argmax(),
        "final.Rt": 0.8 * susceptible[-1] / 1e4,
        "doubling_time": np.log(2) / (0.5 * 0.999 - 0.25),
        "peak_day.I - 10": infectious.argmax() - 10,
        "2 * peak.I + gamma": 2 * infectious.max() + 0.25,
        "peak.I > 500": 1,
        "P(peak.I <= 500)": 0,
    }
    result = sj.project(PLAN, outputs=list(wanted), until="2021-02-20")
    np.testing.assert_allclose(result.outcomes["estimate"], list(wanted.values()), 2e-3)


def test_varied_draws_are_paired_and_a_condition_is_a_probability():
    limit = solved(stepped(beta=0.45))[1].max()
    result = sj.project(
        PLAN,
        "earlier: beta.step.at-=7",
        outputs=["peak.I", f"peak.I > {limit}"],
        vary={"beta": "0.4:0.6"},
        draws=256,
    )
    assert row(result, "baseline", f"peak.I > {limit}")["estimate"] == pytest.approx(0.75, abs=0.01)
    beta = result.inputs["beta"][0]
    wanted = [solved(stepped(at, beta=beta))[1].max() for at in (30, 23)]
    np.testing.assert_allclose(
        [table["peak.I"][0] for table in result.draws.values()], wanted, 2e-4
    )


def test_a_policy_s_number_varies_in_the_scenarios_that_have_it():
    result = sj.project(
        PLAN,
        "shots: vaccinate(upfront=0.2)",
        outputs=["final_size", "final.vaccine_doses"],
        vary={"vaccine.efficacy": (0.5, 0.9)},
        draws=64,
    )
    assert result.draws["baseline"].nunique().tolist() == [1, 1]
    assert result.draws["shots"]["final_size"].corr(result.inputs["vaccine.efficacy"]) < -0.95


@pytest.mark.parametrize(
    ("keywords", "said"),
    [
        ({"compare": "a: bta=1"}, r"scenario a cannot run.*'beta'"),
        ({"compare": "a: gamma-=1"}, "gamma"),
        ({"compare": "a:"}, "no change"),
        ({"compare": "a: beta"}, "A change is"),
        ({"compare": "a: beta+=1@30"}, "multiplied"),
        ({"compare": ["a: beta=1", "a: beta=2"]}, "Two scenarios"),
        ({"compare": "baseline: beta=1"}, "Two scenarios"),
        ({"outputs": "reported.cases"}, "needs a fit"),
        ({"outputs": "days_over.icu"}, "beds"),
        ({"outputs": "1 < peak.I < 2"}, "two things"),
        ({"outputs": []}, "No output"),
        ({"vary": {"efficacy": (0, 1)}}, "efficacy"),
        ({"until": "2020-01-01"}, "after day 0"),
        ({"draws": 0}, "whole number"),
        ({"future": {"pul": 0}}, "pull"),
    ],
)
def test_refusals(keywords, said):
    with pytest.raises(sj.InputError, match=said):
        sj.project(PLAN, **keywords)


def test_a_change_that_alters_nothing_is_told():
    assert codes(sj.project(PLAN, "late: beta=0.5@90", outputs="peak.I")) == ["no-change"]


@given(st.lists(st.sampled_from(["a=1", "f(x=[1, 2], y=3; 4)", "b *= 0.5"])), st.sampled_from(",;"))
def test_changes_are_split_outside_brackets_alone(changes, separator):
    assert split_changes(f"{separator} ".join(changes)) == changes


def test_a_rollout_has_the_gradient_of_its_switch_and_conserves_people():
    with jax.enable_x64(True):
        problem = forward_problem(MODEL, PLAN.parameters, np.arange(61), sj.FixedSteps(2))

        def people(at):
            return rollout(problem, Draw({"beta.step.at": at})).end.people

        slope = jax.jit(jax.grad(lambda at: people(at)["S"]))(20.3)
        total = sum(jax.jit(people)(20.3).values())
    later, earlier = (solved(stepped(20.3 + step))[0, -1] for step in (0.05, -0.05))
    assert (slope, total) == pytest.approx(((later - earlier) / 0.1, 1e4), rel=2e-3)


def test_the_command_reads_scenarios_from_toml_and_escapes_their_names(command):
    Path("plans.toml").write_text('[scenarios]\n"=<b>half" = ["beta *= 0.5", "gamma = 0.2"]\n')
    done = command(
        "project", "outbreak", "--compare", "plans.toml", "--output", "peak.I", "--quiet"
    )
    assert done.code == 0
    table, page = pd.read_csv("out/outcomes.csv"), Path("out/report.html").read_text("utf-8")
    assert list(table)[:8] == [
        *("scenario", "output", "estimate", "lower", "upper"),
        *("difference", "difference_lower", "difference_upper"),
    ]
    assert table["scenario"][0] == "baseline"
    assert not table["scenario"][1].startswith("=")
    assert "&lt;b&gt;half" in page
    assert "<b>half" not in page
    assert {"bands.csv", "projection.png"} <= {path.name for path in Path("out").iterdir()}


@pytest.fixture(scope="module")
def tenth():
    """An outbreak of which a tenth is reported, with a step on a date and a day 0 to estimate."""
    new = -np.diff(solved(stepped(), days=60, people=1e6)[0])[12:]
    counts = np.random.default_rng(0).poisson(0.1 * new)
    table = pd.DataFrame({"date": pd.date_range("2021-01-14", periods=48), "new_cases": counts})
    scenario = sj.simulate(
        sj.Scenario(MODEL, start=datetime.date(2021, 1, 1)), {"beta.step.at": "2021-01-31"}
    ).scenario
    fit = sj.fit(
        scenario,
        sj.read_cases(table, population=1e6, start="2021-01-14"),
        likelihood="poisson",
        fix={"gamma": 0.25, "initial.I": 10, "reporting.cases": 0.1},
        free=["lead", "beta.step.factor"],
        starts=8,
    )
    return fit, counts


@pytest.mark.slow
def test_a_counterfactual_of_a_fit_covers_the_truth_on_the_reported_scale(tenth):
    fit, counts = tenth
    result = sj.project(fit, "earlier: beta.step.at-=7", outputs="reported.cases", draws=256)
    truth = [0.1 * -np.diff(solved(stepped(at), people=1e6)[0])[12:].sum() for at in (30, 23)]
    base, earlier = (row(result, name, "reported.cases") for name in ("baseline", "earlier"))
    assert base["estimate"] == pytest.approx(counts.sum(), rel=0.01)
    assert earlier["difference_lower"] < truth[1] - truth[0] < earlier["difference_upper"]
    assert earlier["difference_upper"] - earlier["difference_lower"] < 0.1 * truth[0]
    assert codes(result) == []


@pytest.mark.slow
def test_a_baseline_that_leaves_the_data_is_told_and_a_fit_s_report_is_spared(tenth, tmp_path):
    result = sj.project(tenth[0], parameters={"beta": 0.6}, draws=32)
    assert "baseline-misses" in codes(result)
    (tmp_path / "fit.json").write_text("{}")
    assert (result.save(tmp_path) / "projection.html").is_file()
    assert not (tmp_path / "report.html").exists()


@pytest.mark.slow
def test_a_drift_is_held_or_shifted_in_each_draw():
    fit = sj.load_fit(STORED / "2/drifting-fit")
    compare = ["held: beta.drift.hold=40", "sooner: beta.drift.shift=-7"]
    result = sj.project(fit, compare, outputs="final_size", draws=16, until=80)
    own, fixed = result.inputs.iloc[3], fit.parameters["estimate"]
    knots = own.filter(like="factor_")
    days, logs = [0, *(float(name.split("_")[1]) for name in knots.index)], np.log([1, *knots])

    def change(t, y, when):
        new = own["beta"] * np.exp(np.interp(when(t), days, logs)) * y[0] * y[2] / fixed["N"]
        return [-new, new - fixed["sigma"] * y[1], fixed["sigma"] * y[1] - fixed["gamma"] * y[2]]

    first = [fixed["N"] - own["initial.E"] - own["initial.I"], own["initial.E"], own["initial.I"]]
    for name, when in (("held", lambda t: min(t, 40)), ("sooner", lambda t: t + 7)):
        left = solve_ivp(change, (0, 80), first, args=(when,), rtol=1e-10, max_step=0.5).y[0, -1]
        assert result.draws[name]["final_size"][3] == pytest.approx(fixed["N"] - left, rel=5e-3)


@pytest.mark.slow
def test_stochastic_scenarios_share_their_luck_and_follow_the_reports():
    fit = sj.load_fit(STORED / "2/stochastic-fit")
    compare = ["cut: beta=0.5@8", "shots: vaccinate(doses=20, start=8)"]
    result = sj.project(fit, compare, outputs=["reported.cases@8", "reported.cases"], draws=128)
    base = result.draws["baseline"]
    for name in ("cut", "shots"):
        np.testing.assert_array_equal(result.draws[name].iloc[:, 0], base.iloc[:, 0])
        assert row(result, name, "reported.cases")["difference"] < 0
    seen = fit.cases.table["cases"]
    assert base["reported.cases"].mean() == pytest.approx(seen.iloc[-1] - seen.iloc[0], rel=0.05)
    # Runs that knew nothing of the reports would often die out.
    assert base["reported.cases"].min() > 150


@pytest.mark.slow
def test_regions_get_a_column_and_totals_by_draw(tmp_path):
    result = sj.project(STORED / "1/joint-fit", "less: beta*=0.9", draws=32)
    result.save(tmp_path)
    outcomes, totals = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("outcomes", "totals"))
    assert set(outcomes["region"]) == set(sj.load_joint_fit(STORED / "1/joint-fit").fits)
    added = outcomes.groupby("scenario")["estimate"].sum()
    np.testing.assert_allclose(totals.set_index("scenario")["estimate"], added, rtol=0.05)
    assert "regions: in the scenario less" in repr(result)


def test_the_regions_distribution_is_not_called_a_prior():
    fit = sj.load_fit(STORED / "3/joint-fit/small 2")
    estimates = fit.parameters["estimate"][list(fit.covariance)]
    inputs = pd.DataFrame([estimates] * 200)
    inputs["beta"] *= np.exp(np.random.default_rng(0).normal(size=200))
    with jax.enable_x64(True):
        found = list(owed_to_priors(fit, inputs, {"It": inputs["beta"].to_numpy()}))
    assert fit.settings.pool == ("beta",)
    assert found == []
