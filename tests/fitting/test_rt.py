"""`rt`, on outbreaks from a stochastic renewal process and beside Cori's method."""

import re

import numpy as np
import pandas as pd
import pytest
import rt_accuracy as study
from scipy import stats

import seirjax as sj
from seirjax.fitting.defaults.rhythm import looks_smoothed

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
        ("--delay 5,2,4", "over half of its mean"),
        ("--generation 5,2,-1", "cannot be negative"),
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


def table_of(counts, start="2024-01-01"):
    return pd.DataFrame({"date": pd.date_range(start, periods=len(counts)), "new_cases": counts})


def log_sd(fit, row):
    return np.log(fit.rt["Rt_upper"] / fit.rt["Rt_lower"]).iloc[row] / (2 * 1.96)


@pytest.fixture(scope="module")
def growing():
    return table_of(np.random.default_rng(0).poisson(steady(1.6, 50)[1]))


@pytest.mark.parametrize("known", [{"disease": "covid-19"}, {"generation": "4.7,2.9,0.47"}])
def test_the_generations_uncertainty_is_carried_into_r_and_not_into_growth(growing, known):
    exact, fit = sj.rt(growing, generation=COVID), sj.rt(growing, **known)
    # By Euler and Lotka, at a fixed growth d log R / d log mean = shape (1 - R^(-1 / shape)).
    shape = (COVID[0] / COVID[1]) ** 2
    added = 0.1 * shape * (1 - 1.6 ** (-1 / shape))
    assert np.sqrt(log_sd(fit, 30) ** 2 - log_sd(exact, 30) ** 2) == pytest.approx(added, rel=0.1)
    assert fit.rt["Rt"].iloc[30] == pytest.approx(1.6, rel=0.01)
    growth = [each.rt.filter(like="growth_rate").iloc[30] for each in (fit, exact)]
    np.testing.assert_allclose(*growth, atol=0.002)
    assert tuple(fit.derived.loc["generation_mean"])[::3] == (pytest.approx(4.7, rel=2e-3), "prior")
    assert exact.derived["status"]["generation_mean"] == "fixed"
    assert fit.warnings == []


def test_a_saved_fits_draws_carry_the_generations_uncertainty(growing, tmp_path):
    sj.rt(growing, disease="covid-19").save(tmp_path)
    draws = sj.load_fit(tmp_path).sample(200)
    assert np.log(draws["generation_scale"]).std() == pytest.approx(0.1, rel=0.2)


@pytest.mark.study
def test_an_uncertain_delay_widens_r_where_it_changes():
    days = np.arange(70)
    table = table_of(np.random.default_rng(0).poisson(np.exp(9 + 1.5 * np.sin(days / 10))))
    exact, fit = (sj.rt(table, generation=COVID, delay=each) for each in ("6,3", "6,3,1.5"))
    assert fit.observed["cases"]["delay_stages"] == 4
    assert fit.parameters["estimate"]["delay.cases"] == pytest.approx(6, rel=2e-3)
    # R then moves along its own slope, by the standard error in days.
    middle = slice(10, 55)
    slopes = np.gradient(np.log(exact.rt["Rt"]))[middle]
    added = np.mean(log_sd(fit, middle) ** 2 - log_sd(exact, middle) ** 2)
    assert np.sqrt(added) == pytest.approx(1.5 * np.sqrt(np.mean(slopes**2)), rel=0.35)


def test_an_uncertain_report_delay_widens_the_last_r_alone():
    so_far = stats.gamma.cdf(np.arange(50)[::-1] + 0.5, 4, scale=1)
    table = table_of(np.random.default_rng(0).poisson(3000 * so_far))
    exact, fit = (sj.rt(table, generation=COVID, report_delay=x) for x in ("4,2", "4,2,0.8"))
    assert fit.rt["Rt"].iloc[-1] == pytest.approx(1, abs=0.05)
    assert log_sd(fit, -3) > 1.5 * log_sd(exact, -3)
    assert log_sd(fit, 15) == pytest.approx(log_sd(exact, 15), rel=0.25)


def test_the_band_has_no_scallops_between_knots():
    weeks = table_of(np.random.default_rng(0).poisson(np.full(84, 400)))
    fit = sj.fit("seir", weeks, population=1e9, drift="beta", disease="covid-19")
    width = np.log(fit.fitted["Rt_upper"] / fit.fitted["Rt_lower"])[21:63]
    assert width.min() > 0.97 * width.max()


@pytest.mark.parametrize("days", [14, 21])
def test_a_young_outbreaks_weekends_do_not_bend_its_last_r(days):
    dates, means, _ = steady(1.3, days, first=30)
    counts = np.round(means * np.where(dates.day_of_week >= 5, 0.5, 1))
    fit = sj.rt(table_of(counts), generation=COVID)
    assert fit.rt["Rt"].iloc[-1] == pytest.approx(1.3, rel=0.06)
    assert 0.45 < fit.parameters["estimate"]["weekday.cases_sun"] < 0.65


@pytest.mark.study
def test_weekday_factors_can_be_asked_for_and_refused(command):
    table_of(np.random.default_rng(0).poisson(np.full(60, 80))).to_csv("long.csv", index=False)
    table_of(np.random.default_rng(0).poisson(np.full(20, 80))).to_csv("young.csv", index=False)
    for words, estimated in (
        ("long.csv --free weekday.cases", 6),
        ("young.csv --fix weekday.cases=1", 0),
    ):
        assert command("rt", *words.split(), "--generation", "5,2").code == 0
        rows = pd.read_csv("out/parameters.csv", index_col=0).filter(like="weekday", axis=0)
        assert (rows["status"] != "fixed").sum() == estimated


@pytest.mark.parametrize("level", [20, 5000])
def test_running_means_are_told_from_counts(level):
    for seed in range(20):
        random = np.random.default_rng(seed)
        raw = pd.Series(random.negative_binomial(20, 20 / (20 + level), 200))
        assert looks_smoothed(raw.rolling(7).mean().dropna().round())
        assert not looks_smoothed(raw)


def test_a_running_mean_of_level_counts_gives_an_r_of_one():
    raw = pd.Series(np.random.default_rng(0).negative_binomial(20, 20 / 120, 126))
    fit = sj.rt(table_of(raw.rolling(7).mean().dropna().round().to_numpy()), generation=(5, 2))
    assert (fit.rt["Rt_lower"] < 1).all()
    assert (fit.rt["Rt_upper"] > 1).all()
    # The first week has reports on one side only.
    np.testing.assert_allclose(fit.rt["Rt"].iloc[7:], 1, atol=0.06)
    assert any("look smoothed" in line for line in fit.notes)
    assert "rose above" not in repr(fit)


@pytest.mark.parametrize("counts", [[1, *[0] * 20] * 3, [1, 0, 0, 1, 0, 0, 0, 1, *[0] * 22]])
def test_three_cases_determine_no_knot(counts):
    fit = sj.rt(table_of(counts), generation=(5, 2))
    assert set(fit.parameters["status"].filter(like="R.drift.factor")) - {"fixed"} == {"prior"}
