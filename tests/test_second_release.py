"""Fits and forecasts give what the second release gave. It wrote stored/2."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import seirjax as sj

pytestmark = pytest.mark.slow

STORED = Path(__file__).parent / "stored" / "2"
SARS = "sars-hong-kong-2003"
WARD = [1, 2, 4, 6, 11, 15, 21, 24, 27, 22, 20, 14, 12, 7, 6, 3]
YOUNG = [14, 31, 62, 140, 251, 436, 610, 655, 580, 402, 268, 151]
OLD = [6, 12, 29, 55, 118, 190, 281, 330, 301, 222, 140, 88]


def simulated():
    return sj.read_cases("simulated-seiqrdp", end="2020-04-25")


def stratified():
    model = sj.models.sir().stratify({"young": 6e3, "old": 4e3}, contacts=[[1.0, 0.3], [0.45, 0.5]])
    days = 4 * np.arange(1, 13)
    parts = [
        pd.DataFrame({"day": days, "age_group": age, "new_cases": counts})
        for age, counts in (("young", YOUNG), ("old", OLD))
    ]
    return sj.fit(model, sj.read_cases(pd.concat(parts)), fix={"gamma": 0.25}, starts=8)


def ward(**settings):
    cases = sj.read_cases(pd.DataFrame({"day": range(16), "new_cases": WARD}), population=250)
    return sj.fit("sir", cases, likelihood="poisson", fix={"gamma": 0.4}, starts=8, **settings)


def stepped():
    scenario = sj.Scenario(sj.models.seir().vary("beta", sj.Step(45, 0.3)), {"N": 6.8e6})
    return sj.fit(
        scenario,
        SARS,
        disease="sars",
        free=["beta.step.factor", "lead"],
        fix={"delay.cases": 3, "reporting.cases": 0.8, "initial.E": 2, "initial.I": 0},
        starts=8,
    )


FITS = {
    "default-fit": lambda: sj.fit("seiqrdp", simulated()),
    "drifting-fit": lambda: sj.fit("seir", SARS, disease="sars", drift="beta"),
    "sars-rt": lambda: sj.rt(SARS),
    "stepped-fit": stepped,
    "stratified-fit": stratified,
    "sampled-fit": lambda: ward(intervals="nuts", draws=100),
    "stochastic-fit": lambda: ward(stochastic=True, draws=200),
}
# Draws differ by chance between processors and releases of JAX.
BY_CHANCE = ("sampled-fit", "stochastic-fit")


def forecast_of(fit):
    return next(iter(sj.forecast(fit, weeks=2).quantiles.values()))[:, [4, 11, 18]].tolist()


@pytest.mark.parametrize("name", [name for name in FITS if name not in (*BY_CHANCE, "sars-rt")])
def test_a_fit_gives_the_stored_one(name):
    then, now = sj.load_fit(STORED / name), FITS[name]()
    assert now.loss == pytest.approx(then.loss, abs=0.1)
    known = then.parameters.query("status == 'determined'")[["estimate", "lower", "upper"]]
    errors = (now.parameters.loc[known.index, known.columns] - known).abs().max(axis=1)
    assert (errors <= (known["upper"] - known["lower"]) / 10).all()


def test_rt_lies_within_the_stored_band():
    """It has other knots now, and is averaged over the smoothness, so its loss is another."""
    then, now = sj.load_fit(STORED / "sars-rt").rt, FITS["sars-rt"]().rt
    assert now["Rt"].between(then["Rt_lower"], then["Rt_upper"]).mean() > 0.95
    assert np.abs(np.log(now["Rt"] / then["Rt"])).median() < 0.1


@pytest.mark.parametrize("name", FITS)
def test_a_stored_fit_opens_whole_and_forecasts_as_it_did(name):
    stored, fit = json.loads((STORED / name / "fit.json").read_text()), sj.load_fit(STORED / name)
    assert (fit.loss, fit.warnings, fit.notes) == tuple(
        stored[key] for key in ("loss", "warnings", "notes")
    )
    for table, columns in stored["tables"].items():
        for column, values in (columns or {}).items():
            opened = getattr(fit, table).reset_index()[column].tolist()
            assert [x if x == x else None for x in opened] == values
    then = json.loads((STORED / "forecasts.json").read_text())[name]
    np.testing.assert_allclose(forecast_of(fit), then, rtol=0.05, atol=2)
