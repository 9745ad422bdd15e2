"""Fits and forecasts give what the first release gave. It wrote stored/1/results.json."""

import json
from pathlib import Path

import numpy as np
import pytest

import seirjax as sj

pytestmark = pytest.mark.slow

STORED = Path(__file__).parent / "stored" / "1"
SIMULATED = "simulated-seiqrdp"
KNOWN = {"sigma": 0.25, "gamma": 0.25, "delay.cases": 4}
FITS = {
    "sqrt": ("seiqrdp", SIMULATED, {"likelihood": "sqrt", "default_priors": False}),
    "negbin": ("seiqrdp", SIMULATED, {}),
    "delay": (
        "seir",
        SIMULATED,
        {"likelihood": "negbin", "observe": "cases", "fix": KNOWN, "free": ["N"]}
        | {"default_priors": False},
    ),
    "waves": ("waves", SIMULATED, {}),
}


def results_of(name):
    model, data, settings = FITS[name]
    fit = sj.fit(model, sj.read_cases(data, end="2020-04-25"), disease="none", **settings)
    # The first release called a knot determined even where its prior set it.
    known = fit.parameters.query("status == 'determined' or parameter.str.contains('.drift.')")
    return {
        "loss": fit.loss,
        "parameters": known[["estimate", "lower", "upper"]].T.to_dict("list"),
        "cases": fit.fitted["cases_fitted"].tolist(),
        "forecast": forecast_of(fit),
    }


def forecast_of(fit):
    return sj.forecast(fit, weeks=2).quantiles["cases"][:, [4, 11, 18]].tolist()


@pytest.fixture(scope="module")
def released():
    return json.loads((STORED / "results.json").read_text())


@pytest.mark.parametrize("name", FITS)
def test_a_fit_and_its_forecast(released, name):
    then, now = released[name], results_of(name)
    assert now["loss"] == pytest.approx(then["loss"], abs=0.1)
    np.testing.assert_allclose(now["cases"], then["cases"], rtol=2e-3)
    for parameter, (estimate, *ends) in then["parameters"].items():
        width = ends[1] - ends[0]
        np.testing.assert_allclose(now["parameters"][parameter], [estimate, *ends], atol=width / 10)
    np.testing.assert_allclose(now["forecast"], then["forecast"], rtol=0.03, atol=1)


@pytest.mark.parametrize("name", ["profiled-fit", "drifting-fit", "delayed-fit"])
def test_the_forecast_of_a_stored_fit(released, name):
    np.testing.assert_allclose(forecast_of(STORED / name), released[name], rtol=0.02, atol=1)
