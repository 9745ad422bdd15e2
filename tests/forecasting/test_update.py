"""An update gives what a fresh run would, and says what has changed."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import seirjax as sj
from seirjax.cli.main import main
from seirjax.data.revisions import revisions

STORED = Path(__file__).parents[1] / "stored"
DATES = pd.date_range("2025-01-05", periods=70)


def counts(days, seed=0):
    means = 40 * np.exp(0.02 * np.arange(70))
    return np.random.default_rng(seed).poisson(means)[:days]


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Two exports under odd headers. The later has a week more, and 30 more on 2025-03-07."""
    monkeypatch.chdir(tmp_path)
    for name, days in (("old", 63), ("new", 70)):
        parts = []
        for seed, region in enumerate(("North", "South")):
            own = counts(days, seed) + 30 * (name == "new") * (np.arange(days) == 61)
            parts.append(pd.DataFrame({"date": DATES[:days], "region": region, "ill": own}))
        pd.concat(parts).to_csv(f"{name}.csv", index=False)
    return tmp_path


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_revision_is_of_one_report_and_not_of_all_later_totals():
    def read(new, beds):
        return sj.read_cases(pd.DataFrame({"day": range(len(new)), "new_cases": new, "icu": beds}))

    old, new = read([5, 6, 7, 8], [1, None, 3, 4]), read([5, 9, 7, 8, 20], [1, 2, 3, 4, 5])
    expected = {"day": [1, 1], "series": ["cases", "icu"], "old": [6, -1], "new": [9, 2]}
    assert revisions(old, new).fillna(-1).drop(columns="change").to_dict("list") == expected
    assert revisions(old, old.window(start=2)).empty


READ = ["--column", "new_cases=ill", "--start", "2025-01-12"]
ONE, ALL = ["--region", "North"], ["--all-regions"]
RT = ["rt", "--generation", "5,2", "--delay", "3"]
FIT = ["fit", "--model", "sir", "--fix", "gamma=0.2", "--population", "1e7"]
FORECAST = ["forecast", "--generation", "5,2", "--population", "1e7", "--weeks", "2", "--seed", "3"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "table", "page"),
    [
        ([*RT, *ONE], "rt.csv", "report.html"),
        ([*RT, *ALL], "rt.csv", "index.html"),
        ([*FIT, *ONE], "parameters.csv", "report.html"),
        ([*FIT, *ALL, "--share", "beta"], "parameters.csv", "index.html"),
        ([*FORECAST, *ONE, "--policy", "pull=0.1"], "forecast.csv", "report.html"),
        ([*FORECAST, *ALL], "forecast.csv", "update.html"),
    ],
)
def test_an_update_is_a_fresh_run(files, command, table, page):
    assert main([*command, *READ, "--data", "old.csv", "--quiet"]) == 0
    assert main([*command, *READ, "--data", "new.csv", "--out", "fresh", "--quiet"]) == 0
    before = contents("out")
    assert main(["update", "out", "--data", "new.csv", "--quiet"]) == 0
    assert contents("out") == before
    assert Path("out-2", table).read_text() == Path("fresh", table).read_text()
    revised = pd.read_csv("out-2/revisions.csv")
    assert len(revised) == 1 + ("--all-regions" in command)
    assert (revised[["date", "change"]] == ["2025-03-07", 30]).all(axis=None)
    text = Path("out-2", page).read_text()
    assert "R then and now" in text
    assert ("The last forecast" in text) == (command[0] == "forecast")
    if command[0] == "forecast":
        score, said = (
            pd.read_csv("out-2/last_forecast.csv").iloc[0],
            pd.read_csv("out/forecast.csv"),
        )
        assert score["observed"] == counts(70)[-7:].sum()
        assert score["median"] == said.query("output_type_id == 0.5")["value"].iloc[0]


@pytest.mark.slow
def test_a_forecast_of_a_saved_fit_is_updated_with_its_fit(files):
    reading = {"columns": {"new_cases": "ill"}, "region": "North", "generation": (5, 2)}
    sj.rt("new.csv", end="2025-03-08", **reading).save("rt")
    sj.forecast("rt", weeks=1, scale="R=0.8").save("ahead")
    changed = sj.update("ahead")
    fresh = sj.forecast(sj.rt("new.csv", **reading), weeks=1, scale="R=0.8")
    pd.testing.assert_frame_equal(changed.result.table, fresh.table)
    assert changed.revisions.empty
    assert changed.r["R"].iloc[0] == sj.load_fit("rt").present.r.estimate
    with pytest.raises(sj.InputError, match="leaves ahead whole"):
        changed.save("ahead/next")
    assert [line.code for line in sj.update(changed).warnings] == ["nothing-new"]


def test_what_cannot_be_repeated_is_refused_with_a_reason(files):
    Path("bare").mkdir()
    shutil.copy("old.csv", "bare/forecast.csv")
    for source, reason in (
        (STORED / "3" / "petab-fit", "PEtab problem holds its own data"),
        (STORED / "3" / "joint-fit" / "small 2", "updated together"),
        ("bare", "saved no fit"),
        ("nowhere", "no saved run"),
    ):
        with pytest.raises(sj.InputError, match=reason):
            sj.update(source, "new.csv")
    with pytest.raises(sj.InputError, match="no file to read again"):
        sj.update(STORED / "1" / "profiled-fit")
