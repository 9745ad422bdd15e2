"""Policies against SciPy, closed forms and Bubar et al. (2021)."""

import json
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import seirjax as sj
from seirjax import Flow, Model, Scenario, models
from seirjax.errors import InputError
from seirjax.io.scenario_file import scenario_from_table, scenario_to_table, write_scenario
from seirjax.model.formulas.formula import Formula
from seirjax.model.formulas.trees import substituted, summands
from seirjax.model.scenarios.changes import starting_on, with_parameters
from seirjax.model.scenarios.policies import read_policy, with_policies, with_policy
from seirjax.model.strata import Strata, contact_notes
from seirjax.model.values import resolve
from seirjax.simulation.sources import as_scenario

BETA, GAMMA, N, SEED = 0.3, 0.1, 1e6, 100.0
SIR = Scenario(models.sir(), {"beta": BETA, "gamma": GAMMA, "initial.I": SEED}, days=200)
SIZES = {"young": 5e5, "50-69": 3e5, "70+": 2e5}
AGES = replace(SIR, model=models.sir().stratify(SIZES), start=pd.Timestamp("2021-01-01").date())
MEASURE = "measure(watch=I, on=20000, off=5000, factor=0.2)"
DAYS = np.arange(201.0)


def solved(scenario, *policies, method=None, **values):
    scenario = with_policies(scenario, policies)
    parameters = {**scenario.parameters, **values}
    return sj.solve(scenario.model, parameters, scenario.days, method=method)


def by_scipy(field, first):
    return solve_ivp(field, (0, 200), first, t_eval=DAYS, rtol=1e-9, atol=1e-6, max_step=0.25).y


def sir_times(factor):
    def field(t, y):
        new = BETA * factor(t) * y[0] * y[1] / N
        return [-new, new - GAMMA * y[1]]

    return by_scipy(field, [N - SEED, SEED])[1]


def with_events(on=20000.0, off=5000.0, factor=0.2, start=0.0):
    """I on each day, and the days under the measure."""
    t, y, active, days, curve = 0.0, [N - SEED, SEED], False, 0.0, np.zeros(201)
    while t < 200:

        def field(t, y, beta=BETA * (factor if active else 1)):
            return [-beta * y[0] * y[1] / N, (beta * y[0] / N - GAMMA) * y[1]]

        def event(t, y, active=active):
            return off - y[1] if active else min(y[1] - on, t - start)

        event.terminal, event.direction = True, 1
        part = solve_ivp(
            field, (t, 200), y, events=event, dense_output=True, rtol=1e-11, atol=1e-8, max_step=1
        )
        inside = (t <= DAYS) & (part.t[-1] >= DAYS)
        curve[inside] = part.sol(DAYS[inside])[1]
        days += active * (part.t[-1] - t)
        t, y, active = part.t[-1], part.y[:, -1], not active
    return curve, days


def test_a_campaign_matches_a_model_that_follows_every_kind_of_person():
    # Refusers, the willing, those who wait, failures and the protected are each kept apart. The
    # wait is a delay of the whole schedule, since nobody is protected during it.
    doses, efficacy, coverage, first, last = 8000, 0.8, 0.7, 24, 74

    def field(t, y):
        willing, others, infectious, undosed = y
        force, given = BETA * infectious / N, doses * (first <= t < last)
        dosed = given * willing / undosed
        return [
            -force * willing - dosed,
            -force * others + (1 - efficacy) * dosed,
            force * (willing + others) - GAMMA * infectious,
            -given,
        ]

    start = [coverage * (N - SEED), (1 - coverage) * (N - SEED), SEED, coverage * N]
    willing, others, infectious, _ = by_scipy(field, start)
    run = solved(SIR, "vaccinate(doses=8000, start=10, end=60, delay=14, efficacy=.8, coverage=.7)")
    np.testing.assert_allclose(run["I"], infectious, rtol=1e-5)
    np.testing.assert_allclose(run["S"], willing + others, rtol=1e-5)
    np.testing.assert_allclose(run["vaccine_doses"], doses * np.clip(DAYS - 10, 0, 50), atol=1e-3)
    np.testing.assert_allclose(sum(run[name] for name in "SIRV"), N, rtol=1e-9)


