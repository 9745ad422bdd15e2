"""Submissions, as the hubverse's own reader finds them."""

import json
import shutil

import hubdata
import numpy as np
import pandas as pd
import pytest

import seirjax as sj
from seirjax.projection.hubs.config import faults, read_rounds
from seirjax.projection.hubs.submission import Part, checked_table, table_of

SATURDAYS = list(pd.date_range("2025-11-01", periods=20, freq="7D").strftime("%Y-%m-%d"))


def configuration(target="wk inc flu hosp", date="reference_date", **changes):
    ids = {
        date: SATURDAYS,
        "location": ["US", "01", "06", "13", "48"],
        "horizon": [-1, 0, 1, 2],
        "target_end_date": SATURDAYS,
        "target": [target],
    }
    number = {"type": "double", "minimum": 0}
    sampling = {"type": "integer", "min_samples_per_task": 200, "max_samples_per_task": 200}
    task = {
        "task_ids": {name: {"required": None, "optional": x} for name, x in ids.items()} | changes,
        "output_type": {
            "quantile": {"output_type_id": {"required": [0.1, 0.5, 0.875]}, "value": number},
            "sample": {"output_type_id_params": sampling, "value": number},
        },
        "target_metadata": [{"target_id": target, "target_keys": {"target": target}}],
    }
    return {"rounds": [{"round_id_from_variable": True, "round_id": date, "model_tasks": [task]}]}


@pytest.fixture
def submit(winter_fits, tmp_path):
    def run(content, source=winter_fits.fits["Georgia"], **keywords):
        (tmp_path / "tasks.json").write_text(json.dumps(content))
        return sj.forecast(source, hub=tmp_path / "tasks.json", **keywords)

    return run


def read_back(submission, folder):
    """From a hub in `folder` that has its tasks.json."""
    (config := folder / "hub-config").mkdir()
    shutil.move(folder / "tasks.json", config)
    (config / "admin.json").write_text('{"file_format": ["csv"]}')
    (own := folder / "model-output" / submission.name[11:-4]).mkdir(parents=True)
    submission.write(own)
    return hubdata.connect_hub(folder).to_table().to_pandas()


def test_the_hub_decides_the_names_the_weeks_and_the_levels(submit, winter_fits, tmp_path):
    result = submit(configuration(), winter_fits, hub_model="my_team-seir")
    assert result.submission.name == "2025-12-06-my_team-seir.csv"
    assert any("no location for Vermont" in note for note in result.notes)
    found = read_back(result.submission, tmp_path)
    assert set(found["location"]) == {"01", "06", "13", "48"}
    ahead = pd.to_datetime(found["target_end_date"]) - pd.Timestamp("2025-12-06")
    assert (ahead.dt.days == 7 * found["horizon"]).all()

    georgia = found.query("location == '13'").pivot(
        index=["output_type", "output_type_id"], columns="horizon", values="value"
    )
    assert list(georgia) == [0, 1, 2]
    assert list(georgia.loc["quantile"].index) == [0.1, 0.5, 0.875]
    ours = result["Georgia"].table.query("output_type_id == 0.5")["value"]
    assert georgia.loc["quantile", 0.5].tolist() == ours[:3].tolist()
    paths = georgia.loc["sample"]
    assert len(paths) == 200
    np.testing.assert_allclose(paths.median(), ours[:3], rtol=0.15)
    assert paths.corr("spearman").loc[1, 2] > 0.7
    assert (found.query("output_type == 'sample'").groupby("output_type_id").size() == 3).all()


