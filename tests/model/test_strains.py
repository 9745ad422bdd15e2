"""Strains are found from a model's flows, and each has its own R. So has an immune population."""

import numpy as np
import pytest
from scipy import stats

import seirjax as sj
from seirjax.model.analysis.strains import strains
from seirjax.models import diseases

START = {"N": 1e9, "initial.I1": 3000.0, "initial.I2": 1000.0}


def two(first="b1 * S * I1 / N", second="b2 * S * I2 / N", more=(), **keywords):
    return sj.Model(
        "two",
        ["S", "I1", "I2", "R"],
        [
            sj.Flow("first", "S", "I1", first),
            sj.Flow("second", "S", "I2", second),
            sj.Flow("over1", "I1", "R", "0.2 * I1"),
            sj.Flow("over2", "I2", "R", "0.2 * I2"),
            *more,
        ],
        {"b1": 0.16, "b2": 0.28},
        infected=["I1", "I2"],
        **keywords,
    )


def names(model):
    return [strain.name for strain in strains(model)]


WAYS = {
    "plain": two(),
    "people": two("b1 * S * I1 / (S + I1 + I2 + R)", "b2 * I2 * (N - I1 - I2 - R) / N"),
    "definitions": two("S * force", definitions={"force": "b1 * total(I1) / N"}),
    "functions": two(lambda t, y, p: p.b1 * y.S * y.I1 / p.N),
}


@pytest.mark.parametrize("way", WAYS)
def test_the_whole_is_the_strains_by_their_shares(way):
    assert names(WAYS[way]) == ["I1", "I2"]
    days = np.arange(21)
    first, second = 3000 * np.exp(-0.04 * days), 1000 * np.exp(0.08 * days)
    expected = (0.8 * first + 1.4 * second) / (first + second)
    np.testing.assert_allclose(sj.effective_r(WAYS[way], START, 20), expected, rtol=1e-4)


def test_a_simulation_gives_each_strains_r_and_the_growth_of_all():
    run = sj.simulate(sj.Scenario(two(), START, days=5))
    assert run.summary["final.effective_r_I1"] == pytest.approx(0.8, rel=1e-4)
    assert run.summary["final.effective_r_I2"] == pytest.approx(1.4, rel=1e-4)
    assert run.summary["R0"] == pytest.approx(1.4)
    assert run.summary["growth_rate"] == pytest.approx(0.75 * -0.04 + 0.25 * 0.08)


def test_groups_that_infect_each_other_are_one_strain():
    assert names(two("b1 * S * I2 / N", "b2 * S * I1 / N")) == []
    assert names(two("b1 * S * (I1 + I2) / N", "b2 * S * (I1 + I2) / N")) == []
    assert names(sj.models.clinical()) == names(sj.models.waves()) == []


def test_a_rare_mutant_does_not_set_the_whole_but_a_source_of_spillover_does():
    mutating = two(more=[sj.Flow("mutation", "I1", "I2", "1e-9 * I1")])
    assert sj.effective_r(mutating, START, 1)[0] == pytest.approx(0.95, rel=1e-4)
    spilling = two("b1 * S * (I1 + I2) / N")
    assert sj.effective_r(spilling, START, 1)[0] == pytest.approx(1.4, rel=1e-4)


def test_strata_that_never_meet_are_strains():
    sizes, model = {"a": 1e9, "b": 1e9}, sj.models.seir().with_stages(E=2)
    apart = model.stratify(sizes, contacts=[[1, 0], [0, 3]])
    assert names(apart) == ["a", "b"]
    assert names(model.stratify(sizes, contacts=[[1, 0.1], [0.1, 3]])) == []
    assert names(apart.with_movement("travel", [[0, 0.1], [0.1, 0]])) == []
    values = {"beta": 0.1, "gamma": 0.2, "initial.I_a": 90.0, "initial.I_b": 10.0}
    assert sj.effective_r(apart, values, 1)[0] == pytest.approx(0.9 * 0.5 + 0.1 * 1.5, rel=1e-5)


def test_the_reported_growth_is_that_of_the_population_as_it_starts():
    values = {"beta": 0.4, "gamma": 0.2, "initial.R": 6e5}
    summary = sj.simulate(sj.Scenario(sj.models.sir(), values, days=5)).summary
    assert (summary["R0"], summary["growth_rate"]) == pytest.approx((2, -0.04))
    assert summary["doubling_time"] is None


def test_the_variants_model_starts_in_steady_growth():
    values = {"N": 1e12, "beta": 0.4, "advantage_alpha": 2.25, "seed_alpha": 1.0}
    share = sj.solve(sj.models.variants(["alpha"]), values, 30)["alpha"]
    # With both stays 2.5 days, R = (1 + 2.5 r)², so the odds grow by 0.2 a day.
    np.testing.assert_allclose(np.diff(np.log(share / (1 - share))), 0.2, rtol=1e-4)


def test_dengue_is_not_passed_on_before_it_has_incubated():
    mean, sd = diseases.of_disease("dengue")[:2]
    assert stats.gamma.cdf(8, (mean / sd) ** 2, scale=sd**2 / mean) < 0.01


def test_every_range_of_r0_says_what_it_is():
    assert all(each["r0"]["meaning"] for each in diseases.catalogue().values() if "r0" in each)
