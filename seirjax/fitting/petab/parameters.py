"""Which parameters of a PEtab problem are estimated, within what bounds and under what priors."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.stats import qmc

from seirjax.errors import InputError, unknown
from seirjax.fitting.petab.system import unsupported
from seirjax.model.arrays import Array
from seirjax.model.distributions import Distribution
from seirjax.problems.parameter_space import FreeParameter
from seirjax.problems.settings import Settings

# The natural logarithm of the base of each scale.
_UNITS = {"lin": None, "log": 1.0, "log10": math.log(10)}
_ON_SCALE = "parameterScale"
_PRIORS = ("uniform", "normal", "laplace", "logNormal", "logLaplace")
_PRIORS += tuple(_ON_SCALE + name for name in ("Uniform", "Normal", "Laplace"))  # type: ignore[assignment]


class Estimated(NamedTuple):
    """An estimated parameter, whose prior may be on its value though it is fitted as a log."""

    free: FreeParameter
    prior_on_value: bool
    starts_from: Distribution | None


def choose_estimated(
    table: pd.DataFrame, settings: Settings
) -> tuple[list[Estimated], dict[str, float]]:
    """The table's choices with the user's on top, and the values of those that are held."""
    for name in (*settings.fix, *settings.asked):
        if name not in table.index:
            raise unknown("parameter of the parameter table", name, table.index)
    estimated, fixed = [], {}
    for name, cells in table.iterrows():
        row = cells.dropna()
        if name in settings.fix:
            fixed[name] = _numbers(settings.fix[name], 1, f"The fixed value of {name}")[0]
        elif int(row["estimate"]) or name in settings.asked:
            found = _estimated(name, row, settings)
            if found.free.low < found.free.high:
                estimated.append(found)
            else:
                fixed[name] = found.free.low
        else:
            fixed[name] = _numbers(row.get("nominalValue"), 1, f"The nominalValue of {name}")[0]
    return estimated, fixed


def _numbers(given: Any, count: int, what: str) -> list[float]:
    try:
        found = np.array(given.split(";") if isinstance(given, str) else given, float).ravel()
    except (ValueError, TypeError):
        found = np.array([])
    if found.size != count or np.isnan(found).any():
        raise InputError(f"{what} must be {'two numbers' if count > 1 else 'a number'}: {given!r}.")
    return found.tolist()


def _estimated(name: str, row: pd.Series, settings: Settings) -> Estimated:
    log = row.get("parameterScale", "lin") != "lin"
    stated = row.get("lowerBound", -math.inf), row.get("upperBound", math.inf)
    low, high = _numbers(settings.bounds.get(name, stated), 2, f"The bounds of {name}")
    prior = _prior(name, row, "objective") if settings.default_priors else None
    prior_on_value = log and not row.get("objectivePriorType", "").startswith(_ON_SCALE)
    if name in settings.priors:
        prior, prior_on_value = Distribution.parse(settings.priors[name]), False
    if prior:
        least, most = prior.support
        # A density may be zero or infinite at an edge of zero.
        low, high = (
            max(low, least or min(1e-9 * high, low if low > 0 else math.inf)),
            min(high, most),
        )
        if name not in settings.priors and prior.family.endswith("uniform"):
            prior = None
    if not (math.isfinite(low) and math.isfinite(high)):
        remedy = f"Give finite ones in the parameter table, or as --bounds {name}=LOW:HIGH."
        raise unsupported(f"estimating {name} with missing or infinite bounds", remedy)
    if low > high or (log and low <= 0):
        raise InputError(
            f"{name} is to lie from {low:g} to {high:g}, by its bounds and any prior. The first "
            f"must be the lower{', and over 0 for a log scale' * log}."
        )
    middle = math.sqrt(low * high) if log else (low + high) / 2
    (nominal,) = _numbers(row.get("nominalValue", middle), 1, f"The nominalValue of {name}")
    guess = min(max(nominal, low), high)
    free = FreeParameter(name, guess, low, high, log, prior)
    return Estimated(free, bool(prior and prior_on_value), _prior(name, row, "initialization"))


def _prior(name: str, row: pd.Series, purpose: str) -> Distribution | None:
    """Read a row's objective or initialization prior, as a distribution of the value."""
    kind, given = row.get(f"{purpose}PriorType"), row.get(f"{purpose}PriorParameters")
    kind = kind or f"{_ON_SCALE}Uniform"
    if kind == f"{_ON_SCALE}Uniform" and given is None:
        return None
    if kind not in _PRIORS:
        raise unknown(f"{purpose}PriorType", kind, _PRIORS)
    first, second = _numbers(given, 2, f"The {purpose}PriorParameters of {name}")
    family = kind.removeprefix(_ON_SCALE).lower()
    unit = _UNITS[row["parameterScale"]] if kind.startswith(_ON_SCALE) else None
    if unit := unit or family.startswith("log"):
        with np.errstate(over="ignore"):
            first, second = float(np.exp(unit * first)), unit * second
            second = float(np.exp(second)) if family == "uniform" else second
        family = "log" + family.removeprefix("log")
    try:
        return Distribution.parse(f"{family}({first!r}, {second!r})")
    except InputError:
        raise InputError(f"{given} are not the parameters of a {kind} prior for {name}.") from None


def choose_starts(
    estimated: Collection[Estimated], count: int, seed: int
) -> Float[Array, "starts free"]:
    """Take the nominal values, then a Latin hypercube over the bounds or initialization priors."""
    shares = qmc.LatinHypercube(len(estimated), rng=seed).random(count - 1)
    starts = np.empty((count, len(estimated)))
    for index, (free, _, prior) in enumerate(estimated):
        low, high = free.working(free.low), free.working(free.high)
        column = low + (high - low) * shares[:, index]
        if prior:
            drawn = prior.in_scipy()
            least, most = drawn.cdf([free.low, free.high])
            values = drawn.ppf(least + (most - least) * shares[:, index])
            column = free.working(np.clip(values, free.low, free.high))
        starts[:, index] = [free.working(free.guess), *column]
    return starts
