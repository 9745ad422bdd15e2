"""The mathematics of SBML and PEtab as trees, and their values. No text is ever run.

An expression is a number, a name, or a tuple of an operation and its arguments. Operations have
MathML's names. Truth is 1 and falsehood 0, since both formats let them mix with numbers.
"""

from collections.abc import Callable, Collection, Iterator
from functools import reduce
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from seirjax.model.arrays import Array

Expression: TypeAlias = float | str | tuple
# The value of each name, and of each expression that has been worked out from them.
Known: TypeAlias = dict[Any, Array]

# No identifier can look like this.
TIME = "<time>"
RELATIONS = {"lt": lax.lt, "leq": lax.le, "gt": lax.gt, "geq": lax.ge, "eq": lax.eq, "neq": lax.ne}
# These jump, as relations do.
ROUNDINGS = ("floor", "ceiling", "rem", "quotient", "sign")


def _folded(combine: Callable[[Array, Array], Array], empty: float) -> Callable[..., Array]:
    return lambda *parts: reduce(combine, parts) if parts else np.float64(empty)


def _as_number(test: Callable[..., Array]) -> Callable[..., Array]:
    return lambda *parts: jnp.asarray(test(*parts), float)


def _logical(combine: Callable[[Array, Array], Array], empty: bool) -> Callable[..., Array]:
    return _as_number(lambda *parts: reduce(combine, (part != 0 for part in parts), empty))


def _power(base: Array, exponent: Array) -> Array:
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 100:
        return lax.integer_pow(base, int(exponent))
    # The slope of a root is infinite at zero, where compartments often start.
    empty = (base == 0) & (exponent > 0)
    return jnp.where(empty, base * (exponent == 1), jnp.where(empty, 1.0, base) ** exponent)


def _piecewise(*parts: Array) -> Array:
    """Choose among pairs of a value and its condition, or else the last argument."""
    value = parts[-1] if len(parts) % 2 else np.nan
    for index in reversed(range(0, len(parts) - 1, 2)):
        value = jnp.where(parts[index + 1] != 0, parts[index], value)
    return value


_WAVES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
OPERATIONS: dict[str, Callable[..., Array]] = {
    "plus": _folded(lax.add, 0.0),
    "times": _folded(lax.mul, 1.0),
    "minus": lambda x, y=None: lax.neg(x) if y is None else lax.sub(x, y),
    "divide": lax.div,
    "power": _power,
    "exp": lax.exp,
    "ln": lax.log,
    "abs": jnp.abs,
    "min": _folded(jnp.minimum, np.inf),
    "max": _folded(jnp.maximum, -np.inf),
    "floor": jnp.floor,
    "ceiling": jnp.ceil,
    "sign": jnp.sign,
    "rem": lax.rem,
    "quotient": lambda x, y: jnp.trunc(x / y),
    "piecewise": _piecewise,
    "and": _logical(jnp.logical_and, True),
    "or": _logical(jnp.logical_or, False),
    "xor": _logical(jnp.logical_xor, False),
    "not": _as_number(lambda x: x == 0),
    **{name: _as_number(test) for name, test in RELATIONS.items()},
    **{name: getattr(jnp, name) for wave in _WAVES for name in (wave, f"arc{wave}")},
}


def evaluate(expression: Expression, known: Known) -> Array:
    """Evaluate an expression. Its parts' values are added to `known`, so each is traced once."""
    if isinstance(expression, float):
        return np.float64(expression)
    if isinstance(expression, tuple) and expression not in known:
        name, *arguments = expression
        known[expression] = OPERATIONS[name](*(evaluate(each, known) for each in arguments))
    return known[expression]


def parts(*expressions: Expression) -> list[Expression]:
    """Every distinct expression within these, each after its own parts."""
    found: dict[Expression, None] = {}

    def visit(expression: Expression) -> None:
        if expression not in found:
            for argument in expression[1:] if isinstance(expression, tuple) else ():
                visit(argument)
            found[expression] = None

    for expression in expressions:
        visit(expression)
    return list(found)


def names(*expressions: Expression) -> set[str]:
    return {part for part in parts(*expressions) if isinstance(part, str)}


def applying(operations: Collection[str], *expressions: Expression) -> list[tuple]:
    """The parts of these expressions that apply one of `operations`."""
    return [p for p in parts(*expressions) if isinstance(p, tuple) and p[0] in operations]


def substitute(expression: Expression, meaning: Callable[[str], Expression]) -> Any:
    """Replace each name in an expression by its meaning."""
    if isinstance(expression, tuple):
        return (expression[0], *(substitute(each, meaning) for each in expression[1:]))
    return meaning(expression) if isinstance(expression, str) else expression


def steady_parts(
    expressions: Collection[Expression], changing: Collection[str], held: Collection[Expression]
) -> Iterator[Expression]:
    """The parts that do not depend on the names in `changing`, unless through those in `held`."""
    varying: set[Expression] = set(changing)
    for part in parts(*expressions):
        if isinstance(part, tuple) and part not in held and not varying.isdisjoint(part[1:]):
            varying.add(part)
        elif part not in varying:
            yield part


def as_line(expression: Expression) -> tuple[Expression, Expression] | None:
    """An expression's slope in time and value at time 0, or None if it is not a straight line."""
    if TIME not in names(expression):
        return 0.0, expression
    if not isinstance(expression, tuple):
        return 1.0, 0.0
    name, *arguments = expression
    lines = [line for each in arguments if (line := as_line(each))]
    if len(lines) < len(arguments):
        return None
    slopes, values = zip(*lines, strict=True)
    sloping = [index for index, slope in enumerate(slopes) if slope != 0.0]
    if name in ("plus", "minus"):
        return (name, *slopes), (name, *values)
    if (name == "times" and len(sloping) == 1) or (name == "divide" and sloping == [0]):
        factors = [value if slope == 0.0 else slope for slope, value in lines]
        return (name, *factors), (name, *values)
    return None
