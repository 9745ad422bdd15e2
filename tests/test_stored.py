"""Files that earlier releases wrote. Never edit one, and add a folder for a new format."""

import json
import shutil
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import optax
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import seirjax as sj
from seirjax.fitting.specify import specify
from seirjax.fitting.storage.saved import write_record
from seirjax.projection import summaries as outputs

FIRST = Path(__file__).parent / "stored" / "1"


@pytest.mark.parametrize("name", ["profiled-fit", "sampled-fit", "drifting-fit"])
def test_a_saved_fit_opens_whole(name):
    stored, fit = json.loads((FIRST / name / "fit.json").read_text()), sj.load_fit(FIRST / name)
    assert (fit.loss, fit.warnings, fit.versions) == tuple(
        stored[k] for k in ("loss", "warnings", "versions")
    )
    assert fit.cases.table["cases"].tolist() == stored["data"]["table"]["cases"]
    assert stored["settings"].items() <= json.loads(json.dumps(asdict(fit.settings))).items()
    for table, columns in stored["tables"].items():
        for column, values in (columns or {}).items():
            opened = getattr(fit, table).reset_index()[column].tolist()
            assert [x if x == x else None for x in opened] == values
    solved = sj.simulate(fit).table["S"].to_numpy()
    np.testing.assert_allclose(solved, stored["tables"]["fitted"]["S"], rtol=1e-4)


@pytest.mark.parametrize("name", ["profiled-fit", "sampled-fit", "drifting-fit", "delayed-fit"])
def test_a_fit_of_version_1_loses_nothing_when_saved_again(name, tmp_path):
    def holds(new, old):
        if isinstance(old, dict):
            return all(holds(new[key], part) for key, part in old.items())
        return new == old

    fit = sj.load_fit(FIRST / name)
    assert fit.final_state is None
    write_record(fit, tmp_path)
    old, new = (json.loads((each / "fit.json").read_text()) for each in (FIRST / name, tmp_path))
    # A drift has no AIC, though the first release saved one.
    aic = None if name == "drifting-fit" else old["aic"]
    assert holds(new, old | {"format_version": 3, "aic": aic})


def test_what_version_2_adds_is_kept(tmp_path):
    names = pd.Index(["S", "E#2"], name="state")
    state = pd.DataFrame({"estimate": [9.0, 2.0], "S": [4.0, -1.0], "E#2": [-1.0, 3.0]}, names)
    fit = sj.load_fit(FIRST / "profiled-fit")
    observed = {name: how | {"columns": [name]} for name, how in fit.observed.items()}
    settings = replace(fit.settings, optimizer=optax.sgd(0.1))
    write_record(replace(fit, final_state=state, observed=observed, settings=settings), tmp_path)
    content = json.loads((tmp_path / "fit.json").read_text())
    (tmp_path / "fit.json").write_text(json.dumps(content, sort_keys=True))
    opened = sj.load_fit(tmp_path)
    pd.testing.assert_frame_equal(opened.final_state, state)
    assert (opened.observed, content["settings"]["optimizer"]) == (observed, "custom")


def test_the_schema_names_the_place_of_a_fault(tmp_path):
    content = json.loads((FIRST / "profiled-fit" / "fit.json").read_text())
    (tmp_path / "fit.json").write_text(json.dumps(content | {"warnings": ["fine", 3]}))
    with pytest.raises(sj.InputError, match=r"damaged.*warnings\[1\]"):
        sj.load_fit(tmp_path)


def test_a_scenario_and_fit_file_means_the_same():
    def change(t, y):
        infections = 0.5 * (0.25 if t >= 20 else 1) * y[0] * y[1] / 5e6
        return [-infections, infections - 0.2 * y[1]]

    infectious = solve_ivp(change, (0, 60), [5e6 - 100, 100], rtol=1e-10, max_step=0.5).y[1, -1]
    assert sj.simulate(FIRST / "fit-file.toml").summary["final.I"] == pytest.approx(
        infectious, 1e-5
    )
    spec = specify(FIRST / "fit-file.toml", {})
    assert spec.settings == sj.load_fit(FIRST / "profiled-fit").settings
    assert spec.reading["data"] == "simulated-seiqrdp"


