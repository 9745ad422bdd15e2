"""The built-in scenarios against independent solves by SciPy."""

import json

import numpy as np
import pandas as pd

from seirjax.simulation.simulate import Simulation


def test_every_scenario_matches_its_reference(shared, command, tmp_path, monkeypatch):
    # Drawing would take a third of the time, and other tests look at the figure.
    monkeypatch.setattr("seirjax.simulation.simulate.write_figure", lambda *_: None)
    monkeypatch.setattr(Simulation, "figure", lambda _: None)
    folder = shared / "reference"
    rows = pd.read_csv(folder / "scenarios.csv")
    assert len(rows) >= 19
    for reference, arguments, r0 in rows.itertuples(index=False):
        assert command("simulate", *arguments.split()).code == 0
        expected = pd.read_csv(folder / f"{reference}.csv")
        found = pd.read_csv(tmp_path / "out/trajectory.csv")
        assert list(found)[: expected.shape[1]] == list(expected)
        assert len(found) == len(expected)
        errors = (found[expected.columns] - expected).abs().max() / expected.max()
        assert errors.max() < 1e-6, reference
        summary = json.loads((tmp_path / "out/summary.json").read_text())
        np.testing.assert_allclose(summary["R0"], r0, rtol=1e-6, err_msg=reference)
