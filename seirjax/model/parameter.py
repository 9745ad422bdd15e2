"""A model's parameters: what each means, what it may be, and where a fit looks for it."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from seirjax.errors import InputError, unknown
from seirjax.model.distributions import Distribution, as_text


class Kind(NamedTuple):
    unit: str
    limits: tuple[float, float]
    bounds: tuple[float, float]
    requirement: str


KINDS = {
    "rate": Kind("per day", (0, math.inf), (1e-4, 10), "a rate, which cannot be negative"),
    "duration": Kind("days", (math.ulp(0), math.inf), (0.1, 365), "a duration, which is over 0"),
    "share": Kind("share", (0, 1), (1e-4, 1), "a share, which lies between 0 and 1"),
    "people": Kind("people", (0, math.inf), (0.01, 1e10), "a count, which cannot be negative"),
    "factor": Kind("", (0, math.inf), (1e-3, 10), "a quantity that cannot be negative"),
    "day": Kind("day", (-math.inf, math.inf), (0, 365), "a day"),
    "number": Kind("", (-math.inf, math.inf), (-10, 10), "a number"),
}
_MOST_ELEMENTS = 10_000


def is_array(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


@dataclass(frozen=True)
class Parameter:
    """A named number of a model.

    Args:
        name: As rates refer to it.
        default: Its value until set or fitted. With `labels`, one value for each. An array
            makes it one, whose elements are named by their places: `w_0`, or `w_0_1` in a matrix.
        kind: `rate`, `duration`, `share`, `people`, `factor`, `day` or `number`. It gives the
            unit, and the values that are refused.
        bounds: Where a fit looks for it. Left out, they follow from the kind and the default.
        prior: Such as `"lognormal(0.2, 0.5)"`. Left out, a wide one around the default.
        fit: Whether a fit estimates it unless told to fix it.
        labels: Make it a vector, such as a value for each stratum, whose elements are named
            `name_label`.
        shape: Make it an array of this shape. One default then serves every element.
    """

    name: str
    default: Any
    kind: str = "rate"
    _: KW_ONLY
    bounds: tuple[float, float] | None = None
    prior: str | None = None
    fit: bool = True
    unit: str | None = None
    description: str = ""
    labels: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise unknown(f"kind of parameter (for {self.name})", str(self.kind), KINDS)
        object.__setattr__(self, "labels", tuple(self.labels))
        if self.shape or (is_array(self.default) and not self.labels):
            self._flatten()
        if self.labels:
            given: Any = self.default if hasattr(self.default, "__len__") else None
            if given is not None and len(given) != len(self.labels):
                raise InputError(
                    f"{self.name} needs one value for each of {', '.join(self.labels)}, "
                    f"but has {len(given)}."
                )
            values = [self.default] * len(self.labels) if given is None else given
            object.__setattr__(self, "default", tuple(map(self.checked, values)))
        else:
            object.__setattr__(self, "default", self.checked(self.default))
        if self.bounds is not None:
            object.__setattr__(self, "bounds", self.checked_bounds(self.bounds))
        if self.prior is not None:
            Distribution.parse(self.prior)
            object.__setattr__(self, "prior", as_text(self.prior))
        if self.unit is None:
            object.__setattr__(self, "unit", KINDS[self.kind].unit)

    def _flatten(self) -> None:
        """Store an array as a vector with a label for each place. Formulas see its shape."""
        given = np.array(self.default, object)
        shape = self.shape or given.shape
        shape = tuple(shape) if isinstance(shape, list | tuple) else (shape,)
        if not all(type(n) is int and n > 0 for n in shape) or math.prod(shape) > _MOST_ELEMENTS:
            raise InputError(
                f"The shape of {self.name} must be whole numbers over 0, for at most "
                f"{_MOST_ELEMENTS:,} elements, not {shape}."
            )
        if given.shape not in ((), shape, (math.prod(shape),)):
            raise InputError(f"{self.name} has the shape {shape}, but its default {given.shape}.")
        labels = tuple("_".join(map(str, place)) for place in np.ndindex(shape))
        object.__setattr__(self, "shape", shape)
        object.__setattr__(self, "labels", labels)
        object.__setattr__(self, "default", tuple(given.ravel()) if given.ndim else given.item())

    @property
    def elements(self) -> tuple[str, ...]:
        """The names of the parameter's single numbers."""
        return tuple(f"{self.name}_{label}" for label in self.labels) or (self.name,)

    def checked(self, value: object, name: str | None = None) -> float:
        """Convert `value` to a float, refusing one that this parameter cannot take."""
        name = name or self.name
        try:
            number = math.nan if isinstance(value, str | bool) else float(value)  # type: ignore[arg-type]
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not math.isfinite(number):
            raise InputError(f"{name} must be a finite number, not {value!r}.")
        low, high = KINDS[self.kind].limits
        if not low <= number <= high:
            raise InputError(f"{name} is {number:g}, but it is {KINDS[self.kind].requirement}.")
        return number

    def checked_bounds(self, bounds: object) -> tuple[float, float]:
        """Convert `bounds` to two floats, refusing a range that this parameter cannot take."""
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise InputError(f"The bounds of {self.name} must be two numbers, not {bounds!r}.")
        low, high = (self.checked(bound, f"A bound of {self.name}") for bound in bounds)
        if low >= high:
            raise InputError(
                f"The bounds of {self.name} are crossed: the lower, {low:g}, must be below the "
                f"upper, {high:g}. To hold it at one value, fix it."
            )
        return low, high


def held(name: str, default: Any, kind: str, description: str, **more: Any) -> Parameter:
    """A parameter that a fit leaves as it is, unless asked to estimate it."""
    return Parameter(name, default, kind, fit=False, description=description, **more)