def test_flusight(shared, winter_fits, tmp_path):
    shutil.copy(shared / "data/flu/tasks.json", tmp_path)
    submission = sj.forecast(winter_fits, hub=tmp_path / "tasks.json").submission
    theirs = pd.read_csv(shared / "data/flu/forecasts/2023-12-09-ensemble.csv.gz", nrows=23)
    assert sorted(submission.table) == sorted(theirs)
    found = read_back(submission, tmp_path)
    assert found.groupby(["target", "output_type"]).size().to_dict() == {
        ("wk inc flu hosp", "quantile"): 5 * 4 * 23,
        ("wk inc flu hosp", "sample"): 5 * 4 * 100,
        ("peak inc flu hosp", "quantile"): 5 * 23,
        ("peak week inc flu hosp", "pmf"): 5 * 27,
    }
    assert found["horizon"].isna().equals(found["target"].str.startswith("peak"))
    np.testing.assert_allclose(found.query("output_type == 'pmf'")["value"].sum(), 5)


def test_a_hub_whose_rounds_are_sundays_and_whose_horizons_count_from_one(submit):
    ids = {
        "origin_date": {"optional": ["2025-11-23", "2025-11-30"]},
        "horizon": {"required": [1, 2]},
    }
    table = submit(configuration("inc hosp", "origin_date", **ids)).submission.table
    weeks = table[["origin_date", "horizon", "target_end_date"]].drop_duplicates()
    assert weeks.to_numpy().tolist() == [
        ["2025-11-30", 1, "2025-12-06"],
        ["2025-11-30", 2, "2025-12-13"],
    ]


def test_data_that_are_a_week_old_keep_their_dates(submit):
    table = submit(configuration(), reference_date="2025-12-13").submission.table
    assert table.groupby("horizon")["target_end_date"].first()[-1] == "2025-12-06"


@pytest.mark.parametrize(
    ("content", "keywords", "reason"),
    [
        ([1], {}, "no hub's tasks.json"),
        (configuration("wk inc rsv hosp"), {}, "of influenza"),
        (configuration("wk inc flu death"), {}, "not clear which"),
        (configuration(), {"hub_target": "wk inc flu hops"}, "Did you mean"),
        (configuration(), {"hub_model": "../a-b"}, "TEAM-MODEL"),
        (configuration(), {"scale": "beta=0.5"}, "what-if"),
        (configuration(reference_date={"optional": ["2024-01-06"]}), {}, "no round"),
        (configuration(location={"required": ["13", "US"]}), {}, "required location US"),
        (configuration(location={"optional": ["GE", "FR"]}), {}, "no location for Georgia"),
        (configuration(horizon={"required": [0, 5]}), {}, "required horizon 5"),
        (configuration(age_group={"optional": ["0-4", "5+"]}), {}, "by age_group"),
        (configuration(target_end_date={"optional": ["2025-12-07"]}), {}, "Saturdays"),
    ],
)
def test_what_the_hub_would_refuse_is_not_written(submit, content, keywords, reason):
    with pytest.raises(sj.InputError, match=reason):
        submit(content, **keywords)


def test_counts_are_not_submitted_as_a_proportion(submit):
    target = "wk inc flu prop ed visits"
    with pytest.raises(sj.InputError, match="is a proportion, and admissions was read as a count"):
        submit(configuration(target), hub_target=target)


def test_a_region_whose_data_lag_is_named_with_the_weeks_that_it_needs(submit, winters):
    lagging = (winters["location"] == "13") & (winters["date"] > "2025-11-15")
    table = winters[winters["location"].isin(["13", "48"]) & ~lagging].drop(columns="truth")
    regions = sj.read_regions(table, population=5e6, end="2025-11-29")
    fits = sj.fit_regions("waves", regions)
    notes = submit(configuration(), fits).notes
    assert any("Georgia end early" in note and "weeks=5" in note for note in notes)
    horizons = submit(configuration(), fits, weeks=5).submission.table.groupby("location")[
        "horizon"
    ]
    assert horizons.max().tolist() == [2, 2]


