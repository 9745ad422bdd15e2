"""Formulas: arithmetic written as text, parsed against a short list of operations.

Python's parser builds the tree, and nothing is ever handed to `eval`.
"""

import ast
import math
import operator
import re
import threading
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from seirjax.errors import InputError, unknown
from seirjax.model.arrays import PerStratum, Scalar, namespace
from seirjax.model.formulas import array_functions
from seirjax.model.formulas.scope import Scope

_OPERATORS: dict[type, Callable[..., PerStratum]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    # A whole power is exact, and has a finite gradient at zero.
    ast.Pow: lambda base, power: base ** (int(power) if _is_small_whole(power) else power),
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, Callable[..., PerStratum]] = {
    "exp": lambda xp, x: xp.exp(x),
    "log": lambda xp, x: xp.log(x),
    "sqrt": lambda xp, x: xp.sqrt(x),
    "abs": lambda xp, x: xp.abs(x),
    "sin": lambda xp, x: xp.sin(x),
    "cos": lambda xp, x: xp.cos(x),
    "tanh": lambda xp, x: xp.tanh(x),
    "sech": lambda xp, x: 2 * xp.exp(-xp.logaddexp(x, -x)),
    "sigmoid": lambda xp, x: (1 + xp.tanh(x / 2)) / 2,
    "min": lambda xp, a, b: xp.minimum(a, b),
    "max": lambda xp, a, b: xp.maximum(a, b),
}
# A name before a bracket is always a function, so a parameter may share its name with these.
_UNRESERVED: dict[str, Callable[..., PerStratum]] = {
    "softplus": lambda xp, x: xp.logaddexp(x, 0.0),
    "sum": lambda xp, x: xp.sum(x),
    "dot": array_functions.dot,
    "spline": array_functions.spline,
}
# These take a name: the sum over strata and stages, and a flow's running total.
_LOOKUPS = ("total", "cumulative")
RESERVED = frozenset({"t", "pi", *_FUNCTIONS, *_LOOKUPS})
_FUNCTIONS |= _UNRESERVED

_LONGEST = 2000
_DEEPEST = 100
# Python 3.11 can raise a SystemError if two threads build syntax trees at once.
_parsing = threading.Lock()
# Names are prefixed before parsing, so that `lambda` and `in` are names like any other.
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_OF_ARRAYS = re.compile(r"\[|\b(dot|spline)\s*\(")

Evaluate = Callable[[Scalar, Scope, Scope], PerStratum]


def _is_small_whole(power: PerStratum) -> bool:
    return type(power) is float and power.is_integer() and abs(power) <= 16


def _element(array: PerStratum, at: tuple[Any, ...]) -> PerStratum:
    # JAX would give the last element for any place past it.
    shape = getattr(array, "shape", ())
    if len(at) > len(shape) or any(place >= size for place, size in zip(at, shape, strict=False)):
        raise ValueError(f"an array of shape {shape} has no element {list(at)}")
    return array[at]


@dataclass(frozen=True)
class Formula:
    """Text such as `beta * S * I / N`, callable as `f(t, y, p)` like any other rate."""

    text: str
    names: frozenset[str] = field(init=False, compare=False, repr=False)
    # The names that it reads other than through `total`.
    unsummed: frozenset[str] = field(init=False, compare=False, repr=False)
    counted: frozenset[str] = field(init=False, compare=False, repr=False)
    uses_arrays: bool = field(init=False, compare=False, repr=False)
    _evaluate: Evaluate = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        parser = _Parser(self.text)
        object.__setattr__(self, "_evaluate", _as_function(parser.parse()))
        object.__setattr__(self, "names", frozenset(parser.names | parser.summed))
        object.__setattr__(self, "unsummed", frozenset(parser.names))
        object.__setattr__(self, "counted", frozenset(parser.counted))
        object.__setattr__(self, "uses_arrays", bool(_OF_ARRAYS.search(self.text)))

    def __call__(self, t: Scalar, y: Scope, p: Scope) -> PerStratum:
        return self._evaluate(t, y, p)

    def __str__(self) -> str:
        return self.text

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Formula, (self.text,)

    def check_names(
        self, where: str, known: Collection[str], flows: Collection[str] = (), advice: str = ""
    ) -> None:
        """Point at the first name that is not among `known`, or flow not among `flows`."""
        for kind, used, choices in (("name", self.names, known), ("flow", self.counted, flows)):
            if name := min(used - set(choices), default=None):
                found = re.search(rf"\b{re.escape(name)}\b", self.text)
                pointer = " " * (found.start() if found else 0) + "^" * len(name)
                problem = unknown(kind, name, choices)
                more = f"\n{advice.format(name=name)}" if advice and kind == "name" else ""
                raise InputError(f"In {where}: {problem}\n    {self.text}\n    {pointer}{more}")


@dataclass(frozen=True)
class GroupFormula(Formula):
    """An output that is worked out within each stratum, and summed with these weights."""

    weights: tuple[float, ...]

    def __reduce__(self) -> tuple[type, Any]:
        return GroupFormula, (self.text, self.weights)


def syntax_tree(formula: Formula | str) -> ast.expr:
    """Parse a formula into Python's syntax tree, in which every name has the prefix `_`."""
    return _Parser(str(formula)).tree()


def names_read(rates: Iterable[Any], definitions: Mapping[str, Any]) -> set[str]:
    """The names in these formulas, and in the definitions that they use."""
    read: set[str] = set()
    waiting = list(rates)
    while waiting:
        new = set(getattr(waiting.pop(), "names", ())) - read
        read |= new
        waiting += [definitions[name] for name in new if name in definitions]
    return read


