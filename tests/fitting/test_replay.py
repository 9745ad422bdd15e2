"""A fit gives back the problem that it solved, with no search."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import seirjax as sj
from seirjax.fitting.storage.replay import mode_of
from seirjax.fitting.storage.saved import write_record

STORED = Path(__file__).parents[1] / "stored"
FITS = [path.parent for path in sorted(STORED.rglob("fit.json")) if "petab" not in path.parent.name]


@pytest.mark.slow
@pytest.mark.parametrize("folder", FITS, ids=lambda path: str(path.relative_to(STORED)))
def test_a_stored_fit_gives_the_objective_that_its_release_found(folder):
    fit = sj.load_fit(folder)
    mode = mode_of(fit)
    for each in mode.setup.free:
        assert [each.low, each.high] == fit.search["bounds"][each.name]
        assert (each.prior and str(each.prior)) == fit.search["priors"].get(each.name)
    if not fit.settings.stochastic:
        assert mode.outcome.loss == pytest.approx(fit.loss, abs=0.05)
    # Format 1 did not normalise its priors.
    if not (fit.settings.stochastic or fit.settings.joint or folder.is_relative_to(STORED / "1")):
        assert mode.value == pytest.approx(fit.search["objective"], abs=1e-4)
    assert np.isfinite(mode.value)


DAYS = np.arange(40)
WAVE = np.round(900 * np.exp(-(((DAYS - 22) / 9) ** 2)) + 5 * (DAYS % 3))
TABLE = pd.DataFrame({"date": pd.date_range("2023-01-01", periods=40), "new_cases": WAVE})
SMALL = {"cases": TABLE, "population": 2e4, "starts": 4}
LATE = SMALL | {"start": "2023-01-12", "free": "reporting.cases"}
AGES = sj.models.sir().stratify({"young": 12e3, "old": 8e3})
FRESH = {
    "held generation": lambda: sj.fit("sir", **LATE),
    "fixed R0": lambda: sj.fit("sir", **SMALL, fix={"R0": 1.9}),
    "loss on totals": lambda: sj.fit("seiqrdp", "simulated-seiqrdp", likelihood="sqrt", starts=4),
    "one total for strata": lambda: sj.fit(AGES, **SMALL),
    "imports": lambda: sj.fit("sir", **SMALL | {"cases": TABLE.assign(new_imported=1)}),
    "seasons": lambda: sj.fit(
        sj.models.sir().vary("beta", sj.Seasonal(0.2, 10, 30)), **SMALL, fix={"gamma": 0.3}
    ),
}


@pytest.mark.study
@pytest.mark.parametrize("name", FRESH)
def test_a_fresh_fit_and_its_file_give_the_objective_of_the_search(name, tmp_path):
    fit = FRESH[name]()
    write_record(fit, tmp_path)
    opened = sj.load_fit(tmp_path)
    assert opened.retries == fit.retries
    for each in (fit, opened):
        mode = mode_of(each)
        assert mode.value == pytest.approx(fit.search["objective"], abs=1e-5)
        assert mode.setup.cut == ({"generation_mean": 0.5} if name == "held generation" else {})


@pytest.mark.slow
def test_a_generation_interval_that_was_held_is_owed_to_its_prior_under_nuts_too():
    fit = sj.fit("sir", **LATE, intervals="nuts", draws=20)
    assert ("generation-held", True) in [(each.code, each.kept) for each in fit.retries]
    assert fit.derived["status"]["generation_mean"] == "prior"
