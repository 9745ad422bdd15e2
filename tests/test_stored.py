"""Files that earlier releases wrote. Never edit one, and add a folder for a new format."""

import json
import shutil
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import seirjax as sj
from seirjax.fitting.plan import plan_for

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


def test_a_scenario_and_fit_file_means_the_same():
    def change(t, y):
        infections = 0.5 * (0.25 if t >= 20 else 1) * y[0] * y[1] / 5e6
        return [-infections, infections - 0.2 * y[1]]

    infectious = solve_ivp(change, (0, 60), [5e6 - 100, 100], rtol=1e-10, max_step=0.5).y[1, -1]
    assert sj.simulate(FIRST / "fit-file.toml").summary["final.I"] == pytest.approx(
        infectious, 1e-5
    )
    plan = plan_for(FIRST / "fit-file.toml", {})
    assert plan.settings == sj.load_fit(FIRST / "profiled-fit").settings
    assert plan.reading["data"] == "simulated-seiqrdp"


def test_a_checkpoint_resumes(tmp_path):
    decay = sj.Scenario(sj.models.sir(), {"beta": 0.0, "N": 1000, "initial.I": 100}, 20)
    gamma = np.array([0.05, 0.1, 0.2, 0.4])
    kept = shutil.copytree(FIRST / "checkpoint", tmp_path / "kept")
    batch = sj.simulate_batch(decay, {"gamma": gamma}, outputs="I", checkpoint=kept)
    assert "4 of the 4 runs were read" in batch.notes[0]
    np.testing.assert_allclose(batch.table["final.I"], 100 * np.exp(-20 * gamma), rtol=1e-3)


def test_a_saved_drifting_fit_forecasts():
    table = sj.forecast(FIRST / "drifting-fit", weeks=1).table
    median = table.query("target == 'wk inc case' and output_type_id == 0.5")["value"].item()
    totals = sj.read_cases("simulated-seiqrdp").table["cases"]
    assert median == pytest.approx(totals["2020-04-25"] - totals["2020-04-18"], rel=0.3)
