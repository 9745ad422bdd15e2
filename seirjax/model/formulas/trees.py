"""Taking formulas apart and editing them, as syntax trees."""

import ast
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

from seirjax.model.formulas.formula import Formula, syntax_tree, text_of

# A term of a sum, and whether it is added or subtracted.
Term = tuple[str, bool]


def normalized(text: str | Formula) -> str:
    """A formula's text with standard spaces and brackets, so that equal formulas compare equal."""
    return text_of(syntax_tree(text))


def summands(formula: str | Formula) -> list[str]:
    """The parts that a formula adds up, normalized. One that subtracts is a single part."""
    terms = list(_terms(syntax_tree(formula)))
    if all(added for _, added in terms):
        return [text_of(node) for node, _ in terms]
    return [normalized(formula)]


def substituted(formula: Formula, replacements: Mapping[str, str | Formula]) -> Formula:
    """Replace parts of a formula, such as `S` or `cumulative(onset)`, wherever they stand."""
    wanted = {normalized(part): str(new) for part, new in replacements.items()}
    return _edited(formula, lambda node: wanted.get(text_of(node)))


def with_sums_edited(formula: Formula, edit: Callable[[list[Term]], list[Term]]) -> Formula:
    """Pass the terms of each sum in a formula through `edit`, innermost first."""

    def edited_sum(node: ast.expr) -> str | None:
        if len(parts := list(_terms(node))) == 1:
            return None
        inner = [(with_sums_edited(Formula(text_of(x)), edit).text, sign) for x, sign in parts]
        signed = (f"{'+' if added else '-'} ({text})" for text, added in edit(inner))
        return " ".join(signed).removeprefix("+")

    return _edited(formula, edited_sum)


def _terms(node: ast.expr, added: bool = True) -> Iterator[tuple[ast.expr, bool]]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        yield from _terms(node.left, added)
        yield from _terms(node.right, added == isinstance(node.op, ast.Add))
    else:
        yield node, added


def _edited(formula: Formula, replacement: Callable[[ast.expr], str | None]) -> Formula:
    """The formula with its outermost parts replaced. If none changes, it keeps its own text."""

    def visit(node: ast.expr) -> ast.expr:
        if (text := replacement(node)) is not None:
            return syntax_tree(text)
        match node:
            case ast.BinOp():
                node.left, node.right = visit(node.left), visit(node.right)
            case ast.UnaryOp():
                node.operand = visit(node.operand)
            case ast.Call() if not text_of(node).startswith(("total(", "cumulative(")):
                node.args = list(map(visit, node.args))
        return node

    text = text_of(visit(syntax_tree(formula.text)))
    return formula if text == normalized(formula) else replace(formula, text=text)
