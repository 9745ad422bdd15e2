"""A fit gives back the problem that it solved, with no search."""

from pathlib import Path

import numpy as np
import pytest

import seirjax as sj
from seirjax.fitting.storage.replay import mode_of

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
    if not (fit.settings.stochastic or folder.is_relative_to(STORED / "1")):
        assert mode.value == pytest.approx(fit.search["objective"], abs=1e-4)
    assert np.isfinite(mode.value)
