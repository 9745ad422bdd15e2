import math
import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from seirjax import InputError
from seirjax.model.formulas.formula import Formula, constant
from seirjax.model.formulas.scope import Scope


def value(text, t=0.0, **names):
    return Formula(text)(t, Scope("compartment", {}), Scope("parameter", names))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + x * 3", 7),
        ("-x^2", -4),
        ("x^3^2", 512),
        ("3 * x^2 + 1", 13),
        ("1e-3 * x", 0.002),
        ("exp(x) + log(x) + sqrt(x)", math.exp(2) + math.log(2) + math.sqrt(2)),
        ("sech(x) + sigmoid(x)", 1 / math.cosh(2) + 1 / (1 + math.exp(-2))),
        ("sech(1000 * x) + sigmoid(-1000 * x)", 0),
        ("min(x, t) + max(x, t) + abs(-x) + cos(pi)", 8),
        ("x\n  * t", 10),
    ],
)
def test_arithmetic(text, expected):
    assert value(text, t=5.0, x=2.0) == pytest.approx(expected)


def test_python_keywords_and_greek_letters_are_names():
    assert value("lambda * β", **{"lambda": 2.0, "β": 3.0}) == 6


def _combined(parts):
    def join(left, sign, right):
        results = {"+": left[1] + right[1], "-": left[1] - right[1], "*": left[1] * right[1]}
        return f"({left[0]} {sign} {right[0]})", results[sign]

    return st.builds(join, parts, st.sampled_from("+-*"), parts)


LEAVES = st.integers(0, 9).map(lambda n: (str(n), n)) | st.sampled_from([("x", 2), ("t", 5)])


@given(st.recursive(LEAVES, _combined, max_leaves=12))
def test_any_expression_has_its_value(expression):
    text, expected = expression
    assert value(text, t=5.0, x=2.0) == expected


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "x.real",
        "x[y]",
        "(lambda: 1)()",
        "'text'",
        "x if t else 1",
        "t > 30",
        "2 x",
        "x # * 2",
        "exp(1, 2)",
        "1 / 0",
        "9^9^9^9",
        "(-1)^0.5",
        "1j",
        "",
        "-" * 500 + "x",
        "x + " * 1000 + "x",
    ],
    ids=lambda text: text[:20],
)
def test_anything_else_is_refused(text):
    with pytest.raises(InputError, match="Cannot read the formula"):
        Formula(text)


@given(st.text("xt019e.+-*/^(),_ []'=:expmin", max_size=15) | st.text(max_size=8))
def test_text_is_read_or_refused_and_never_crashes(text):
    try:
        formula = Formula(text)
    except InputError:
        return
    assert pickle.loads(pickle.dumps(formula)).names == formula.names


def test_a_typo_is_pointed_at():
    with pytest.raises(InputError) as error:
        Formula("S * bta * I").check_names("a rate", ["S", "I", "beta"])
    message, text, pointer = str(error.value).splitlines()
    assert "Did you mean 'beta'" in message
    assert text[pointer.index("^") :].startswith("bta")
    with pytest.raises(InputError, match="Did you mean 'exp'"):
        Formula("epx(t)")


def test_constants():
    assert constant("2/3") == 2 / 3
    for text in ("beta", "t", "1,000", "inf"):
        with pytest.raises(InputError, match="not a number"):
            constant(text)