@pytest.mark.parametrize("kind", ["parquet", "arrow"])
def test_the_file_has_a_format_that_the_round_takes(submit, tmp_path, kind):
    content = configuration()
    content["rounds"][0]["file_format"] = [kind]
    submission = submit(content).submission
    assert submission.name.endswith(f".{kind}")
    submission.write(tmp_path)
    found = {"parquet": pd.read_parquet, "arrow": pd.read_feather}[kind](tmp_path / submission.name)
    assert found["value"].tolist() == submission.table["value"].tolist()
    assert found.dtypes[["horizon", "output_type_id"]].tolist() == ["int32", "float64"]
    assert found["location"].eq("13").all()


def test_no_two_tasks_share_the_id_of_a_sample(tmp_path):
    content, other = configuration(), configuration("wk inc flu death")
    content["rounds"][0]["model_tasks"] += other["rounds"][0]["model_tasks"]
    (tmp_path / "tasks.json").write_text(json.dumps(content))
    (hub,), parts = read_rounds(tmp_path), []
    for task in hub.model_tasks:
        labels = {name: task.allowed(name)[0] for name in hub.columns}
        for kind, ids in [("sample", range(200)), ("quantile", [0.1, 0.5, 0.875])]:
            rows = table_of(labels, kind, ids, np.ones(len(ids)))
            parts.append(Part(task, task.target_metadata[0], rows))
    table = checked_table(parts, hub, [])
    assert table.query("output_type == 'sample'")["output_type_id"].nunique() == 400
    repeated = pd.concat([each.rows for each in parts])
    assert list(faults(repeated, hub)) == ["two of its tasks share a sample's id"]


def sundays():
    """Rates in RespiCast's layout, up to Sunday 2025-11-30, and a hub like it."""
    dates = pd.date_range(end="2025-11-30", periods=30, freq="7D")
    rates = np.random.default_rng(0).poisson(np.linspace(5000, 9000, 30)) / 10
    columns = {"target": "ILI incidence", "location": "AT", "truth_date": dates, "value": rates}
    content = configuration("ILI incidence", "origin_date")
    ids = content["rounds"][0]["model_tasks"][0]["task_ids"]
    for name, first in (("origin_date", "2025-11-26"), ("target_end_date", "2025-11-23")):
        days = pd.date_range(first, periods=9, freq="7D").strftime("%Y-%m-%d")
        ids[name] = {"optional": list(days)}
    ids |= {"horizon": {"optional": [-1, 0, 1, 2]}, "location": {"optional": ["AT", "BE"]}}
    return pd.DataFrame(columns), content


@pytest.mark.study
def test_a_hub_whose_weeks_end_on_sunday(tmp_path):
    rates, content = sundays()
    (tmp_path / "tasks.json").write_text(json.dumps(content))
    ahead = sj.forecast(rates, disease="influenza", population=9e6, hub=tmp_path)
    assert ahead.history("cases").iloc[-1] == pytest.approx(rates["value"].iloc[-1])
    # As RespiCast's forecasting_weeks.csv has it, horizon 1 is the Sunday before the round.
    weeks = ahead.submission.table[["origin_date", "horizon", "target_end_date"]].drop_duplicates()
    expected = [["2025-12-10", 1, "2025-12-07"], ["2025-12-10", 2, "2025-12-14"]]
    assert weeks.to_numpy().tolist() == expected


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"truth_date": lambda x: x["truth_date"] - pd.Timedelta(days=1)}, "end on Sundays"),
        ({"truth_date": lambda x: x["truth_date"] - pd.Timedelta(weeks=52)}, "has no round"),
        ({"location": "FR"}, "no location for FR"),
        ({"target": "new deaths"}, "not clear which"),
    ],
)
def test_a_hub_is_refused_before_any_fit(tmp_path, monkeypatch, change, reason):
    rates, content = sundays()
    (tmp_path / "tasks.json").write_text(json.dumps(content))
    monkeypatch.delattr("seirjax.forecasting.forecast.fit_cases")
    with pytest.raises(sj.InputError, match=reason):
        sj.forecast(rates.assign(**change), population=9e6, hub=tmp_path)
