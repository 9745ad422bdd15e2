"""What `waves` learnt from one disease is not assumed of another, and any series is forecast."""

import numpy as np
import pandas as pd
import pytest

import seirjax as sj

# Of the last seven days' cases, these shares are in so far.
COMPLETE = [0.95, 0.9, 0.8, 0.65, 0.45, 0.25, 0.08]


def medians(forecast, series="cases"):
    return forecast.quantiles[series][:, 11]


@pytest.fixture(scope="module")
def growing():
    """Ten weeks of growth by 6% a day, to a Saturday, and the four weeks that follow."""
    means = 8 * np.exp(0.06 * np.arange(98))
    counts = np.random.default_rng(0).poisson(means[:70] * np.r_[np.ones(63), COMPLETE])
    table = pd.DataFrame({"date": pd.date_range("2023-01-01", periods=70), "new_cases": counts})
    return sj.read_cases(table, population=1e7), means[70:].reshape(4, 7).sum(axis=1)


@pytest.mark.parametrize("disease", [None, "none"])
def test_steady_growth_goes_on(growing, disease):
    cases, later = growing
    found = sj.forecast(cases, report_delay="2.9,2.2", disease=disease)
    np.testing.assert_allclose(medians(found), later, rtol=0.25)


@pytest.mark.parametrize("disease", ["covid-19", "covid-19-omicron", "influenza", "ebola", None])
def test_only_covid_has_what_was_learnt_from_covid(growing, disease):
    written = sj.Scenario(sj.models.waves())
    model = sj.models.suited(written, growing[0], disease, None, {}).scenario.model
    is_covid = "covid" in str(disease)
    assert (model == written.model) == is_covid
    assert model.parameter("depletion").default == (10 if is_covid else 1)


def test_late_reports_are_not_forecast_as_a_fall(growing):
    found = sj.forecast(growing[0])
    assert any("report_delay=" in warning for warning in found.warnings)
    assert (np.diff(medians(found)) > 0).all()


def test_the_truncated_example(shared, command):
    path = shared / "data/surveillance/right_truncated.csv"
    words = ("forecast", "--data", path, "--population", 10_000_000, "--report-delay", "2.9,2.2")
    assert command(*words).code == 0
    found = pd.read_csv("out/forecast.csv").query("output_type_id == 0.5")["value"]
    np.testing.assert_allclose(found, [4815, 7537, 11784, 18386], rtol=0.1)


@pytest.mark.parametrize(("share", "warned"), [(0.25, True), (1, False)])
def test_a_last_week_that_falls_away_is_warned_of(winters, share, warned):
    table = winters.query("location == '06' and date <= '2025-11-29'").drop(columns="truth")
    table.loc[table.index[-1], "value"] = round(share * table["value"].iloc[-1])
    warnings = sj.forecast(sj.read_cases(table, population=5e6)).warnings
    assert any("The last week of new admissions" in each for each in warnings) == warned


def test_what_is_noted_of_most_regions_data_is_announced(winters, capsys):
    table = winters.query("location < '10' and date <= '2025-11-29'").drop(columns="value")
    rates = table.rename(columns={"truth": "value"})
    sj.forecast(None, rates, population=5e6, all_regions=True, progress=True)
    assert capsys.readouterr().err.count("has fractions") == 1


def test_totals_over_groups_and_over_time_add_up_the_paths():
    flows = [
        sj.Flow("infection", "S", "I", "beta * S * I / N"),
        sj.Flow("recovery", "I", "R", "0.2 * I"),
    ]
    outputs = {f"cases_{n}": f"{x} * cumulative(infection)" for n, x in (("a", 0.7), ("b", 0.3))}
    model = sj.Model(
        "split",
        compartments=["S", "I", "R"],
        flows=flows,
        parameters={"beta": 0.3},
        infected=["I"],
        outputs=outputs,
    )
    new = np.random.default_rng(0).poisson(np.outer([70, 30], np.exp(0.03 * np.arange(42))))
    dates = pd.date_range("2025-01-05", periods=42)
    table = pd.DataFrame({"date": dates, "n_a": new[0], "n_b": new[1]})
    ahead = sj.forecast(model, table, columns={"new_cases": "n_*"}, population=1e7, weeks=2)
    both = ahead.paths["cases_a"] + ahead.paths["cases_b"]
    for found, target, paths in (
        (ahead.table, "wk inc case", both),
        (ahead.cumulative, "wk cum case", new.sum() + both.cumsum(axis=1)),
    ):
        upper = found[(found["target"] == target) & (found["output_type_id"] == 0.9)]["value"]
        np.testing.assert_allclose(upper, np.quantile(paths, 0.9, axis=0), atol=0.5)