# As arithmetic, 2020-03-23 would be 1994. A birth rate such as 1/365/70 is no date.
_DATE = re.compile(r"(19|20)\d\d([-/])\d\d?\2\d\d?|\d\d?([-/])\d\d?\3(19|20)(?!00)\d\d")


def constant(text: str) -> float:
    """The number that text such as `2/3` stands for, wherever a user types one."""
    if _DATE.fullmatch(text.strip()):
        raise InputError(
            f"{text.strip()} is a date, where a number is needed. Give the day's number, or state "
            "the date in a scenario file."
        )
    value: Any = math.nan
    with suppress(InputError):
        # Python's grammar has no 05, and a word processor has its own minus sign.
        value = _Parser(re.sub(r"(?<![\w.])0+(?=\d)", "", text).replace("−", "-")).parse()
    if callable(value) or math.isnan(value):
        raise InputError(f"{text!r} is not a number. Write it like 0.25, 1e-3 or 2/3.")
    return value


def text_of(tree: ast.expr) -> str:
    """Write a syntax tree out as a formula."""
    return _NAME.sub(lambda name: name[0][1:], ast.unparse(tree))


def _as_function(part: float | Evaluate) -> Evaluate:
    return part if callable(part) else lambda t, y, p: part


class _Parser:
    """A parser of text into nested closures, which folds constants and notes the names read."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.names: set[str] = set()
        self.summed: set[str] = set()
        self.counted: set[str] = set()

    def refuse(self, reason: str) -> InputError:
        return InputError(f"Cannot read the formula {self.text[:200]!r}: {reason}")

    def parse(self) -> float | Evaluate:
        return self.build(self.tree(), depth=0)

    def tree(self) -> ast.expr:
        if len(self.text) > _LONGEST:
            raise self.refuse(f"it is over {_LONGEST} characters. Split it into definitions.")
        if "#" in self.text:
            raise self.refuse("# has no meaning in a formula.")
        source = _NAME.sub(r"_\g<0>", " ".join(self.text.split())).replace("^", "**")
        try:
            with _parsing:
                return ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self.refuse(
                "check its brackets, and write every product with *, as in beta * S * I / N."
            ) from None

    def build(self, node: ast.expr, depth: int) -> float | Evaluate:
        if depth > _DEEPEST:
            raise self.refuse("it is nested too deeply. Split it into definitions.")
        match node:
            case ast.Constant(value=int() | float() as value):
                return self.fold(float, [value])
            case ast.Name(id="_pi"):
                return math.pi
            case ast.Name(id="_t"):
                return lambda t, y, p: t
            case ast.Name(id=prefixed):
                name = prefixed[1:]
                self.names.add(name)
                return lambda t, y, p: y[name] if name in y else p[name]
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return self.apply(_OPERATORS[type(op)], [left, right], depth)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return self.apply(_OPERATORS[type(op)], [operand], depth)
            case ast.Call(ast.Name(id=prefixed), arguments, []):
                return self.call(prefixed[1:], arguments, depth)
            case ast.Subscript(ast.Name() as array, index):
                places = index.elts if isinstance(index, ast.Tuple) else [index]
                at = tuple(getattr(place, "value", None) for place in places)
                if any(type(place) is not int for place in at):
                    raise self.refuse("an array's element is written w[0] or w[0, 1], from 0.")
                return self.apply(lambda x: _element(x, at), [array], depth)
        raise self.refuse(
            f"only numbers, names, + - * / ^ and {', '.join(_FUNCTIONS)} are allowed. "
            "For a rate that switches on a day, use a step."
        )

    def call(self, function: str, arguments: list[ast.expr], depth: int) -> float | Evaluate:
        if function in _LOOKUPS:
            if len(arguments) != 1 or not isinstance(arguments[0], ast.Name):
                raise self.refuse(f"{function}() takes one name.")
            name = arguments[0].id[1:]
            if function == "cumulative":
                self.counted.add(name)
                return lambda t, y, p: y.cumulative(name)
            self.summed.add(name)
            return lambda t, y, p: (y if name in y else p).total(name)
        if function not in _FUNCTIONS:
            raise self.refuse(str(unknown("function", function, [*_FUNCTIONS, *_LOOKUPS])))
        implementation = _FUNCTIONS[function]
        wanted = implementation.__code__.co_argcount - 1
        if len(arguments) != wanted:
            raise self.refuse(f"{function}() takes {wanted}, not {len(arguments)}, arguments.")
        return self.apply(lambda *xs: implementation(namespace(*xs), *xs), arguments, depth)

    def apply(
        self, operation: Callable[..., PerStratum], nodes: list[ast.expr], depth: int
    ) -> float | Evaluate:
        parts = [self.build(node, depth + 1) for node in nodes]
        if not any(map(callable, parts)):
            return self.fold(operation, parts)
        operands = [_as_function(part) for part in parts]
        return lambda t, y, p: operation(*(operand(t, y, p) for operand in operands))

    def fold(self, operation: Callable[..., PerStratum], constants: list[Any]) -> float:
        try:
            with namespace().errstate(all="ignore"):
                value = float(operation(*constants))
        except (ArithmeticError, TypeError, ValueError):
            value = math.nan
        if not math.isfinite(value):
            raise self.refuse("a part of it is not a finite number.")
        return value
