import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import seirjax as sj
from seirjax import Flow, Model, models
from seirjax.model.values import checked
from seirjax.solvers.stochastic import sample, whole_people


def runs_of(model, values, days, runs, seed=0):
    with jax.enable_x64(True):
        return sample(model, checked(model, values), days, runs, np.random.default_rng(seed))


def test_a_small_epidemic_has_the_distribution_of_the_master_equation():
    people, beta, gamma, days, runs = 8, 1.0, 0.4, 4, 6000
    states = [(s, i) for s in range(people) for i in range(people + 1 - s)]
    generator = np.zeros((len(states), len(states)))
    for row, (s, i) in enumerate(states):
        for target, rate in (((s - 1, i + 1), beta * s * i / people), ((s, i - 1), gamma * i)):
            if rate:
                generator[row, [states.index(target), row]] += rate, -rate
    chances = linalg.expm(days * generator)[states.index((people - 1, 1))]
    expected = runs * np.bincount([s for s, _ in states], chances)

    found = runs_of(models.sir(), {"N": people, "beta": beta, "gamma": gamma}, days, runs)
    observed = np.bincount(found["S"][-1].astype(int), minlength=people)
    assert stats.chisquare(observed, expected).pvalue > 0.001
    assert (found["S"] + found["I"] + found["R"] == people).all()


def test_leaps_have_the_mean_and_spread_of_competing_exits_and_land_on_a_jump():
    flows = [
        Flow("b", "A", "B", "k * A"),
        Flow("c", "A", "C", "2 * k * A"),
        Flow("d", None, "D", "900"),
    ]
    model = Model("m", ["A", "B", "C", "D"], flows, {"k": 0.2, "N": 1e5})
    found = runs_of(model.vary("k", sj.Step(1.1, 0)), {}, 2, 2000)
    to_b = (1 - np.exp(-0.6 * 1.1)) / 3
    for name, law in (("B", stats.binom(10**5, to_b)), ("D", stats.poisson(1800))):
        assert found[name][-1].mean() == pytest.approx(law.mean(), rel=2e-3)
        assert found[name][-1].std() == pytest.approx(law.std(), rel=0.06)


def test_strata_and_stages_keep_whole_people_and_follow_the_seed():
    model = models.sir().stratify({"a": 700, "b": 300}, contacts=[[2, 0], [0, 2]]).with_stages(I=2)
    values = {"initial.I": [20, 0]}
    found, again, other = (runs_of(model, values, 8, 20, seed) for seed in (1, 1, 2))
    assert (sum(found.values()) == [700, 300]).all()
    assert all(((count >= 0) & (count % 1 == 0)).all() for count in found.values())
    assert (found["S"][-1, :, 0] < 600).all()
    assert (found["S"][..., 1] == 300).all()
    assert (found["S"] == again["S"]).all()
    assert (found["S"] != other["S"]).any()


def test_a_steady_outflow_stops_at_empty_and_a_negative_one_is_refused():
    model = Model("m", ["A", "B"], [Flow("out", "A", "B", "doses - 1")], {"doses": 500, "N": 700})
    assert (runs_of(model, {}, 3, 10)["B"][-1] == 700).all()
    with pytest.raises(sj.InputError, match="flow out is negative"):
        runs_of(model, {"doses": 0}, 3, 10)


@given(st.lists(st.floats(0, 1000), min_size=1, max_size=16))
def test_rounding_keeps_the_total_and_moves_nobody_far(people):
    whole = whole_people(np.array(people))
    assert abs(whole.sum() - sum(people)) <= 0.5 + 1e-9
    assert (np.abs(whole - people) <= 1).all()
    assert (whole % 1 == 0).all()
