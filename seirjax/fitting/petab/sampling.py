"""The density and the draws of a fitted PEtab problem, fresh or saved.

Both need the model, which a saved fit reads again from its source. Without that, draws are normal.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from seirjax.errors import InputError, import_extra
from seirjax.findings import warning
from seirjax.fitting.sampling import Sample, check_count, distrust, reflected
from seirjax.inference.density import Density
from seirjax.model.arrays import Array
from seirjax.runtime.progress import Progress, stage

# The solves of two machines agree on a loss far better than this.
_SAME_LOSS = {"rel_tol": 1e-6, "abs_tol": 1e-3}
_REMEDY = "Fix parameters that the data do not determine, or give fit.problem to a sampler."


def _solved_again(fit: Any) -> tuple[Any, Any]:
    """Solve a fit's problem at its estimates. Raises `InputError` if the files have changed."""
    import_extra("petab", "petab", "A PEtab problem")
    from seirjax.fitting.petab.evaluation import TightSolve
    from seirjax.fitting.petab.setup import PetabSetup
    from seirjax.fitting.petab.study import read_study

    setup = PetabSetup.of(fit._study or read_study(Path(fit.source)), fit.settings)
    if {each.name: [each.low, each.high] for each in setup.free} == fit.search["bounds"]:
        exact, estimates = TightSolve(setup), fit.parameters["estimate"]
        at = exact.at(np.array([each.working(estimates[each.name]) for each in setup.free]))
        pairs = (at.loss, fit.loss), (at.objective, fit.search["objective"])
        if all(math.isclose(*pair, **_SAME_LOSS) for pair in pairs):
            return exact, at
    raise InputError(f"{fit.source} is no longer the problem that was fitted.")


def density_of(fit: Any) -> Density:
    """Give a PEtab fit's log posterior, which starts from its estimates."""
    try:
        exact, at = _solved_again(fit)
    except InputError as error:
        raise InputError(f"A PEtab fit's density needs the problem's own files. {error}") from None
    from seirjax.fitting.petab.posterior import density_at

    return density_at(exact.problem, at.w)


def sample_of(fit: Any, count: int, seed: int = 0, progress: Progress = None) -> Sample:
    """Draw from a PEtab fit's posterior. Call it in 64-bit mode."""
    check_count("The number of draws", count)
    check_count("seed", seed, 0, 2**32 - 1)
    if fit.covariance.empty:
        raise InputError("No parameter of this fit is estimated, so there is nothing to draw.")
    try:
        exact, at = _solved_again(fit)
    except InputError as error:
        text = (
            "These draws come from the normal approximation, without the model. Each parameter's "
            "own spread is about right. Where parameters trade off along a curve, a whole draw may "
            f"fit the data badly. For draws that follow the model, restore its files. {error}"
        )
        return Sample(
            _table(fit, _normal_draws(fit, count, seed)), [warning("untrusted-draws", text)]
        )
    from seirjax.fitting.petab.posterior import draw

    with stage(progress, f"Drawing {count:,} times from the fit") as report:
        w, rejected = draw(exact, at, count, seed, report)
    table = _table(fit, w)
    return Sample(table, list(distrust(fit, table, rejected, remedy=_REMEDY)))


def _working(fit: Any, values: Any) -> Float[Array, "*rows free"]:
    values = np.array(values, float)
    return np.log(values, where=fit.covariance.index.isin(fit.search["on_log_scale"]), out=values)


def _bounds(fit: Any) -> Float[Array, "2 free"]:
    return np.transpose([fit.search["bounds"][name] for name in fit.covariance])


def _normal_draws(fit: Any, count: int, seed: int) -> Float[Array, "draws free"]:
    w = _working(fit, fit.parameters["estimate"][fit.covariance.index])
    drawn = np.random.default_rng(seed).multivariate_normal(
        w, fit.covariance, count, check_valid="ignore", method="eigh"
    )
    return reflected(drawn, *_working(fit, _bounds(fit)))


def _table(fit: Any, w: Float[Array, "draws free"]) -> pd.DataFrame:
    logs = fit.covariance.index.isin(fit.search["on_log_scale"])
    values = np.clip(np.exp(w, where=logs, out=w.copy()), *_bounds(fit))
    return pd.DataFrame(values, columns=list(fit.covariance)).rename_axis("draw")
