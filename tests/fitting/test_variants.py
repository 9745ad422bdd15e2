"""Fits of competing strains, to outbreaks whose answers have a closed form, and to Denmark's."""

import numpy as np
import pandas as pd
import pytest

import seirjax as sj

pytestmark = pytest.mark.slow

DAYS = np.arange(60)
DATES = pd.date_range("2021-01-01", periods=len(DAYS))
# SIR strains with an R of 0.8 and 1.4, and a stay of 5 days.
OLD, NEW = 19_000 * np.exp(-0.04 * DAYS), 3.5 * np.exp(0.08 * DAYS)
TWO = sj.Model(
    "two",
    ["S", "I1", "I2", "R"],
    [
        sj.Flow("first", "S", "I1", "beta * S * I1 / N"),
        sj.Flow("second", "S", "I2", "advantage * beta * S * I2 / N"),
        sj.Flow("over1", "I1", "R", "0.2 * I1"),
        sj.Flow("over2", "I2", "R", "0.2 * I2"),
    ],
    [sj.Parameter("beta", 0.2), sj.Parameter("advantage", 1.3, "factor")],
    infected=["I1", "I2"],
    outputs={"cases": "cumulative(first) + cumulative(second)", "v": "I2 / (I1 + I2)"},
)


def two_strains():
    random = np.random.default_rng(0)
    table = {"date": DATES, "new_cases": random.poisson(0.16 * OLD + 0.28 * NEW), "tested_v": 1000}
    return pd.DataFrame(table | {"positive_v": random.binomial(1000, NEW / (OLD + NEW))})


def holds(fit, name, truth):
    return fit.derived["lower"][name] <= truth <= fit.derived["upper"][name]


@pytest.mark.study
@pytest.mark.parametrize("drift", [None, "beta"])
def test_a_rare_strain_has_its_own_r_seed_and_advantage(drift):
    columns = {name: name for name in ("positive_v", "tested_v")}
    fit = sj.fit(TWO, two_strains(), population=1e9, columns=columns, drift=drift, starts=8)
    whole = (0.8 * OLD + 1.4 * NEW) / (OLD + NEW)
    np.testing.assert_allclose(fit.fitted["Rt"], whole, rtol=0.05)
    np.testing.assert_allclose(fit.fitted[["Rt_I1", "Rt_I2"]].mean(), [0.8, 1.4], rtol=0.03)
    assert fit.parameters["estimate"]["initial.I2"] == pytest.approx(3.5, rel=0.4)
    assert holds(fit, "growth_advantage.I2", 0.12)
    assert holds(fit, "majority_day.I2", np.log(0.16 * OLD[0] / (0.28 * NEW[0])) / 0.12)
    assert fit.derived["estimate"]["growth_rate"] < 0
    assert "infections grew" not in repr(fit)
    assert fit.warnings == []


def test_a_bound_that_holds_a_seed_up_is_warned_of():
    columns = {name: name for name in ("positive_v", "tested_v")}
    bounds = {"initial.I2": (30, 1e5)}
    fit = sj.fit(TWO, two_strains(), population=1e9, columns=columns, bounds=bounds, starts=8)
    assert any("initial.I2 ended on a bound" in line for line in fit.warnings)


def test_the_catalogue_model_finds_its_variant_and_is_saved_whole(tmp_path):
    fit = sj.fit("variants", two_strains(), population=1e9, disease="none")
    assert holds(fit, "growth_advantage.v", 0.12)
    assert holds(fit, "majority_day.v", np.log(OLD[0] / NEW[0]) / 0.12)
    fit.save(tmp_path)
    again = sj.fit(tmp_path)
    assert again.loss == pytest.approx(fit.loss, abs=0.05)


@pytest.mark.study
def test_cases_by_lineage_with_one_that_comes_late():
    days, random = np.arange(140), np.random.default_rng(0)
    logs = {"B.1": -0.03 * days, "BA.1": 0.04 * days - 3.5, "BA.2": 0.16 * days - 17.9}
    dates = pd.date_range("2021-06-01", periods=len(days))
    parts = [
        pd.DataFrame({"date": dates, "lineage": n, "new_cases": random.poisson(2e3 * np.exp(x))})
        for n, x in logs.items()
    ]
    fit = sj.fit("variants", pd.concat(parts), population=1e10)
    found = fit.derived["estimate"]
    assert found["growth_advantage.BA_1"] == pytest.approx(0.07, rel=0.05)
    assert found["majority_day.BA_1"] == pytest.approx(50, abs=1)
    assert found["majority_day.BA_2"] == pytest.approx(120, abs=1)
    assert "arrival_BA_2" in fit.parameters.index


def test_data_with_no_share_are_refused():
    with pytest.raises(sj.InputError, match="share of the sequences"):
        sj.fit("variants", two_strains()[["date", "new_cases"]], population=1e9)


def test_alpha_in_denmark_has_its_published_advantage(shared):
    fit = sj.fit(
        "variants",
        shared / "data" / "studies" / "denmark_alpha.csv",
        region="Whole Denmark",
        columns={"positive_alpha": "yes", "tested_alpha": "total"},
        starts=8,
    )
    # Davies et al. (2021) give 0.080 a day, from 0.067 to 0.093.
    assert fit.derived["estimate"]["growth_advantage.alpha"] == pytest.approx(0.080, abs=0.004)
    assert "The R of other was not estimated" in repr(fit)


def test_growth_is_that_of_the_population_as_it_was():
    counts = np.random.default_rng(0).poisson(480 * np.exp(-0.04 * DAYS))
    table = pd.DataFrame({"date": DATES, "new_cases": counts})
    fix = {"gamma": 0.2, "initial.R": 6e7}
    fit = sj.fit("sir", table, population=1e8, fix=fix, generation=(5, 5), starts=8)
    assert holds(fit, "growth_rate", -0.04)
    assert holds(fit, "R0", 2)
    assert "infections fell by" in repr(fit)
    assert fit.warnings == []


def test_a_weekly_share_is_forecast_as_surely_as_its_samples_allow():
    table = two_strains().iloc[3:59]
    weekly = table.iloc[6::7].assign(new_cases=table["new_cases"].rolling(7).sum())
    columns = {name: name for name in ("positive_v", "tested_v")}
    fit = sj.fit(TWO, weekly, population=1e9, columns=columns, starts=8)
    lower, middle, upper = sj.forecast(fit, weeks=1).quantiles["v"][0, [1, 11, 21]]
    truth = 1 / (1 + OLD[0] / NEW[0] * np.exp(-0.12 * 64))
    assert middle == pytest.approx(truth, abs=0.04)
    assert truth - 0.1 < lower < truth - 0.027
    assert truth + 0.027 < upper < truth + 0.12
