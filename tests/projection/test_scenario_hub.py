"""Submissions to a scenario hub, read back as the hub reads them and checked against SciPy."""

import json
import shutil
from dataclasses import replace

import hubdata
import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
from scipy.integrate import solve_ivp

import seirjax as sj
from seirjax.cli.main import main

pytestmark = pytest.mark.slow

PEOPLE, SHARE, START, ORIGIN = 5e6, 0.02, pd.Timestamp("2025-06-15"), pd.Timestamp("2025-08-10")
SCENARIOS = ["B: beta=0.8@2025-08-10", "C-2025-07-29: beta=0.9@2025-08-10"]


def susceptible(factor, days):
    def field(t, y):
        new = 0.27 * (factor if t > (ORIGIN - START).days else 1) * y[0] * y[1] / PEOPLE
        return [-new, new - 0.2 * y[1]]

    how = {"rtol": 1e-9, "max_step": 0.5}
    return solve_ivp(field, (0, days), [PEOPLE - 2e3, 2e3], t_eval=np.arange(days + 1), **how).y[0]


@pytest.fixture(scope="module")
def fit():
    new = np.random.default_rng(0).poisson(-SHARE * np.diff(susceptible(1, 55)))
    dates = pd.date_range(START, periods=56)
    data = pd.DataFrame({"date": dates, "location": "US", "new_admissions": [0, *new]})
    known = {"gamma": 0.2, "reporting.admissions": SHARE}
    observe = {"admissions": "cumulative(infection)"}
    return sj.fit("sir", data, population=PEOPLE, fix=known, observe=observe, likelihood="poisson")


def configuration(**changes):
    ids = {
        "origin_date": ["2025-08-10"],
        "scenario_id": ["A-2025-07-29", "B-2025-07-29", "C-2025-07-29"],
        "location": ["US"],
        "target": ["inc hosp"],
        "horizon": list(range(1, 9)),
        "age_group": ["0-130"],
    }
    sampling = {"type": "integer", "min_samples_per_task": 50, "max_samples_per_task": 60}
    sampling["compound_taskid_set"] = ["origin_date", "location"]
    task = {
        "task_ids": {name: {"required": x} for name, x in (ids | changes).items()},
        "output_type": {"sample": {"output_type_id_params": sampling, "is_required": True}},
        "target_metadata": [{"target_id": "inc hosp", "target_keys": {"target": "inc hosp"}}],
    }
    one = {"round_id_from_variable": True, "round_id": "origin_date", "model_tasks": [task]}
    return {"rounds": [one]}


def test_paths_are_paired_and_follow_each_scenario(fit, tmp_path):
    (tmp_path / "tasks.json").write_text(json.dumps(configuration()))
    fit.save(tmp_path / "fit")
    flags = [part for each in SCENARIOS for part in ("--compare", each)]
    flags += ["--hub", str(tmp_path), "--hub-model", "us-sir", "--draws", "64"]
    assert not main(["project", str(tmp_path / "fit"), *flags, "--out", str(tmp_path / "out")])
    table = pd.read_csv(tmp_path / "out/2025-08-10-us-sir.csv")
    paths = table.pivot(index="output_type_id", columns=["scenario_id", "horizon"], values="value")
    assert paths.shape == (60, 24)
    assert paths.notna().all(axis=None)
    saturdays = (ORIGIN - START).days - 1 + 7 * np.arange(9)
    for letter, factor in zip("ABC", (1, 0.8, 0.9), strict=True):
        exact = -SHARE * np.diff(susceptible(factor, saturdays[-1])[saturdays])
        np.testing.assert_allclose(paths[f"{letter}-2025-07-29"].median(), exact, rtol=0.05)
    first = paths.xs(1, axis=1, level="horizon")
    assert first.corr().min(axis=None) > 0.98
    assert (first.var() > 0.7 * first.mean()).all()


