"""Expressions from the trees that libSBML and the `petab` package parse."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import libsbml
import sympy
from petab.v1.math import sympify_petab

from seirjax.errors import InputError
from seirjax.fitting.petab.expressions import OPERATIONS, RELATIONS, TIME, Expression, substitute
from seirjax.fitting.petab.system import unsupported

_INVERSES = {"sec": "cos", "csc": "sin", "cot": "tan"}
_INVERSES |= {f"{name}h": f"{other}h" for name, other in _INVERSES.items()}
_NAMES = (*OPERATIONS, *_INVERSES, *(f"arc{name}" for name in _INVERSES), "root", "log", "implies")
_OF_SBML = {
    getattr(libsbml, constant): name
    for name in _NAMES
    for kind in ("", "FUNCTION_", "LOGICAL_", "RELATIONAL_")
    if hasattr(libsbml, constant := f"AST_{kind}{name.upper()}")
}
_CONSTANTS: dict[int, Expression] = {
    libsbml.AST_NAME_TIME: TIME,
    libsbml.AST_NAME_AVOGADRO: 6.02214179e23,
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_TRUE: 1.0,
    libsbml.AST_CONSTANT_FALSE: 0.0,
}
_UNSUPPORTED = {libsbml.AST_FUNCTION_DELAY: "delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}
_OF_SYMPY = {
    **{name: name for name in _NAMES},
    **{name.replace("arc", "a"): name for name in _NAMES if name.startswith("arc")},
    **{"add": "plus", "mul": "times", "pow": "power", "log": "ln"},
    **{"strictlessthan": "lt", "lessthan": "leq", "strictgreaterthan": "gt"},
    **{"greaterthan": "geq", "equality": "eq", "unequality": "neq"},
}


def _applied(name: str, *arguments: Expression) -> Expression:
    """Write a function with `OPERATIONS`. A degree or a base comes first, as in MathML."""
    if name in RELATIONS and len(arguments) != 2:
        return ("and", *((name, *pair) for pair in pairwise(arguments)))
    if name == "root":
        return "power", arguments[-1], ("divide", 1.0, (2.0, *arguments)[-2])
    if name == "log":
        return "divide", ("ln", arguments[-1]), ("ln", (10.0, *arguments)[-2])
    if name == "implies":
        return "or", ("not", arguments[0]), arguments[1]
    if name in _INVERSES:
        return "divide", 1.0, (_INVERSES[name], *arguments)
    if name.removeprefix("arc") in _INVERSES:
        return f"arc{_INVERSES[name.removeprefix('arc')]}", ("divide", 1.0, *arguments)
    return (name, *arguments)


def from_mathml(node: Any, functions: Mapping[str, Any], where: str) -> Expression:
    """Translate libSBML's tree, with the model's `functions` written out. Messages say `where`."""
    if node is None or not node.hasCorrectNumberArguments():
        raise InputError(
            f"The mathematics of {where} is missing or incomplete. Mend the SBML file."
        )
    kind = node.getType()
    if kind in _CONSTANTS:
        return _CONSTANTS[kind]
    if node.isNumber():
        return float(node.getValue())
    if kind == libsbml.AST_NAME:
        return str(node.getName())
    arguments = [
        from_mathml(node.getChild(index), functions, where)
        for index in range(node.getNumChildren())
    ]
    if kind in _OF_SBML:
        return _applied(_OF_SBML[kind], *arguments)
    name = _UNSUPPORTED.get(kind) or node.getName()
    if kind != libsbml.AST_FUNCTION or name not in functions:
        raise unsupported(f"the function {name}, which is in {where}", "Write it without that.")
    function = functions[name]
    formal = [function.getArgument(at).getName() for at in range(function.getNumArguments())]
    if len(formal) != len(arguments):
        raise InputError(
            f"{name} takes {len(formal)} arguments, and has {len(arguments)} in {where}."
        )
    others = {other: each for other, each in functions.items() if other != name}
    given = dict(zip(formal, arguments, strict=True))
    body = from_mathml(function.getBody(), others, f"the function {name}")
    return substitute(body, lambda name: given.get(name, name))


def from_formula(formula: Any, where: str) -> Expression:
    """Translate a formula of a PEtab table, by that package's grammar."""
    try:
        return _from_sympy(sympify_petab(formula), where)
    except (ValueError, TypeError, AssertionError) as error:
        raise InputError(f"Cannot read {where}, {formula!r}: {error}") from None


def _from_sympy(node: Any, where: str) -> Expression:
    if isinstance(node, sympy.Symbol):
        return str(node.name)
    if node in (sympy.true, sympy.false):
        return float(bool(node))
    if node.is_number:
        return float(node)
    name, given = type(node).__name__.lower(), node.args
    if name == "piecewise":
        given = [part for pair in given for part in pair.args]
    arguments = [_from_sympy(each, where) for each in given]
    if name == "ite":
        return "piecewise", arguments[1], arguments[0], arguments[2]
    if name not in _OF_SYMPY:
        raise unsupported(f"the function {name}", "Write it without that.")
    return _applied(_OF_SYMPY[name], *arguments)
