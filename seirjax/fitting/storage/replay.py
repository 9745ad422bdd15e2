"""A saved fit's problem again, from what the fit recorded and none of today's defaults."""

import numpy as np
import pandas as pd

from seirjax.errors import InputError
from seirjax.fitting.storage.record import FitRecord
from seirjax.fitting.summary import tables
from seirjax.inference.outcome import linearized, tight_method
from seirjax.inference.search.mode import Mode
from seirjax.inference.search.path_search import mode_through
from seirjax.model.varying.drift import without_knots
from seirjax.problems.settings import Settings
from seirjax.problems.setup import Setup, prepare
from seirjax.solvers.methods import FixedSteps


def recorded_setup(fit: FitRecord, on_cpu: bool = True) -> Setup:
    estimates = without_knots(fit.stated.model, fit.parameters["estimate"].to_dict())
    bounds = {name: fit.search["bounds"][name] for name in fit.covariance if name in estimates}
    # The first compartment must go on being what remains of N.
    of_model = {
        n: x
        for n, x in estimates.items()
        if n in fit.scenario.parameters or n not in fit.stated.model.elements
    }
    settings = Settings(
        observe=fit.observed,
        fix={name: value for name, value in of_model.items() if name not in bounds},
        bounds=bounds,
        likelihood=next(iter(fit.observed.values()))["likelihood"],
        default_priors=False,
        complete_rows=fit.settings.complete_rows,
    )
    setup = prepare(fit.stated, fit.cases, settings, on_cpu)
    if {each.name for each in setup.free} != set(bounds):
        raise InputError("This fit's parameters are not those of its model. Run the fit again.")
    steps = fit.search["steps_a_day"]
    return setup.changed(
        stepping=FixedSteps(np.asarray(steps)) if steps else tight_method(setup.model)
    )


def final_state_of(fit: FitRecord, on_cpu: bool) -> pd.DataFrame:
    """A fit of format 1 kept none by name. Its estimates and their covariance give it."""
    if fit.final_state is not None:
        return fit.final_state
    setup, estimates = recorded_setup(fit, on_cpu), fit.parameters["estimate"]
    w = np.array([each.working(estimates[each.name]) for each in setup.free])
    names = [each.name for each in setup.free]
    if not setup.grid.knots:
        mode = Mode(setup, w, fit.loss, True, None, *linearized(setup, w))  # type: ignore[arg-type]
        return tables.final_state_table(mode, fit.covariance.loc[names, names].to_numpy())
    knots = [
        name for name in fit.stated.model.elements if name in fit.covariance and name not in names
    ]
    levels = np.log(estimates[knots].to_numpy()).reshape(-1, len(setup.grid.knots)).T
    mode = mode_through(setup, w, levels)
    # The knots determine the changes, but for those before the first report, which move nothing.
    inverse = np.linalg.pinv(tables.free_jacobian(mode))
    covariance = fit.covariance.loc[names + knots, names + knots].to_numpy()
    return tables.final_state_table(mode, inverse @ covariance @ inverse.T)