def test_a_checkpoint_resumes(tmp_path):
    decay = sj.Scenario(sj.models.sir(), {"beta": 0.0, "N": 1000, "initial.I": 100}, 20)
    gamma = np.array([0.05, 0.1, 0.2, 0.4])
    kept = shutil.copytree(FIRST / "checkpoint", tmp_path / "kept")
    batch = sj.simulate_batch(decay, {"gamma": gamma}, outputs="I", checkpoint=kept)
    assert "4 of the 4 runs were read" in batch.notes[0]
    np.testing.assert_allclose(batch.table["final.I"], 100 * np.exp(-20 * gamma), rtol=1e-3)


def test_a_checkpoint_of_every_kind_of_output_resumes_under_new_class_names(tmp_path, monkeypatch):
    for kind in ("Summary", "Accrued", "AtStart", "Part", "Formula"):
        monkeypatch.setattr(getattr(outputs, kind), "__repr__", lambda _: "Renamed()")
    model = sj.models.sir().stratify({"0-4": 400, "rest": 600})
    decay = sj.Scenario(model, {"beta": 0.0, "initial.I": 100}, 20)
    gamma = np.array([0.05, 0.1, 0.2, 0.4])
    kept = shutil.copytree(FIRST / "checkpoint-of-outputs", tmp_path / "kept")
    named = ["final.I_0-4", "I@5", "peak_day.R", "R0", "attack_rate"]
    asked = {name: name for name in named} | {"own": lambda solution: solution["R"][-1].sum()}
    batch = sj.simulate_batch(
        decay, {"gamma": gamma}, outputs=asked, quantiles=[0.5], checkpoint=kept
    )
    assert "4 of the 4 runs were read" in batch.notes[0]
    np.testing.assert_allclose(batch.table["final.I_0-4"], 40 * np.exp(-20 * gamma), rtol=1e-3)


@pytest.mark.slow
def test_a_saved_drifting_fit_forecasts():
    table = sj.forecast(FIRST / "drifting-fit", weeks=1).table
    median = table.query("target == 'wk inc case' and output_type_id == 0.5")["value"].item()
    totals = sj.read_cases("simulated-seiqrdp").table["cases"]
    assert median == pytest.approx(totals["2020-04-25"] - totals["2020-04-18"], rel=0.3)


def test_a_fit_of_version_2_opens_whole_and_forecasts():
    folder = FIRST.with_name("2") / "rt-fit"
    stored, fit = json.loads((folder / "fit.json").read_text()), sj.load_fit(folder)
    for table, columns in stored["tables"].items():
        for column, values in (columns or {}).items():
            opened = getattr(fit, table).reset_index()[column].tolist()
            assert [x if x == x else None for x in opened] == values
    # It is of 30 days of 100 cases each.
    assert sj.forecast(fit, weeks=1).quantiles["cases"][0, 11] == pytest.approx(700, rel=0.05)


@pytest.mark.parametrize("name", ["retried-fit", "petab-fit", "joint-fit/small 2"])
def test_a_fit_of_the_third_release_keeps_its_findings_and_retries(name):
    folder = FIRST.with_name("3") / name
    stored, fit = json.loads((folder / "fit.json").read_text()), sj.load_fit(folder)
    assert isinstance(fit, sj.Fit)
    for kind in ("warning", "note"):
        opened = [(each, each.code) for each in getattr(fit, f"{kind}s")]
        assert opened == list(zip(stored[f"{kind}s"], stored[f"{kind}_codes"], strict=True))
    assert list(map(asdict, fit.retries)) == stored.get("retries", [])
    assert fit.parameters["estimate"].tolist() == stored["tables"]["parameters"]["estimate"]


def test_a_joint_fit_keeps_its_codes_and_an_earlier_one_has_none():
    now, then = (sj.load_joint_fit(FIRST.with_name(n) / "joint-fit") for n in "31")
    assert [each.code for each in now.joint.warnings] == ["few-regions"]
    assert [each.code for each in then.joint.warnings] == ["uncoded"]
    assert then["small 2"].retries is None


def test_a_generation_that_version_2_held_gets_back_the_sd_of_its_prior(tmp_path):
    content = json.loads((FIRST.with_name("2") / "stepped-fit" / "fit.json").read_text())
    assert sj.load_fit(FIRST.with_name("2") / "stepped-fit").search["cut"] == {}
    content["search"]["priors"]["generation_mean"] = "lognormal(8.391, 0.005)"
    (tmp_path / "fit.json").write_text(json.dumps(content))
    assert sj.load_fit(tmp_path).search["cut"] == {"generation_mean": 0.1}
