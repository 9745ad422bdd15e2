"""Holding a model's generation interval to what is known of the disease.

Counts tell how fast an epidemic grows, and R follows from that only with the length of a
generation, which they cannot tell. So the rates that set it start from values that give the
disease's, and its mean and sd get priors.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from seirjax.data.cases import Cases
from seirjax.errors import InputError
from seirjax.findings import Finding, warning
from seirjax.fitting.diagnostics.identifiability import PRIOR
from seirjax.model.analysis.generation import generation_of
from seirjax.model.arrays import Array, Values
from seirjax.model.model import Model
from seirjax.model.populations import infections, populations
from seirjax.model.scenarios.scenario import Scenario, without_drift_knots
from seirjax.model.values import checked, flatten, resolve
from seirjax.models import diseases
from seirjax.models.diseases import Generation
from seirjax.models.renewal import SCALE
from seirjax.problems.covariates import covariate_values
from seirjax.problems.settings import Settings
from seirjax.runtime.programs import program
from seirjax.solvers.derivatives import with_jacobian

GENERATION = "generation_mean"
# Standard deviations of logarithms: of the mean with no disease known, and of the interval's sd.
_UNKNOWN, _OF_THE_SD = 0.5, 0.15
# A parameter sets the generation if a change in it moves that by this share of the change.
_SETS_IT = 0.05
# As logarithms: how far a model's own interval may be off, and how far a default may be moved.
_CLOSE_ENOUGH, _FARTHEST = 0.1, 2.5


@dataclass(frozen=True)
class NaturalHistory:
    """What a fit assumes of the generation interval.

    Args:
        known: That of the disease, or the one given.
        defaults: The parameters that set it, at values that give it or come nearest.
        priors: On `generation_mean` and `generation_sd`, if any of those parameters is free.
    """

    known: Generation | None = None
    defaults: dict[str, float] = field(default_factory=dict)
    priors: dict[str, str] = field(default_factory=dict)


def known_generation(cases: Cases, settings: Settings) -> Generation | None:
    """Give the stated generation interval, or else that of the named or published disease."""
    if settings.generation is not None:
        return diseases.as_given(settings.generation)
    if settings.disease is not None:
        return diseases.of_disease(settings.disease)
    implied = settings.default_priors and cases.disease in diseases.catalogue()
    return diseases.of_disease(cases.disease) if implied else None


def natural_history(scenario: Scenario, cases: Cases, settings: Settings) -> NaturalHistory:
    scenario, known = without_drift_knots(scenario), known_generation(cases, settings)
    model, asked_for = scenario.model, known and (settings.generation or settings.disease)
    if asked_for and not infections(model):
        raise InputError(
            f"{model.name} has no flow of infection, and so no generation interval to set. Write "
            "it with flows, and list its infected compartments."
        )
    # Between hosts and vectors, a model's generation is half of the disease's.
    presumed = infections(model) and settings.default_priors and settings.disease is None
    if not (asked_for or (presumed and len(populations(model)) == 1)):
        return NaturalHistory()

    fixed = {
        n: x for n, x in settings.fix.items() if n in model.all_parameters or n in model.elements
    }
    fixed |= covariate_values(scenario, cases, settings)
    people = {"N": cases.population} if cases.population and not model.strata else {}
    values = checked(model, {**people, **scenario.parameters, **fixed})
    names = tuple(
        name for name in model.elements if _is_open(name, scenario, settings, bool(asked_for))
    )
    start = np.log([max(flatten(model, values)[name], 1e-300) for name in names])
    run = program(_log_generation, (model, names), (start, values), hot=False)
    logs, jacobian = map(np.asarray, run(start, values))
    # The elements of a vector count together.
    owners = np.array([model.parameter(name).name for name in names])
    setting = np.array(
        [np.abs(jacobian[0, owners == owner]).sum() > _SETS_IT for owner in owners], bool
    )
    if not (np.isfinite(logs).all() and setting.any()):
        return NaturalHistory(known)

    found = start
    if known:
        low, high = _limits(model, names, start, setting)
        # The mean is to be met within 1%. A model of few stages can only come near the sd.
        target, weights = np.log([known.mean, known.sd]), np.array([100.0, 5.0])
        for _ in range(30):
            # Gauss-Newton, with a pull to the defaults to settle what the targets leave open.
            gradient = (weights**2 * (logs - target)) @ jacobian + found - start
            moving = np.where(gradient > 0, found > low, found < high)
            weighed = weights[:, None] * jacobian * moving
            step = np.linalg.solve(weighed.T @ weighed + 4 * np.eye(len(names)), gradient * moving)
            found = np.clip(found - np.clip(step, -0.5, 0.5), low, high)
            logs, jacobian = map(np.asarray, run(found, values))
    mean, sd = np.exp(logs)
    priors = {
        "generation_mean": f"lognormal({mean:.4g}, {known.uncertainty if known else _UNKNOWN})"
    }
    if known:
        priors["generation_sd"] = (
            f"lognormal({sd:.4g}, {np.hypot(_OF_THE_SD, known.uncertainty):.2g})"
        )
    defaults = {
        name: float(np.exp(x)) for name, x, sets in zip(names, found, setting, strict=True) if sets
    }
    stated = settings.named
    is_free = any(
        model.parameter(name).fit or {name, model.parameter(name).name} & stated
        for name in defaults
    )
    priors = {} if stated & set(priors) or not is_free else priors
    return NaturalHistory(known, defaults, priors)


def _is_open(name: str, scenario: Scenario, settings: Settings, asked_for: bool) -> bool:
    """Tell whether the disease may set this parameter. What the user or the model says wins."""
    model, parameter = scenario.model, scenario.model.parameter(name)
    own = {name, parameter.name}
    if parameter.kind not in ("rate", "duration") or parameter.name in model.transmission:
        return False
    if parameter.name not in {each.name for each in model.parameters} or own & {
        *settings.fix,
        *settings.priors,
    }:
        return False
    if parameter.fit or own & settings.asked:
        return asked_for or parameter.prior is None
    return asked_for and not own & set(scenario.parameters)


def _limits(
    model: Model, names: tuple[str, ...], start: Float[Array, " names"], setting: Any
) -> tuple[Float[Array, " names"], Float[Array, " names"]]:
    bounds = np.array([model.parameter(name).bounds or (0, np.inf) for name in names], float)
    # A little inside, since a fit's first start must be.
    low, high = np.log(np.maximum(bounds, 1e-300)).T + np.array([[0.01], [-0.01]])
    ends = np.clip(start - _FARTHEST, low, high), np.clip(start + _FARTHEST, low, high)
    return np.where(setting, ends[0], start), np.where(setting, ends[1], start)


def _log_generation(
    model: Model, names: tuple[str, ...], logs: Float[Array, " names"], values: Values
) -> tuple[Float[Array, "2"], Float[Array, "2 names"]]:
    def at(logs: Array) -> Array:
        moved = dict(zip(names, jnp.exp(logs), strict=True))
        return jnp.log(generation_of(model, resolve(model, {**values, **moved}, logs.dtype)))

    return with_jacobian(at)(logs)


def owed_to_the_disease(
    history: NaturalHistory, derived: pd.DataFrame, held: Collection[str]
) -> pd.DataFrame:
    """Mark the generation interval as `prior` if it was held, or if data hardly narrowed it."""
    if SCALE in held:
        held = [GENERATION]
    elif GENERATION not in history.priors or GENERATION not in derived.index:
        return derived
    lower, upper = derived.loc[GENERATION, ["lower", "upper"]]
    sd = history.known.uncertainty if history.known else _UNKNOWN
    if GENERATION not in held and not upper > lower * np.exp(2 * sd):
        return derived
    of_generation = derived.index.isin([GENERATION, "generation_sd"])
    return derived.assign(status=derived["status"].mask(of_generation, PRIOR))


def generation_warnings(history: NaturalHistory, derived: Any, model: Model) -> list[Finding]:
    """Warn where the fit's generation interval is not the disease's, and R is the worse for it."""
    known = history.known
    if not known or not {"generation_mean", "generation_sd", "R0"} <= set(derived.index):
        return []
    mean, sd, r0 = derived["estimate"][["generation_mean", "generation_sd", "R0"]]
    whose = f"that of {known.title}" if known.title else "the one given"
    if abs(np.log(mean / known.mean)) > _CLOSE_ENOUGH + 2 * known.uncertainty:
        cause = (
            "The data put it there"
            if history.priors
            else (
                "Fixed values or the model's own priors set it. With --disease, "
                "the disease sets all that you did not fix"
            )
        )
        return [
            warning(
                "generation-mean",
                f"This fit's generation interval is {mean:.3g} days, and {whose} is "
                f"{known.mean:.3g}. R depends on it. {cause}.",
            )
        ]
    # By Euler and Lotka's equation for a gamma distribution (Wallinga and Lipsitch 2007).
    # The growth is that which R0 gives, and not the fit's, which immunity may have slowed.
    growth = (r0 ** ((sd / mean) ** 2) - 1) * mean / sd**2
    shape = (known.mean / known.sd) ** 2
    implied = max(1 + growth * mean / shape, 0) ** shape
    if implied and abs(np.log(implied / r0)) > 2.5 * _CLOSE_ENOUGH:
        return [
            warning(
                "generation-sd",
                f"The generation interval of {model.name} has an sd of {sd:.2g} days, and {whose} "
                f"of {known.sd:.2g}. With the latter, the same growth means an R0 of "
                f"{implied:.3g}. Give the model stages, or use `seirjax rt`, which matches both.",
            )
        ]
    return []