@pytest.mark.study
def test_screened_doses_go_only_to_the_susceptible():
    immune = with_parameters(SIR, {"initial.R": 6e5, "initial.I": 0})
    policy = "vaccinate(doses=10000, coverage=0.5, efficacy=0.9, screened={})"
    blind, screened = (solved(immune, policy.format(flag)) for flag in (False, True))
    assert blind["V"][10] == pytest.approx(1e5 * 0.4 * 0.9)
    assert screened["V"][10] == pytest.approx(1e5 * 0.9)
    assert (blind["vaccine_doses"][-1], screened["vaccine_doses"][-1]) == pytest.approx((5e5, 2e5))
    assert (blind["V"][-1], screened["V"][-1]) == pytest.approx((1.8e5, 1.8e5))


def test_doses_follow_the_order_up_to_each_groups_coverage_and_stop_with_the_supply():
    run = solved(
        AGES,
        "vaccinate(doses=10000, start=2021-01-11, order=70+ > 50-69, coverage=0.8, supply=5e5)",
        **{"initial.I": 0.0},
    )
    np.testing.assert_allclose(run.series["V"][20], [0, 0, 1e5], atol=1e-2)
    np.testing.assert_allclose(run.series["V"][40], [0, 1.4e5, 1.6e5], atol=1e-2)
    np.testing.assert_allclose(run.series["V"][-1], [1e5, 2.4e5, 1.6e5], rtol=1e-6)


@pytest.mark.study
@pytest.mark.parametrize(
    ("doses", "values", "expected"),
    [
        ("doses=100", {}, [10000, 6000, 4000]),
        ("doses={70+: 10, young: 5}", {}, [1000, 0, 2000]),
        ("doses_70+=10", {}, [0, 0, 2000]),
        ("doses={70+: [10, 0, 30], young: 1}, start=2.5", {}, [21, 0, 280]),
        ("weeks=4, by_group=true", {"vaccine.doses_50-69_2": 10.0}, [0, 70, 0]),
        ("doses=jabs", {"jabs": [[1.0, 2, 3]], "jabs_70+": 5.0}, [200, 400, 1000]),
        ("already={70+: 0.5}", {}, [0, 0, 1e5]),
        ("upfront=0.3, order=70+", {}, [62500, 37500, 2e5]),
    ],
)
def test_each_way_to_give_doses(doses, values, expected):
    values |= {"initial.I": 0.0}
    run = solved(AGES, f"vaccinate({doses})", method=sj.FixedSteps(2), **values)
    np.testing.assert_allclose(run.series["V"][-1], expected, rtol=1e-7, atol=1e-6)


@pytest.mark.study
def test_the_protected_die_move_and_are_counted_as_before():
    model = Model(
        "own",
        ["S", "I", "R"],
        [
            Flow("infection", "S", "I", "beta * S * I / (S + I + R)"),
            Flow("recovery", "I", "R", "0.1 * I"),
            Flow("death", "S", None, "mu * S * (S + I + R) / N"),
            Flow("emigration", "S", None, lambda t, y, p: 0.001 * y.S),
        ],
        {"beta": 0.0, "mu": 0.002},
        infected=["I"],
        outputs={"gone": "N - S", "share": "1 - S / N", "died": "cumulative(death)"},
    ).stratify(SIZES)
    scenario = Scenario(model.with_movement("ageing", [0.01, 0.01]).with_stages(S=1), days=50)
    plain, vaccinated = solved(scenario), solved(scenario, "vaccinate(doses=9000, order=70+)")
    assert vaccinated["V"][-1] > 3e5
    for name in model.outputs:
        np.testing.assert_allclose(vaccinated[name], plain[name], rtol=1e-6)
    np.testing.assert_allclose(vaccinated["S_70+"] + vaccinated["V_70+"], plain["S_70+"], rtol=1e-6)


