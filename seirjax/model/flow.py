"""A flow: people moving between compartments."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from seirjax.errors import InputError
from seirjax.model.arrays import PerStratum, Scalar
from seirjax.model.formulas.formula import Formula
from seirjax.model.formulas.scope import Scope

Rate: TypeAlias = Callable[[Scalar, Scope, Scope], PerStratum]


def _takes_three(function: Callable[..., PerStratum]) -> bool:
    try:
        inspect.signature(function).bind("t", "y", "p")
    except TypeError:
        return False
    return True


def as_rate(rate: Rate | str, where: str) -> Rate:
    if isinstance(rate, str):
        return Formula(rate)
    if not (callable(rate) and _takes_three(rate)):
        raise InputError(f"{where} must be a formula or a function f(t, y, p), not {rate!r}.")
    return rate


@dataclass(frozen=True, init=False)
class Flow:
    """`rate` people a day move from `source` to `target`. None is outside the population.

    The rate is a formula, or a pure JAX function of time, state and parameters:

        Flow("infection", "S", "I", "beta * S * I / N")
        Flow("infection", "S", "I", lambda t, y, p: p.beta * y.S * y.I / p.N)

    Where the source has stages, a `background` flow, such as natural death, takes people from every
    stage alike. So does an infection. Any other flow takes them after the last stage.
    """

    name: str
    source: str | None
    target: str | None
    rate: Rate
    background: bool

    def __init__(
        self,
        name: str,
        source: str | None,
        target: str | None,
        rate: Rate | str,
        *,
        background: bool = False,
    ) -> None:
        if source == target:
            raise InputError(f"Flow {name} goes nowhere: give it a source and another target.")
        object.__setattr__(self, "name", name)
        object.__setattr__(self, "source", source)
        object.__setattr__(self, "target", target)
        object.__setattr__(self, "rate", as_rate(rate, f"The rate of flow {name}"))
        object.__setattr__(self, "background", bool(background))
