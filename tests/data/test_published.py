"""Real files, against answers that were worked out without seirjax."""

import io
import shlex

import numpy as np
import pandas as pd
import pytest

from seirjax import read_cases, read_regions


def test_every_expected_row(shared, command):
    folder = shared / "data" / "formats"
    for row in pd.read_csv(folder / "expected.csv", dtype=str, na_filter=False).itertuples():
        outcome = command("data", folder / row.file, *shlex.split(row.options))
        assert outcome.code == 0, outcome.err
        table = pd.read_csv(io.StringIO(outcome.out), dtype=str, index_col="date").fillna("")
        found = table.loc[row.date]
        assert (found["cases"], found.get("deaths", "")) == (row.cases, row.deaths), row.file


def test_a_file_of_rates_holds_no_counts(shared, command):
    outcome = command("data", shared / "data/formats/france_indicateurs_broken-header.csv")
    assert outcome.code == 2
    assert "holds no counts" in outcome.err


def test_jhu_countries_are_as_published(shared):
    folder = shared / "data" / "jhu"
    regions = read_regions(folder)
    for series, word in (("cases", "confirmed"), ("deaths", "deaths"), ("recovered", "recovered")):
        published = pd.read_csv(folder / f"time_series_covid19_{word}_global.csv")
        sums = published.iloc[:, 4:].groupby(published["Country/Region"]).sum()
        for row in pd.read_csv(shared / "reference" / "best-fits.csv").itertuples():
            expected = sums.loc[row.country].to_numpy()
            expected = np.trim_zeros(expected, "b") if expected.any() else expected
            np.testing.assert_array_equal(regions[row.country].table[series].dropna(), expected)
            assert regions[row.country].population == row.population


@pytest.mark.parametrize(
    ("name", "role", "header"),
    [
        ("boarding_school_1978", "active", "in_bed"),
        ("bombay_plague_1905_06", "new_deaths", "mort"),
        ("ebola_2014_west_africa_althaus", "cases", "SierraLeone_Cases"),
        ("hagelloch_measles_1861_daily", "new_cases", "rash"),
    ],
)
def test_classic_outbreaks(shared, name, role, header):
    path = shared / "data" / "classic" / f"{name}.csv"
    expected = pd.read_csv(path)[header].dropna()
    found = read_cases(path, columns={role: header}).table[role.removeprefix("new_")].dropna()
    np.testing.assert_array_equal(found, expected.cumsum() if "new_" in role else expected)


def test_a_forecast_hubs_files(shared):
    stem = shared / "data" / "hub" / "as_of" / "2021-03-15-JHU-incident"
    paths = {series: f"{stem}-{series}.csv.gz" for series in ("cases", "deaths")}
    regions = read_regions([f"new_{series}={path}" for series, path in paths.items()])
    for series, path in paths.items():
        expected = pd.read_csv(path).groupby("location_name")["value"].sum().to_dict()
        found = {name: cases.table[series].dropna().iloc[-1] for name, cases in regions.items()}
        assert found == expected
