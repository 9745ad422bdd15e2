"""A flow: people moving between compartments."""

import inspect
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import numpy as np

from seirjax.errors import InputError
from seirjax.model.arrays import PerStratum, Scalar
from seirjax.model.formulas.formula import Formula
from seirjax.model.formulas.scope import Scope

Rate: TypeAlias = Callable[[Scalar, Scope, Scope], PerStratum]


class _Snapshot:
    """A callable pytree, such as an Equinox module, that is compared and hashed by its numbers.

    Programs are found by a model's hash, so other weights must make another model.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__ = jax.tree.map(
            lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, function
        )
        leaves, structure = jax.tree.flatten(self.__wrapped__)
        self._key = structure, tuple(map(_identity, leaves))

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.__wrapped__(*arguments, **named)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Snapshot) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key[1])


def _can_hash(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _identity(leaf: Any) -> Hashable:
    """An array's content, or the leaf itself. What is traced or can change equals nothing else."""
    if isinstance(leaf, np.ndarray | jax.Array) and not isinstance(leaf, jax.core.Tracer):
        return leaf.shape, str(leaf.dtype), np.asarray(leaf).tobytes()
    return leaf if _can_hash(leaf) else object()


def hashable(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a user's function fit to be part of the key of a compiled program."""
    return function if _can_hash(function) else _Snapshot(function)


def _takes_three(function: Callable[..., PerStratum]) -> bool:
    try:
        inspect.signature(function).bind("t", "y", "p")
    except TypeError:
        return False
    return True


def as_rate(rate: Rate | str, where: str) -> Rate:
    """Check a formula or a function of time, state and parameters. `where` names it in errors."""
    if isinstance(rate, str):
        return Formula(rate)
    if not (callable(rate) and _takes_three(rate)):
        raise InputError(f"{where} must be a formula or a function f(t, y, p), not {rate!r}.")
    return hashable(rate)


def as_field(field: Any, model: str) -> Callable[..., Any]:
    """Check a model's vector field, which is a function or a diffrax `ODETerm`."""
    if hasattr(field, "vf"):
        import diffrax

        if not isinstance(field, diffrax.ODETerm):
            raise InputError(
                f"A model is one ODETerm, not a {type(field).__name__}. For chance, state its "
                "flows and use simulate_stochastic."
            )
        field = field.vector_field if type(field) is diffrax.ODETerm else field.vf
    if not (callable(field) and _takes_three(field)):
        raise InputError(
            f"The vector field of {model} must be a function f(t, y, p) or a diffrax ODETerm, not "
            f"{field!r}."
        )
    return hashable(field)


@dataclass(frozen=True, init=False)
class Flow:
    """`rate` people a day move from `source` to `target`. None is outside the population.

    The rate is a formula, or a JAX function or Equinox module of time, state and parameters:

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
