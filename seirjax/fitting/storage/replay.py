"""Rebuilding the problem that a fit solved, from what it recorded and none of today's defaults."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from seirjax.errors import InputError
from seirjax.fitting.defaults.attempts import GENERATION, NARROW
from seirjax.fitting.storage.record import FitRecord
from seirjax.fitting.summary import tables
from seirjax.inference.outcome import tight_method
from seirjax.inference.search.mode import Mode
from seirjax.inference.search.search import mode_at
from seirjax.model.distributions import Distribution
from seirjax.model.values import following
from seirjax.model.varying.drift import without_knots
from seirjax.problems.problem import AT_START
from seirjax.problems.setup import Setup, prepare
from seirjax.solvers.methods import FixedSteps


def recorded_setup(fit: FitRecord, on_cpu: bool = True) -> Setup:
    """Rebuild a fit's setup: its free parameters, bounds, priors, likelihoods and steps."""
    scenario, record = fit.stated, fit.search
    model = scenario.model
    knots = set(model.elements) - set(without_knots(model, dict.fromkeys(model.elements)))
    values = fit.parameters["estimate"].drop(list(knots)).to_dict()
    estimated = [name for name in fit.covariance if name in values]
    priors = {name: Distribution.parse(text) for name, text in record["priors"].items()}
    derived = {n: str(x) for n, x in priors.items() if n in AT_START and n not in values}
    # The loss on totals weighs its default series otherwise than the same ones when they are named.
    by_default = fit.settings.likelihood == "sqrt" and not (
        fit.settings.observe or fit.settings.noise
    )
    settings = replace(
        fit.settings,
        observe={} if by_default else fit.observed,
        noise={},
        share=(),
        pool=(),
        priors={**fit.settings.priors, **derived},
    )
    # The disease may have set these. Formulas go on following the parameters that they read.
    formulas = following(model, {*scenario.parameters, *settings.fix, *estimated})
    defaults = {
        name: values[name]
        for each in model.parameters
        if each.kind in ("rate", "duration")
        for name in each.elements
        if name not in formulas
    }
    setup = prepare(scenario, fit.cases, settings, on_cpu, defaults)
    usual = setup.problem.space.names
    if set(usual) != set(estimated):
        held = {name: values[name] for name in usual if name in values and name not in estimated}
        free = (*settings.free, *(name for name in estimated if name not in usual))
        settings = replace(settings, fix={**settings.fix, **held}, free=free)
        setup = replace(prepare(scenario, fit.cases, settings, on_cpu, defaults), held=tuple(held))
    if set(setup.problem.space.names) != set(estimated):
        raise InputError("This fit's parameters are not those of its model. Run the fit again.")

    free_parameters = []
    for each in setup.free:
        low, high = record["bounds"][each.name]
        free_parameters.append(
            each._replace(guess=values[each.name], low=low, high=high, prior=priors.get(each.name))
        )
    steps = record["steps_a_day"]
    stepping = FixedSteps(np.asarray(steps)) if steps else tight_method(setup.model)
    setup = setup.with_free(free_parameters).changed(stepping=stepping)
    return replace(setup, cut=record.get("cut") or _cut_in_format_2(fit, priors))


def _cut_in_format_2(fit: FitRecord, priors: dict[str, Distribution]) -> dict[str, float]:
    narrowed = GENERATION in priors and priors[GENERATION].arguments[1] == NARROW
    if not narrowed or GENERATION in fit.settings.priors:
        return {}
    return {GENERATION: (fit.search.get("generation") or {"uncertainty": 0.5})["uncertainty"]}


def mode_of(fit: FitRecord, on_cpu: bool = True) -> Mode:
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


def _knots(fit: FitRecord, setup: Setup) -> list[str]:
    return [name for name in fit.covariance if name not in setup.problem.space.names]


def final_state_of(fit: FitRecord, on_cpu: bool) -> pd.DataFrame:
    """Give the state at the last report, working it out for a fit of format 1, which kept none."""
    if fit.final_state is not None:
        return fit.final_state
    mode = mode_of(fit, on_cpu)
    names = [*mode.setup.problem.space.names, *_knots(fit, mode.setup)]
    # The knots determine the changes, but for those before the first report, which move nothing.
    inverse = np.linalg.pinv(tables.free_jacobian(mode))
    covariance = fit.covariance.loc[names, names].to_numpy()
    return tables.final_state_table(mode, inverse @ covariance @ inverse.T)
