"""Rebuilding the problem that a fit solved, from what it recorded and none of today's defaults."""

from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd

from seirjax.errors import InputError
from seirjax.fitting.specification import Specification
from seirjax.fitting.summary import tables
from seirjax.inference.density import Density, density_of, refuse_stochastic
from seirjax.inference.outcome import tight_method
from seirjax.inference.search import variances
from seirjax.inference.search.mode import Mode
from seirjax.inference.search.search import mode_at
from seirjax.model.varying.drift import without_knots
from seirjax.models.diseases import NONE
from seirjax.problems.setup import Role, Setup, prepare
from seirjax.solvers.methods import FixedSteps

if TYPE_CHECKING:
    from seirjax.plots.fit_panels import FitLike


def specification_of(fit: "FitLike") -> Specification:
    """State a fit's problem in full, so that no default and no retry has anything left to do."""
    scenario, asked, record = fit.stated, fit.settings, fit.search
    model, values = scenario.model, fit.parameters["estimate"]
    free = [name for name in fit.covariance if record["roles"].get(name) != Role.KNOT]
    starts = {f"initial.{name}" for name in model.compartments}
    # A drift may have held these, or the disease may have set them.
    held = {
        name: float(values[name])
        for name, (each, _) in without_knots(model, model.elements).items()
        if (each.fit or each.kind in ("rate", "duration")) and each.name not in starts
        if name not in free
    }
    # The loss on totals weighs its default series otherwise than the same ones when they are named.
    by_default = asked.likelihood == "sqrt" and not (asked.observe or asked.noise)
    settings = replace(
        asked,
        observe={} if by_default else fit.observed,
        noise={},
        fix={**held, **asked.fix},
        free=tuple(free),
        bounds={name: record["bounds"][name] for name in free},
        priors=record["priors"],
        default_priors=False,
        share=(),
        pool=(),
        retries=False,
    )
    return Specification(scenario, settings, fit.cases)


def repeating(fit: "FitLike") -> Specification:
    """State a fit as it was asked for, to run it again with its defaults and retries."""
    model, settings, starts = fit.stated.model, fit.settings, fit.search["starts"]
    # A number of starts that was the default stays so.
    settings = replace(settings, starts=None if starts == settings.usual_starts(model) else starts)
    # An earlier release estimated every stratum's initial value, whatever the data told apart.
    initial = [model.parameter(f"initial.{name}") for name in model.compartments if model.strata]
    by_stratum = [
        each.name
        for each in initial
        if set(each.elements) <= set(fit.covariance)
        and not settings.named & {each.name, *each.elements}
    ]
    if by_stratum:
        settings = replace(settings, free=(*settings.free, *by_stratum))
    # A fit of format 1 assumed nothing of the generation interval.
    if "generation" not in fit.search:
        settings = replace(settings, disease=NONE)
    return Specification(fit.stated, settings, fit.cases)


def recorded_setup(fit: "FitLike", on_cpu: bool = True) -> Setup:
    """Rebuild a fit's setup, whose `guess` is then the estimate. It solves nothing."""
    spec, values = specification_of(fit), fit.parameters["estimate"]
    setup, bounds = prepare(spec.scenario, spec.cases, spec.settings, on_cpu), spec.settings.bounds
    if set(setup.problem.space.names) != set(bounds):
        raise InputError("This fit's parameters are not those of its model. Run the fit again.")
    # A prior's support may have narrowed the bounds once more.
    free = [
        each._replace(guess=values[each.name], low=bounds[each.name][0], high=bounds[each.name][1])
        for each in setup.free
    ]
    steps = fit.search["steps_a_day"]
    stepping = FixedSteps(np.asarray(steps)) if steps else tight_method(setup.model)
    return replace(setup.with_free(free).changed(stepping=stepping), cut=fit.search["cut"])


def mode_of(fit: "FitLike", on_cpu: bool = True) -> Mode:
    """Rebuild a fit's mode with no search, whether the fit is fresh or was saved.

    Its `value` is the fit's `search["objective"]`, with three exceptions. Format 1 left the priors
    unnormalised. A stochastic fit gives the model without chance, at the posterior medians. A
    region of a joint fit gives its own problem, whose pooled values have the regions' prior.
    """
    with jax.enable_x64(True):
        setup = recorded_setup(fit, on_cpu)
        factors = fit.parameters["estimate"][_knots(fit, setup)].to_numpy()
        levels = np.log(factors).reshape(len(setup.problem.drifts.sd), len(setup.grid.knots)).T
        return replace(mode_at(setup, setup.guess, levels), converged=fit.converged)


def density_at(fit: "FitLike") -> Density:
    """Give a fit's density, holding what its own search held, so that it starts at a mode."""
    refuse_stochastic(fit.settings)
    setup, guide = recorded_setup(fit), None
    names, shared = setup.problem.space.names, fit.settings.share
    elements = set(names) - set(setup.model.all_parameters)
    held = {*shared, *(n for n in elements for vector in shared if n.startswith(f"{vector}_"))}
    if setup.grid.knots:
        guide = mode_of(fit).guide
        held.update(compress(names, variances.places(setup)))
    return density_of(setup, setup.guess, guide, held)


def _knots(fit: "FitLike", setup: Setup) -> list[str]:
    return [name for name in fit.covariance if name not in setup.problem.space.names]


def final_state_of(fit: "FitLike", on_cpu: bool) -> pd.DataFrame:
    """Give the state at the last report, working it out for a fit of format 1, which kept none."""
    if fit.final_state is not None:
        return fit.final_state
    mode = mode_of(fit, on_cpu)
    names = [*mode.setup.problem.space.names, *_knots(fit, mode.setup)]
    # The knots determine the changes, but for those before the first report, which move nothing.
    inverse = np.linalg.pinv(tables.free_jacobian(mode))
    covariance = fit.covariance.loc[names, names].to_numpy()
    return tables.final_state_table(mode, inverse @ covariance @ inverse.T)