def test_a_campaign_leaves_r0_alone_where_there_are_births():
    scenario = Scenario(models.seir(), {"turnover": 1e-4})
    vaccinated = with_policy(scenario, "vaccinate(doses=5000, already=0.2)")
    expected = 0.4 * 0.2 / (0.2001 * 0.1501)
    assert sj.r0(vaccinated.model, vaccinated.parameters) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("supply", "order", "averted"),
    [
        (0.1, "60-69 70-79 80+", 41.4),
        (0.1, "20-29 30-39 40-49", 11.9),
        (0.3, "60-69 70-79 80+", 71.6),
        (0.3, "20-29 30-39 40-49", 98.5),
    ],
)
def test_bubars_deaths_averted(shared, supply, order, averted):
    ages = pd.read_csv(shared / "data/studies/us_ages.csv", index_col=0)
    contacts = pd.read_csv(shared / "data/studies/us_contacts.csv", index_col=0).to_numpy()
    radius = abs(np.linalg.eigvals(5 * ages[["susceptibility"]].to_numpy() * contacts)).max()
    # Contacts are with the living of each group, so the matrix is written into the formula.
    model = Model(
        "bubar",
        ["S", "E", "I", "R", "D"],
        [
            Flow("infection", "S", "E", "beta * u * S * dot(C, I / (N - D))"),
            Flow("onset", "E", "I", "E / 3"),
            Flow("recovery", "I", "R", "(1 - ifr) * I / 5"),
            Flow("death", "I", "D", "ifr * I / 5"),
        ],
        [
            sj.Parameter("beta", 2 / radius),
            sj.Parameter("u", list(ages["susceptibility"]), labels=ages.index),
            sj.Parameter("ifr", list(ages["fatality"]), labels=ages.index),
            sj.Parameter("C", contacts),
            sj.Parameter("N", ages["people"].sum(), "people"),
        ],
        strata=Strata.of(ages["people"]),
    )
    scenario = Scenario(model, {"initial.I": [2] * 9}, days=365)
    policy = f"vaccinate(upfront={supply}, order={order}, efficacy=0.9, coverage=0.7, among=S)"
    deaths, none = (solved(scenario, policy, **x)["D"][-1] for x in ({}, {"vaccine.upfront": 0.0}))
    assert none == pytest.approx(2_605_538, rel=1e-5)
    assert 100 * (1 - deaths / none) == pytest.approx(averted, abs=0.05)


@pytest.mark.parametrize("start", [0.0, 33.4])
@pytest.mark.parametrize("method", [None, sj.FixedSteps(2)])
def test_a_measure_switches_when_scipys_events_do(method, start):
    curve, days = with_events(start=start)
    run = solved(SIR, MEASURE, method=method, **{"measure.start": start})
    assert np.abs(np.diff(run["measure_active"])).sum() >= 3
    np.testing.assert_allclose(run["I"], curve, rtol=1e-3)
    assert run["measure_days"][-1] == pytest.approx(days, abs=0.01)


@pytest.mark.study
def test_a_measures_gradients_are_those_of_scipys_events():
    scenario = with_policy(SIR, MEASURE)
    at = {"on": 20000.0, "off": 5000.0, "factor": 0.2}

    def outcomes(own):
        values = {**scenario.parameters, **{f"measure.{key}": x for key, x in own.items()}}
        run = sj.solve(scenario.model, values, 200, method=sj.FixedSteps(2))
        return run["I"].sum(), run["measure_days"][-1]

    with jax.enable_x64(True):
        found = jax.jacrev(outcomes)(at)
    for key, value in at.items():
        high, low = (with_events(**{key: value * by}) for by in (1.0001, 0.9999))
        slopes = np.array([high[0].sum() - low[0].sum(), high[1] - low[1]]) / (2e-4 * value)
        np.testing.assert_allclose([each[key] for each in found], slopes, rtol=0.02)


def test_two_measures_that_switch_together_act_as_their_product():
    halves = [MEASURE.replace("0.2", factor) for factor in ("0.5", "0.4")]
    curve, days = with_events()
    run = solved(SIR, *halves, method=sj.FixedSteps(2))
    np.testing.assert_allclose(run["I"], curve, rtol=1e-3)
    assert run["measure2_days"][-1] == pytest.approx(days, abs=0.01)


def test_a_measure_is_refused_with_outputs_far_apart():
    scenario = with_policy(SIR, MEASURE)
    with pytest.raises(InputError, match="a day apart"):
        sj.solve(scenario.model, scenario.parameters, np.array([0, 50, 100]))


