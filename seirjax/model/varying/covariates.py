"""Covariates: measured curves, such as mobility, that a model's formulas read by name.

A covariate X is three values beside the parameters: `X`, an array of evenly spaced values;
`X.start`, the time of the first; and `X.step`, the days between two. They are numbers and no part
of the model, so other values compile nothing. No fit or table takes them for parameters.

A covariate runs straight from one value to the next, and keeps its first before them and its last
after them. It has no jumps, so the solver needs no breaks for it.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from seirjax.errors import InputError
from seirjax.model.arrays import Array, PerStratum, Scalar, Values, namespace
from seirjax.model.parameter import Parameter

Samples = Float[Array, " samples *strata"]

# Arrays are padded to this length or a double of it, so that they share a program.
_ROOM = 1024
_MOST_SAMPLES = 200_000


@dataclass(frozen=True)
class Supplied(Parameter):
    """One of a covariate's three values. It has no elements to estimate or to list."""

    @property
    def elements(self) -> tuple[str, ...]:
        return ()


def supplied(name: str) -> tuple[Supplied, ...]:
    return (
        Supplied(name, 0.0, "number", fit=False, description="a covariate"),
        Supplied(f"{name}.start", 0.0, "day", fit=False),
        Supplied(f"{name}.step", 1.0, "duration", fit=False),
    )


def covariate_at(name: str, values: Values, day: Scalar, unit: float) -> PerStratum:
    """A covariate's value on a day. `unit` is the length of the model's time unit in days."""
    if name not in values:
        raise InputError(
            f"The covariate {name} has no values. Give a file with a column of that name, as in "
            f"--set {name}=FILE, or a number to hold it at."
        )
    xp = namespace(values[name], values[f"{name}.start"], day)
    samples = xp.asarray(values[name])
    last = len(samples) - 1
    if not last:
        return samples[0]
    place = xp.clip((day - unit * values[f"{name}.start"]) / values[f"{name}.step"], 0, last)
    before = xp.clip(xp.floor(place).astype("int32"), 0, last - 1)
    return samples[before] + (place - before.astype(place.dtype)) * (
        samples[before + 1] - samples[before]
    )


def checked_samples(name: str, given: Any) -> Samples:
    """A covariate's values as an array of the usual length, if they are all numbers."""
    if hasattr(given, "items"):
        raise InputError(
            f"Here the covariate {name} takes an array with a value for each day from day 0. "
            "simulate takes values by date."
        )
    samples = np.atleast_1d(as_numbers(name, given))
    if not (samples.size and np.isfinite(samples).all()):
        raise InputError(f"The covariate {name} must have a finite number for each day.")
    room = max(_ROOM, 1 << (len(samples) - 1).bit_length())
    return np.concatenate([samples, np.repeat(samples[-1:], room - len(samples), axis=0)])


def padded(covariates: Iterable[str], settings: Values) -> dict[str, Any]:
    """Pad the covariates in `settings` to the usual length. JAX's arrays stay as they are."""
    plain = [n for n in covariates if n in settings and not isinstance(settings[n], jax.Array)]
    return {**settings, **{name: checked_samples(name, settings[name]) for name in plain}}


def as_numbers(name: str, given: Any) -> Float[Array, "..."]:
    try:
        return np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"The covariate {name} takes numbers, not {repr(given)[:80]}.") from None


def evenly(name: str, days: Float[Array, " given"], given: Samples, unit: float) -> dict[str, Any]:
    """Interpolate values on some days to a covariate's evenly spaced form. NaN is a gap."""
    order = np.argsort(days, kind="stable")
    days, columns = np.asarray(days, float)[order], given[order].reshape(len(days), -1).T
    if np.isinf(columns).any() or np.isnan(columns).all(axis=1).any():
        raise InputError(f"The covariate {name} needs at least one value, and each must be finite.")
    if (twice := np.diff(days) == 0).any():
        raise InputError(f"The covariate {name} has two values for day {days[twice.argmax()]:g}.")
    known = days[~np.isnan(columns).all(axis=0)]
    step = max(np.diff(known).min(initial=1.0), np.ptp(known) / _MOST_SAMPLES)
    grid = known[0] + step * np.arange(np.ceil(np.ptp(known) / step - 1e-9) + 1)
    filled = [np.interp(grid, days[~np.isnan(x)], x[~np.isnan(x)]) for x in columns]
    return {
        name: np.transpose(filled).reshape(-1, *given.shape[1:]).tolist(),
        f"{name}.start": float(known[0] / unit),
        f"{name}.step": float(step),
    }


def sampled(name: str, settings: Mapping[str, Any], unit: float) -> tuple[np.ndarray, Samples]:
    """A covariate's days and values, from its evenly spaced form."""
    samples = np.atleast_1d(np.asarray(settings[name], float))
    steps = settings.get(f"{name}.step", 1.0) * np.arange(len(samples))
    return np.round(unit * settings.get(f"{name}.start", 0.0) + steps, 9), samples


def spliced(
    name: str,
    old: tuple[np.ndarray, Samples],
    new: tuple[np.ndarray, Samples],
    since: float,
    chosen: np.ndarray | None = None,
) -> tuple[np.ndarray, Samples]:
    """Days and values in which the `new` take over at `since`, in all strata or those `chosen`."""
    (old_days, before), (new_days, after) = old, new
    if chosen is not None and after.ndim > 1:
        raise InputError(f"{name} is one stratum's, and takes one number for each day.")
    strata = max(before.shape[1:], after.shape[1:]) if chosen is None else chosen.shape
    if {before.shape[1:], after.shape[1:]} - {(), strata}:
        raise InputError(f"The covariate {name} takes a number a day, or one for each stratum.")
    if strata:
        before, after = (x.reshape(len(x), -1) * np.ones(strata) for x in (before, after))
    if old_days[-1] < since - 1:
        # The last old value holds until then, and does not slide towards the first new one.
        old_days, before = np.append(old_days, since - 1), np.concatenate([before, before[-1:]])
    earlier = old_days < since
    if chosen is None:
        return np.append(old_days[earlier], new_days), np.concatenate([before[earlier], after])
    # Each stratum has gaps on the days that only others have, and `evenly` fills those.
    days = np.union1d(old_days, new_days)
    values = np.full((len(days), *strata), np.nan)
    values[np.searchsorted(days, old_days)] = np.where(chosen & ~earlier[:, None], np.nan, before)
    values[np.searchsorted(days, new_days), chosen] = after[:, 0]
    return days, values
