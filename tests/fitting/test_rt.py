"""`rt`, on outbreaks from a stochastic renewal process and beside Cori's method."""

import re

import numpy as np
import pandas as pd
import pytest
import rt_accuracy as study

import seirjax as sj

COVID = (4.7, 2.9)


@pytest.mark.study
def test_it_is_closer_than_coris_window_and_its_intervals_cover():
    runs = [
        study.one_outbreak(change, COVID, seed) for change in study.CHANGES for seed in range(3)
    ]
    means = pd.DataFrame(runs).mean()
    assert means["rt"] < 0.75 * means["Cori"]
    assert means["coverage"] > 0.85


def steady(r, days=84, first=300):
    """Dates and expected counts that grow as a gamma interval with COVID's mean and sd implies."""
    mean, sd = COVID
    growth = (r ** ((sd / mean) ** 2) - 1) * mean / sd**2
    return (
        pd.date_range("2024-01-01", periods=days),
        first * np.exp(growth * np.arange(days)),
        growth,
    )


@pytest.mark.parametrize("rhythm", ["weekdays", "weekly"])
def test_steady_growth_gives_lotkas_r(rhythm):
    dates, means, growth = steady(1.3)
    week = np.array([1.6, 1.3, 1.2, 1.1, 1, 0.5, 0.3])[dates.day_of_week]
    counts = pd.Series(np.random.default_rng(0).poisson(means * week), dates)
    counts = counts if rhythm == "weekdays" else counts.resample("W").sum()
    fit = sj.rt(counts.rename("new_cases").rename_axis("date").reset_index(), disease="covid-19")
    np.testing.assert_allclose(fit.rt["Rt"], 1.3, rtol=0.03)
    np.testing.assert_allclose(fit.rt["growth_rate"], growth, rtol=0.12)
    assert (fit.rt["probability_above_1"] > 0.99).all()
    assert ("weekday.cases_sun" in fit.parameters.index) == (rhythm == "weekdays")


def test_the_command_takes_regions_and_its_result_can_be_forecast_from(command):
    random, parts = np.random.default_rng(0), []
    for region, r in (("North", 1.2), ("South", 0.85)):
        dates, means, _ = steady(r, first=2000)
        parts.append(
            pd.DataFrame({"date": dates, "region": region, "new_cases": random.poisson(means)})
        )
    pd.concat(parts).to_csv("cases.csv", index=False)
    assert "--disease influenza" in command("rt", "cases.csv", "--all-regions").err
    assert command("rt", "cases.csv", "--generation", "4.7,2.9", "--all-regions").code == 0
    last = pd.read_csv("out/rt.csv").groupby("region").last()
    np.testing.assert_allclose(last["Rt"], [1.2, 0.85], rtol=0.03)
    assert last["probability_above_1"].round().tolist() == [1, 0]
    assert list(pd.read_csv("out/South/rt.csv"))[:4] == ["date", "Rt", "Rt_lower", "Rt_upper"]
    week = sj.forecast("out/South", weeks=1).quantiles["cases"][0]
    assert week[1] < steady(0.85, 90, 2000)[1][83:].sum() < week[-2]


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("--disease sras", "Did you mean 'sars'"),
        ("--generation 5", "mean and sd"),
        ("--generation 5,0", "sd is 0"),
        ("--delay 40", "between 0 and 30 days"),
        ("--delay soon", "not a number"),
        ("--series deaths", "The choices are: cases"),
        ("--end 3", "5 reports or more"),
    ],
)
def test_bad_input_names_its_cause(command, words, reason):
    done = command("rt", "sars-hong-kong-2003", *words.split())
    assert (done.code, reason in done.err) == (2, True), done.err


def test_sars_in_hong_kong_agrees_with_the_literature():
    fit = sj.rt("sars-hong-kong-2003")
    # Riley et al. (2003) give 2.2 to 3.7, and Wallinga and Teunis (2004) 0.7 under control.
    assert 2.2 < np.exp(np.log(fit.rt["Rt"][:30]).mean()) < 3.7
    assert fit.rt["Rt"][50:].median() == pytest.approx(0.7, abs=0.15)
    assert fit.warnings == []
    assert 2.2 < float(re.search(r"averaged (\S+) before", repr(fit))[1]) < 3.7
    assert "generation interval of 8.4 days" in repr(fit)


def test_r_from_a_few_cases_comes_with_a_warning():
    table = pd.DataFrame({"date": steady(1)[0], "new_cases": [1, *[0] * 20] * 4})
    assert "few-cases" in [each.code for each in sj.rt(table, disease="covid-19").warnings]