def test_schedules_match_scipy():
    weekends = solved(SIR, "repeat(during=5..7, period=7, factor=0.5)")
    np.testing.assert_allclose(weekends["I"], sir_times(lambda t: 1 - (t % 7 >= 5) / 2), rtol=1e-4)
    factors = [0.5, 0.2, 1.5]
    weekly = solved(SIR, {"kind": "weekly", "factor": factors, "start": 20})
    expected = sir_times(lambda t: factors[int(t - 20) // 7] if 20 <= t < 41 else 1)
    np.testing.assert_allclose(weekly["I"], expected, rtol=1e-4)


def test_holidays_come_on_their_dates_every_year():
    policy = "repeat(during=07-01..09-01 12-20..01-05, factor=0.5)"
    run = sj.simulate(SIR, start="2021-03-01", days=4000, policy=policy)
    beta, day = run.curves(["beta"])["beta"], run.times.strftime("%m-%d")
    inside = ((day > "07-01") & (day < "08-31")) | (day > "12-20") | (day < "01-04")
    outside = ((day > "01-05") & (day < "06-30")) | ((day > "09-01") & (day < "12-19"))
    np.testing.assert_allclose(beta[inside], BETA / 2)
    np.testing.assert_allclose(beta[outside], BETA)


@pytest.mark.study
@pytest.mark.parametrize(
    ("policy", "lever", "value"),
    [
        ("vaccinate(doses=0, start=10)", "vaccine.doses", 0.0),
        ("vaccinate(doses=9000, start=10)", "vaccine.start", 10.0),
        ("vaccinate(doses=9000, delay=7)", "vaccine.delay", 7.3),
        ("vaccinate(doses=9000)", "vaccine.supply", 2e5),
        ("weekly(factor=[0.5, 0.8], start=30)", "weekly.start", 30.0),
        ("weekly(weeks=52)", "weekly.factor_6", 1.0),
        ("repeat(during=10..20, period=30, factor=0.5)", "repeat.end_1", 20.0),
    ],
)
def test_gradients_at_whole_days_and_at_off(policy, lever, value):
    scenario = with_policy(SIR, policy)

    def ever(x):
        values = {**scenario.parameters, lever: x}
        return sj.solve(scenario.model, values, 80, method=sj.FixedSteps(2))["cases"][-1]

    with jax.enable_x64(True):
        both, step = jax.jit(jax.value_and_grad(ever)), 1e-5 * max(value, 1)
        (here, slope), (there, _) = both(value), both(value + step)
        assert slope != 0
        assert float(slope) == pytest.approx(float(there - here) / step, rel=0.01)


ALL = [
    "vaccinate(doses=3000, start=2021-01-11, order=70+ > 50-69, efficacy=0.9, delay=7, upfront=.1)",
    "measure(watch=I_young, on=8000, off=3000, factor=0.3, name=lockdown)",
    "repeat(during=02-01..02-15, factor=0.8)",
    "weekly(factor=[0.9, 0.8], start=2021-03-01)",
]


def test_policies_that_are_off_change_nothing():
    scenario = as_scenario("clinical", days=120)
    off = [
        "vaccinate(doses=0)",
        "measure(watch=hospitalized, on=5, off=1, factor=1)",
        "repeat(during=3..9, factor=1)",
        "weekly(weeks=26)",
    ]
    plain, changed = (solved(scenario, *each, method=sj.FixedSteps(8)) for each in ([], off))
    assert changed["measure_days"][-1] > 10
    for name in plain.series:
        np.testing.assert_allclose(changed[name], plain[name], rtol=1e-5)


@pytest.mark.study
@pytest.mark.parametrize("name", ["seirs", "seirv", "seiqrdp", "waves", "variants"])
def test_a_campaign_conserves_people_and_keeps_r0_in_built_in_models(name):
    plain = as_scenario(name, days=60)
    policy = f"vaccinate(doses={resolve(plain.model, plain.parameters)['N'] / 100}, efficacy=0.8)"
    scenario = with_policy(plain, policy)
    run = solved(scenario, method=sj.FixedSteps(4))
    people = sum(run[each] for each in scenario.model.compartments)
    np.testing.assert_allclose(people, people[0], rtol=1e-9)
    assert run["vaccine_doses"][-1] == pytest.approx(0.6 * people[0], rel=1e-4)
    protected = sum(run[each][-1] for each in scenario.model.campaigns[0].protects.values())
    assert 0 < protected <= 0.48 * people[0] * (1 + 1e-4)
    before, after = (sj.r0(each.model, each.parameters) for each in (plain, scenario))
    assert after == pytest.approx(before)


def test_a_given_r0_is_that_before_the_policies():
    scenario = as_scenario(SIR, {"R0": 2}, policy="weekly(factor=[0.5])")
    assert scenario.parameters["beta"] == pytest.approx(2 * GAMMA)


def test_another_time_unit_gives_the_same_run():
    dated = replace(SIR, start=AGES.start)
    rates = {**SIR.parameters, "beta": 7 * BETA, "gamma": 7 * GAMMA}
    weeks = replace(dated, model=replace(SIR.model, time_unit="week"), parameters=rates)
    policies = ["vaccinate(doses=3000, start=2021-01-11, delay=7)", MEASURE, *ALL[2:]]
    daily, weekly = (solved(each, *policies, method=sj.FixedSteps(2)) for each in (dated, weeks))
    for name in daily.series:
        np.testing.assert_allclose(weekly[name], daily[name], rtol=1e-6, atol=1e-6)


def test_a_scenario_with_policies_is_saved_whole_and_keeps_its_dates():
    scenario = with_policies(AGES, ALL)
    table = json.loads(json.dumps(scenario_to_table(scenario)))
    assert (table["format_version"], scenario_to_table(AGES)["format_version"]) == (2, 1)
    again = scenario_from_table(table)
    assert (again.model, set(again.dated)) == (scenario.model, set(scenario.dated))
    values = resolve(again.model, starting_on(again, "2020-12-22").parameters)
    assert (values["vaccine.start"], values["weekly.start"]) == (20, 69)
    assert values["repeat.start"] == [41]


def test_a_written_file_and_a_stored_one_give_the_same_run(tmp_path):
    scenario = replace(with_policies(AGES, ALL), name='a "plan"\\\n\x7f', days=90)
    write_scenario(scenario, tmp_path / "plan.toml")
    written = as_scenario(tmp_path / "plan.toml")
    assert scenario_to_table(written) == scenario_to_table(scenario)
    stored = as_scenario(Path(__file__).parents[1] / "stored/3/policies.toml")
    assert (stored.model, stored.parameters) == (written.model, written.parameters)


@pytest.mark.parametrize(
    ("contacts", "words"),
    [([[9, 4], [1, 3]], "16-fold"), ([[9, 9], [9, 3]], "Check it"), ([[9, 1], [4, 3]], None)],
)
def test_a_contact_matrix_that_is_not_reciprocal_gets_a_note(contacts, words):
    notes = contact_notes(
        Strata.of({"young": 8e5, "old": 2e5 if words != "Check it" else 1e5}, contacts)
    )
    assert [words in note for note in notes] == [True] * bool(words)
    assert any("transposed" in note for note in notes) == (words == "16-fold")


def test_a_file_states_policies(tmp_path):
    (file := tmp_path / "plan.toml").write_text(
        'model = "sir"\nstart = 2021-01-01\n[parameters]\nvaccine.efficacy = 0.5\n'
        '[[policies]]\nkind = "vaccinate"\ndoses = 1000\nstart = 2021-01-11\n'
    )
    run = sj.simulate(file, {"initial.I": 0}, days=20)
    assert (run.summary["final.vaccine_doses"], run.summary["final.V"]) == pytest.approx((1e4, 5e3))


@pytest.mark.slow
def test_batches_agree_with_single_runs():
    scenario = with_policies(AGES, ALL)
    rows = pd.DataFrame({"lockdown.on": [8000.0, 15000], "vaccine.doses": [3000.0, 1000]})
    outputs = ["peak.I", "final.lockdown_days", "final.vaccine_doses"]
    batch = sj.simulate_batch(scenario, rows, outputs=[*outputs, "final.vaccine_doses_70+"]).table
    for place, row in rows.iterrows():
        summary = sj.simulate(scenario, dict(row)).summary
        np.testing.assert_allclose(
            batch.loc[place, outputs].astype(float), [summary[x] for x in outputs], rtol=1e-3
        )
    assert batch["final.vaccine_doses_70+"][0] == pytest.approx(2e5)


@pytest.mark.slow
def test_stochastic_runs_follow_the_policies_in_whole_people():
    scenario = replace(with_parameters(SIR, {"initial.I": 2000}), days=100)
    policy = [MEASURE, "vaccinate(doses=2000, upfront=0.0123457, efficacy=0.9, delay=7)"]
    runs = sj.simulate_stochastic(scenario, policy=policy, runs=32)
    for name in ("final.measure_days", "final.V", "final.vaccine_doses", "peak.I"):
        assert runs.table[name].mean() == pytest.approx(runs.simulation.summary[name], rel=0.05)
    assert runs.table["final.V"].dtype.kind == "i"
    assert (sum(runs.table[f"final.{name}"] for name in "SIRV") == N).all()


def by_stratum(**changes):
    doses = pd.DataFrame(
        {f"jabs_{label}": 10.0 * (place + 1) for place, label in enumerate(SIZES)},
        index=pd.date_range("2021-01-01", periods=201, name="date"),
    )
    scenario = as_scenario(AGES, {"jabs": doses, "initial.I": 0}, policy="vaccinate(doses=jabs)")
    return as_scenario(scenario, **changes)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"parameters": {"jabs_70+": "5"}}, [2000, 4000, 1000]),
        ({"scale": "jabs_70+=0.5@100"}, [2000, 4000, 4500]),
        # A covariate runs straight from one day's value to the next.
        ({"parameters": {"jabs_70+": {"2021-03-01": 0}}}, [2000, 4000, 30 * 58.5]),
        ({"parameters": {"jabs": {"2021-03-01": 0}}}, [585, 1170, 1755]),
    ],
)
def test_one_stratums_covariate_is_a_lever(changes, expected):
    run = solved(by_stratum(**changes), method=sj.FixedSteps(2))
    np.testing.assert_allclose(run.series["V"][-1], expected, rtol=1e-7)