def test_the_flu_scenario_hub(fit, shared, tmp_path):
    (config := tmp_path / "hub-config").mkdir()
    shutil.copy(shared / "data/hubs/flu_scenario_tasks.json", config / "tasks.json")
    (config / "admin.json").write_text('{"file_format": ["parquet"]}')
    submission = sj.project(fit, SCENARIOS, hub=tmp_path, draws=300).submission
    assert submission.name == "2025-08-10-seirjax-sir.parquet"
    (own := tmp_path / "model-output/seirjax-sir").mkdir(parents=True)
    submission.write(own)
    hub = hubdata.connect_hub(tmp_path)
    for column in pyarrow.parquet.read_schema(own / submission.name):
        assert column.type == hub.schema.field(column.name).type
    table = hub.to_table().to_pandas()
    samples = table.query("output_type == 'sample'")
    sizes = samples.groupby(["target", "output_type_id"]).size().groupby("target")
    assert sizes.agg(["size", "min", "max"]).T.to_dict("list") == {
        "S0": [300, 3, 3],
        "inc hosp": [300, 3 * 43, 3 * 43],
    }
    assert samples["output_type_id"].nunique() == 600
    days = (ORIGIN - START).days - 1
    exact, own = susceptible(1, days + 7 * 43), table.query("scenario_id == 'A-2025-07-29'")
    start = own.query("target == 'S0'")["value"].median()
    assert start == pytest.approx(exact[days] / PEOPLE, abs=0.003)
    weekly, medians = -SHARE * np.diff(exact[days::7]), own.query("output_type_id == '0.5'")
    last = medians.groupby("target")["value"].max()
    assert last["cum hosp"] == pytest.approx(weekly.sum(), rel=0.03)
    assert last["peak size hosp"] == pytest.approx(weekly.max(), rel=0.05)
    by_then = own.query("output_type == 'cdf'").set_index("output_type_id")["value"]
    assert (by_then > 0.5).idxmax() == f"EW2025{33 + weekly.argmax()}"


@pytest.mark.parametrize(
    ("content", "keywords", "reason"),
    [
        (configuration(), {"draws": 20}, "50 paths or more"),
        (configuration(), {"compare": SCENARIOS[0]}, "needs its own scenarios"),
        (configuration(), {"compare": [*SCENARIOS, "D: beta*=2"]}, "no scenario D"),
        (configuration(), {"until": "2025-09-01"}, "ends on 2025-10-04"),
        (configuration(), {"reference_date": "2025-08-17"}, "no round on"),
        (configuration(), {"source": "pullman"}, "needs a fit"),
        (configuration(origin_date=["2025-05-04"]), {}, "begin earlier"),
        (configuration(location=["06"]), {}, "no location for US"),
        (configuration(location=["US", "06"]), {}, "required location 06"),
        (configuration(age_group=["0-130", "0-4"]), {}, "required age_group 0-4"),
        (configuration(vaccine=["early", "late"]), {}, "by vaccine"),
        (configuration(scenario_id=None), {}, "forecast --hub"),
    ],
)
def test_a_mismatch_is_refused_before_any_draw(
    fit, tmp_path, monkeypatch, content, keywords, reason
):
    monkeypatch.delattr("seirjax.projection.sources.sample_of")
    (tmp_path / "tasks.json").write_text(json.dumps(content))
    with pytest.raises(sj.InputError, match=reason):
        sj.project(**{"source": fit, "compare": SCENARIOS, "hub": tmp_path, **keywords})


@pytest.mark.study
def test_regions_and_age_groups(tmp_path):
    ages = {"0-17": 2e5, "18-64": 6e5, "65+": 2e5}
    model, dates = sj.models.sir().stratify(ages), pd.date_range(START, periods=56)
    new = -SHARE * np.diff(susceptible(1, 56)) / PEOPLE
    columns = {f"new_admissions_{age}": np.round(size * new) for age, size in ages.items()}
    data = pd.DataFrame({"date": dates, "location": "US", **columns})
    known = {"gamma": 0.2, "reporting.admissions": SHARE}
    observe = {"admissions": "cumulative(infection)"}
    fit = sj.fit(model, data, population=1e6, fix=known, observe=observe, likelihood="poisson")
    for code in ("US", "06"):
        replace(fit, cases=replace(fit.cases, region=code, codes=())).save(tmp_path / "fits" / code)
    (tmp_path / "fits/regions.csv").write_text("region\nUS\n06\n")
    content = configuration(location=["US", "06"])
    ids = content["rounds"][0]["model_tasks"][0]["task_ids"]
    ids["age_group"]["optional"] = ["0-4", "0-64", "18-49", "65-130"]
    (tmp_path / "tasks.json").write_text(json.dumps(content))
    table = sj.project(tmp_path / "fits", SCENARIOS, hub=tmp_path, draws=50).submission.table
    assert table.groupby("output_type_id")["location"].nunique().tolist() == [1] * 100
    index = ["output_type_id", "scenario_id", "horizon"]
    by_age = table.pivot(index=index, columns="age_group", values="value")
    assert set(by_age) == {"0-130", "0-64", "65-130"}
    assert by_age["0-130"].equals(by_age["0-64"] + by_age["65-130"])
    assert by_age["65-130"].sum() / by_age["0-130"].sum() == pytest.approx(0.2, abs=0.02)
