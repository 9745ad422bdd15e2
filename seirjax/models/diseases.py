"""The catalogue of diseases, which diseases.toml holds."""

import tomllib
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from seirjax.errors import InputError, unknown
from seirjax.model.entries import listed_numbers
from seirjax.model.parameter import Parameter

# As a disease, this asks a fit to assume nothing of the generation interval.
NONE = "none"
_ALIASES = {"covid": "covid-19", "covid19": "covid-19", "flu": "influenza", "monkeypox": "mpox"}
# In a compartmental fit, that of a mean which the user gives with no standard error.
_GIVEN_UNCERTAINTY = 0.02
_LONGEST = 36_525


class Generation(NamedTuple):
    """A generation interval in days. `uncertainty` is the sd of the log of its mean."""

    mean: float
    sd: float
    uncertainty: float
    # The disease's name as a sentence has it, and where the figures are from.
    title: str | None = None
    source: str | None = None


@cache
def catalogue() -> dict[str, dict[str, Any]]:
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))


def entry(name: Any) -> dict[str, Any]:
    """A disease's table, on top of that of the disease which it is a `variant_of`."""
    key = "-".join(str(name).casefold().replace("_", " ").split())
    key = _ALIASES.get(key, key)
    if key == NONE:
        return {}
    if key not in catalogue():
        error = unknown("disease", str(name), [*catalogue(), NONE])
        raise InputError(
            f"{error} For any other, give its generation interval: --generation MEAN,SD."
        )
    own = catalogue()[key]
    return catalogue()[own.get("variant_of", key)] | own


def of_disease(name: Any) -> Generation | None:
    if not (disease := entry(name)):
        return None
    mean, sd, uncertainty, source = (
        disease["generation"][n] for n in ("mean", "sd", "uncertainty", "source")
    )
    return Generation(mean, sd, uncertainty, disease["title"], source)


def as_given(given: Any) -> Generation:
    """Parse a mean, an sd and optionally the mean's standard error, from text or numbers."""
    parts = listed_numbers(given, "the generation interval")
    if len(parts) not in (2, 3):
        raise InputError(
            f"A generation interval is its mean and sd in days, like --generation 5,2, "
            f"and then, if the mean is uncertain, its standard error. It cannot be {given!r}."
        )
    mean, sd = (
        Parameter(f"The generation interval's {name}", part, "duration").default
        for name, part in zip(("mean", "sd"), parts, strict=False)
    )
    if max(mean, sd) > _LONGEST:
        raise InputError(f"A generation interval is in days, and at most {_LONGEST:,}.")
    error = relative_error("the generation interval", mean, *parts[2:])
    return Generation(mean, sd, error or _GIVEN_UNCERTAINTY)


def relative_error(of: str, mean: float, error: Any = 0.0) -> float:
    """Check the standard error of a mean, and give it as the sd of the mean's logarithm."""
    error = Parameter(f"The standard error of {of}", error, "factor").default
    if error > mean / 2:
        raise InputError(
            f"The standard error of {of}, {error:g}, is over half of its mean. It is that of the "
            "mean, and not the spread between people."
        )
    return error / mean