@pytest.mark.slow
def test_a_batch_varies_one_stratums_covariate():
    batch = sj.simulate_batch(by_stratum(), grid={"jabs_70+": [0, 5]}, outputs=["final.V"])
    np.testing.assert_allclose(batch.table["final.V"], [6000, 7000], rtol=1e-6)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ("vaccinate doses=5", "is written like"),
        ("vacinate(doses=5)", "vaccinate"),
        ("vaccinate(doses=20,000)", "without commas"),
        ("vaccinate(doses=5, efficiacy=1)", "efficacy"),
        ("vaccinate(doses=5, efficacy=90)", "between 0 and 1"),
        ("vaccinate(doses=-5)", "cannot be negative"),
        ("vaccinate(efficacy=1)", "needs doses"),
        ("vaccinate(doses=5, order=80+)", "stratum"),
        ("vaccinate(doses={young: 5}, order=70+)", "no order"),
        ("vaccinate(doses=[1, 2], weeks=3)", "one for each week"),
        ("vaccinate(doses=5, start=9, end=3)", "comes before"),
        ("vaccinate(doses=5, name=beta)", "does not use"),
        ("measure(watch=H, on=5, off=1, factor=0)", "Unknown name"),
        ("measure(watch=I, on=1, off=5, factor=0)", "is below"),
        ("measure(watch=I, on=1)", "off= and factor="),
        ("repeat(during=5, factor=1)", "spans"),
        ("repeat(during=0..0.5, period=1, factor=1)", "2 days"),
        ("weekly(weeks=2.5)", "whole number"),
        ("weekly(weeks=2, scales=betta)", "beta"),
    ],
)
def test_bad_policies_are_refused_by_cause(policy, message):
    with pytest.raises(InputError, match=message):
        with_policy(AGES, policy)


