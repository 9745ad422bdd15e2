"""Outputs: the numbers that a batch reports of each run, and that a sensitivity explains."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp

from seirjax.batch.summaries import Summary
from seirjax.errors import InputError
from seirjax.model.arrays import Numeric, Values
from seirjax.model.formula import Formula
from seirjax.model.model import Model
from seirjax.model.reproduction import growth_rate_of, r0_of
from seirjax.solvers.solve import Solution

AT_START = {"R0": r0_of, "growth_rate": growth_rate_of}


@dataclass(frozen=True)
class AtStart:
    """One of `AT_START`, which follow from the parameters with no solve."""

    name: str

    def of(self, model: Model, values: Values) -> Numeric:
        return AT_START[self.name](model, values)


@dataclass(frozen=True)
class OfSolution:
    """A user's function, from what `solve` returns to one number."""

    function: Callable[[Solution], Numeric]

    def of(self, model: Model, curves: dict[str, Numeric]) -> Numeric:
        """`curves` holds each of `solution_series(model)` by name."""
        series = {name: curves[name] for name in model.outputs}
        for name in model.compartments:
            labels = model.strata.names if model.strata else ()
            parts = [curves[f"{name}_{label}"] for label in labels]
            series[name] = jnp.stack(parts, axis=-1) if parts else curves[name]
        times = jnp.arange(len(curves[model.columns[0]]), dtype=float)
        try:
            value = self.function(Solution(times, series, model))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                "An output function must be written with jax.numpy, with jnp.where in place of "
                "`if` and of masks, since it is compiled and differentiated."
            ) from error
        if not (isinstance(value, jax.Array | float | int) and jnp.shape(value) == ()):
            raise InputError(f"An output function must return one number, not {value!r}.")
        return jnp.asarray(value, float)


@dataclass(frozen=True)
class Accrued:
    """What there was on day 0, plus a summary of what has come since."""

    before: Summary
    since: Summary


Output: TypeAlias = Summary | Accrued | AtStart | OfSolution


@dataclass(frozen=True)
class Part(Formula):
    """A stratum's compartment, whose name, such as `S_0-4`, may not be one in a formula."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "_evaluate", lambda t, y, p: y[self.text])
        object.__setattr__(self, "names", frozenset({self.text}))
        object.__setattr__(self, "counted", frozenset())

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Part, (self.text,)


def solution_series(model: Model) -> dict[str, Formula]:
    """The curves that a solution holds: the compartments, then the model's own outputs."""
    kind = Part if model.strata else Formula
    return {name: kind(name) for name in model.columns} | dict(model.outputs)


def all_series(model: Model) -> dict[str, Formula]:
    """Those of a solution, and each stratified compartment's total."""
    totals = {name: Formula(name) for name in model.compartments}
    return totals | solution_series(model)