def test_damaged_policies_give_a_scenario_or_an_input_error():
    random, refused = np.random.default_rng(0), 0
    texts = [*ALL, "vaccinate(doses={70+: [1, 2], young: 3}, coverage={young: 0.5}, among=S)"]
    for _ in range(600):
        text = list(random.choice(texts))
        for place in random.integers(len(text), size=random.integers(1, 3)):
            text[place] = random.choice([*"()[]{},=:>.- 0x", ""])
        try:
            assert with_policy(AGES, "".join(text)).model != AGES.model
        except InputError:
            refused += 1
    assert 0 < refused < 600


def test_text_and_mappings_agree():
    read = read_policy("measure(watch=max(I, 5), scales=[beta, gamma], x={70+: 1})")
    assert read == {
        "kind": "measure",
        "watch": "max(I, 5)",
        "scales": ["beta", "gamma"],
        "x": {"70+": "1"},
    }


def test_formulas_are_edited_as_trees():
    edited = substituted(Formula("2*S^2 / Sv - total(S) + 1e-3*lambda"), {"S": "S + V"})
    assert edited.text == "2 * (S + V) ** 2 / Sv - total(S) + 0.001 * lambda"
    assert summands("(I+R) + cumulative( death )") == ["I", "R", "cumulative(death)"]
    assert summands("exp(I + R)") == ["exp(I + R)"]
    assert summands("N - S + I") == ["N - S + I"]
