"""Each elementwise primitive on registers, with XLA's results for NaN, infinity and overflow.

The common functions are polynomials, so that they run in every lane at once. The rest call the C
library lane by lane. No lane's result depends on another's.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from seirjax.kernels.ir import (
    BOOL,
    F32,
    F64,
    I32,
    I64,
    U32,
    U64,
    Register,
    UnsupportedError,
    Variable,
)

Operation = Callable[..., Register]

_INF, _NAN = math.inf, math.nan
# ln 2 and π in parts, of which all but the last are short enough to multiply without rounding.
_LN2 = {F64: (0.6931471803691238, 1.9082149292705877e-10), F32: (0.693359375, -2.12194440e-4)}
_PI = (3.1415926534682512, 1.2154201012607932e-10, 4.044532497591901e-21)
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
# From here on, Stirling's series is good to rounding.
_STIRLING = 8


def _polynomial(x: Register, coefficients: Sequence[float]) -> Register:
    """Evaluate a polynomial, lowest power first. Summing even and odd terms apart is quicker."""
    square, halves = x * x, []
    for terms in (coefficients[::2], coefficients[1::2]):
        total = x.like(terms[-1])
        for term in terms[-2::-1]:
            total = total * square + term
        halves.append(total)
    return halves[0] + halves[1] * x


def _abs(x: Register) -> Register:
    return x.intrinsic("fabs") if x.dtype.kind == "f" else (x < 0).where(-x, x)


def _small_expm1(x: Register) -> Register:
    """exp(x) - 1 by its series, for |x| up to ln 2 / 2."""
    terms = [1 / math.factorial(n) for n in range(2, 14 if x.dtype == F64 else 8)]
    return x + x * x * _polynomial(x, terms)


def _exp(x: Register) -> Register:
    """exp(x) = 2^k exp(x - k ln 2). What would be subnormal, or nearly, is zero."""
    info, whole = np.finfo(x.dtype), I64 if x.dtype == F64 else I32
    low, high = info.minexp * math.log(2), (info.maxexp + 0.25) * math.log(2)
    x = (x < low).where(low, x)
    x = (x > high).where(high, x)
    # Adding this rounds to a whole number, and leaves the exponent of 2^(k - 1) in the last bits.
    shift = 1.5 * 2.0**info.nmant + info.maxexp - 2
    shifted = x * (1 / math.log(2)) + shift
    k = shifted - shift
    rest = x - k * _LN2[x.dtype][0] - k * _LN2[x.dtype][1]
    scale = shifted.cast("bitcast", whole).binary("shl", info.nmant).cast("bitcast", x.dtype)
    return (_small_expm1(rest) * 2 + 2).binary("fmul", scale)


def _expm1(x: Register) -> Register:
    return (_abs(x) < 0.34).where(_small_expm1(x), _exp(x) - 1)


def _log(x: Register) -> Register:
    """log(2^k m) = k ln 2 + 2 artanh((m - 1) / (m + 1)), with m from √½ to √2."""
    root = int(np.float64(math.sqrt(0.5)).view(I64))
    bits = x.cast("bitcast", I64) - root
    k = bits.binary("lshr", 32).cast("trunc", I32).binary("ashr", 20).cast("sitofp", F64)
    f = ((bits & (2**52 - 1)) + root).cast("bitcast", F64) - 1
    s = f / (f + 2)
    rest = s * s * _polynomial(s * s, [2 / (2 * n + 3) for n in range(10)])
    found = k * _LN2[F64][0] + (f + (k * _LN2[F64][1] - s * (f - rest)))
    found = (x < _INF).where(found, x)
    return (x < np.finfo(F64).tiny).where((x < 0).where(_NAN, x.like(-_INF)), found)


def _log1p(x: Register) -> Register:
    whole = x + 1
    lost = ((whole > 0) & (whole < _INF)).where((x - (whole - 1)) / whole, 0)
    return _log(whole) + lost


def _tanh(x: Register) -> Register:
    fall = _expm1(_abs(x) * -2)
    return (fall / (fall + 2)).intrinsic("copysign", x)


def _library(name: str, *arguments: Register) -> Register:
    code, width = arguments[0].code, arguments[0].width
    lanes = ([each.lane(index) for each in arguments] for index in range(width))
    return code.vector([code.external(name, each, F64, 1) for each in lanes])


def _unless(usual: Register, found: Register, rare: Operation, *arguments: Register) -> Register:
    """Keep `found` in the `usual` lanes, and call `rare` only if there are others."""
    code, result, everywhere = found.code, Variable(found), usual.lane(0)
    for index in range(1, usual.width):
        everywhere &= usual.lane(index)
    with code.when(everywhere.binary("xor", True)):
        # Read inside the branch, so that nothing is moved out of it.
        result.set(usual.where(found, rare(*(Variable(each).get() for each in arguments))))
    return result.get()


def _power(x: Register, y: Register) -> Register:
    if x.width == 1:
        return _library("pow", x, y)
    usual = ((x > 0) | (x.compare("eq", 0) & (y > 1))) & (x < _INF) & (_abs(y) < _INF)
    return _unless(usual, _exp(y * _log(x)), partial(_library, "pow"), x, y)


def _sinusoid(name: str, x: Register) -> Register:
    """sin(x) = ±sin(x - k π), where k is whole for a sine and halfway between for a cosine."""
    if x.width == 1:
        return _library(name, x)
    half, shift = 0.5 * (name == "cos"), 1.5 * 2.0**52
    shifted = x * (1 / math.pi) + half + shift
    k, rest = shifted - shift - half, x
    for part in _PI:
        rest -= k * part
    terms = [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 11)]
    found = rest + rest * (rest * rest) * _polynomial(rest * rest, terms)
    odd = (shifted.cast("bitcast", I64) & 1).compare("ne", 0)
    return _unless(_abs(x) < 1e5, odd.where(-found, found), partial(_library, name), x)


def _raised(x: Register) -> tuple[Register, Register, Register]:
    """Shift x up to x + n for Stirling's series, with x ... (x + n - 1) and its derivative."""
    product, slope, small = x, x.like(1), x < _STIRLING
    for n in range(1, _STIRLING):
        product, slope = product * (x + n), slope * (x + n) + product
    return small.where(x + _STIRLING, x), small.where(product, 1), small.where(slope, 0)


def _lgamma(x: Register) -> Register:
    z, product, _ = _raised(x)
    inverse = x.like(1) / z
    terms = [b / ((2 * n + 1) * (2 * n + 2)) for n, b in enumerate(_BERNOULLI)]
    series = inverse * _polynomial(inverse * inverse, terms) + math.log(2 * math.pi) / 2
    found = (z - 0.5) * _log(z) - z + series - _log(product)
    found = (x.compare("eq", 1) | x.compare("eq", 2)).where(0, found)
    return _unless((x > 0) & (x < 1e300), found, partial(_library, "lgamma"), x)


def _digamma(x: Register) -> Register:
    positive = x > 0
    z, product, slope = _raised(positive.where(x, x.like(1) - x))
    inverse = x.like(1) / z
    terms = [b / (2 * n + 2) for n, b in enumerate(_BERNOULLI)]
    series = inverse * (inverse * _polynomial(inverse * inverse, terms) + 0.5)
    found = _log(z) - series - slope / product

    def reflected(x: Register) -> Register:
        part = x - x.intrinsic("floor")
        return (part > 0).where(found - x.like(math.pi) / _library("tan", part * math.pi), _NAN)

    return _unless(positive, found, reflected, x)


def _next_after(x: Register, y: Register) -> Register:
    bits = x.cast("bitcast", I64 if x.dtype == F64 else I32)
    outward = (x < y).compare("eq", x > 0)
    moved = outward.where(bits + 1, bits - 1).cast("bitcast", x.dtype)
    least = bits.like(1).cast("bitcast", x.dtype).intrinsic("copysign", y)
    moved = x.compare("eq", y).where(y, x.compare("eq", 0).where(least, moved))
    return x.binary("fcmp uno", y, BOOL).where(_NAN, moved)


def _in_float64(body: Operation) -> Operation:
    def operation(*arguments: Register) -> Register:
        first = arguments[0]
        if first.dtype.kind != "f":
            raise UnsupportedError("a function of real numbers on whole ones")
        wide = [convert(each, F64) for each in arguments]
        return convert(first.code.outlined(body, *wide), first.dtype)

    return operation


def convert(x: Register, dtype: np.dtype) -> Register:
    kinds, wider = x.dtype.kind + dtype.kind, dtype.itemsize > x.dtype.itemsize
    if dtype == x.dtype:
        return x
    if dtype == BOOL:
        return x.compare("ne", 0)
    if kinds in ("fi", "fu"):
        return x.intrinsic("fptosi.sat" if kinds == "fi" else "fptoui.sat", dtype=dtype)
    if x.dtype == BOOL:
        return x.where(x.code.constant(1, dtype, x.width), 0)
    if "f" in kinds:
        casts = {"ff": "fpext" if wider else "fptrunc", "if": "sitofp", "uf": "uitofp"}
        return x.cast(casts[kinds], dtype)
    if dtype.itemsize == x.dtype.itemsize:
        return x.cast("bitcast", dtype)
    return x.cast(("sext" if kinds[0] == "i" else "zext") if wider else "trunc", dtype)


def _ordered(x: Register) -> Register:
    """Map floats to whole numbers in the order that sorting gives them, NaN too."""
    if x.dtype.kind != "f":
        return x
    bits = x.cast("bitcast", I64 if x.dtype == F64 else I32)
    return (bits < 0).where(bits.binary("xor", np.iinfo(bits.dtype).max), bits)


def _extreme(name: str, x: Register, y: Register) -> Register:
    found = x.compare(name, y).where(x, y)
    return x.compare("ne", x).where(x, found) if x.dtype.kind == "f" else found


def _divide(remainder: bool, x: Register, y: Register) -> Register:
    if x.dtype.kind == "f":
        return _REMAINDER(x, y) if remainder else x / y
    # The processor would trap on a zero, and on -1 under the lowest number.
    if x.dtype.kind == "u":
        found = x.binary("urem" if remainder else "udiv", y.compare("eq", 0).where(1, y))
        return y.compare("eq", 0).where(x if remainder else -1, found)
    by_zero, by_minus_one = y.compare("eq", 0), y.compare("eq", -1)
    found = x.binary("srem" if remainder else "sdiv", (by_zero | by_minus_one).where(1, y))
    if remainder:
        return by_zero.where(x, found)
    return by_zero.where(-1, by_minus_one.where(-x, found))


def integer_power(x: Register, power: int) -> Register:
    if power < 0:
        return _divide(False, x.like(1), integer_power(x, -power))
    if power < 2:
        return x if power else x.like(1)
    half = integer_power(x, power // 2)
    return half * half * x if power % 2 else half * half


def _select(which: Register, *cases: Register) -> Register:
    found = cases[0]
    for index, case in enumerate(cases[1:]):
        found = (which if which.dtype == BOOL else which > index).where(case, found)
    return found


def _shift(instruction: str, x: Register, by: Register) -> Register:
    """Shift bits as XLA does. LLVM's own shift is undefined from the number's width on."""
    bits = 8 * x.dtype.itemsize
    beyond = x.binary("ashr", bits - 1) if instruction == "ashr" else 0
    return by.binary("icmp ult", bits, BOOL).where(x.binary(instruction, by & (bits - 1)), beyond)


def _threefry(key: Register, count: Register) -> Register:
    """Threefry-2x32 of 20 rounds (Salmon et al., 2011), with each pair of words as one number."""
    a, b, x, y = (n.cast("trunc", U32) for z in (key, count) for n in (z.binary("lshr", 32), z))
    keys = a, b, a.binary("xor", b).binary("xor", 0x1BD11BDA)
    x, y = x + a, y + b
    for turn in range(1, 6):
        for by in (13, 15, 26, 6) if turn % 2 else (17, 29, 16, 24):
            x += y
            y = (y.binary("shl", by) | y.binary("lshr", 32 - by)).binary("xor", x)
        x, y = x + keys[turn % 3], y + keys[(turn + 1) % 3] + turn
    return convert(x, U64).binary("shl", 32) | convert(y, U64)


_REMAINDER = _in_float64(partial(_library, "fmod"))
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
_FROM_LIBRARY = ("tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "erf", "erfc", "cbrt")
_FROM_LIBRARY += ("asinh", "acosh", "atanh", "exp2")  # type: ignore[assignment]
OPERATIONS: dict[str, Operation] = {
    "add": lambda x, y: x | y if x.dtype == BOOL else x + y,
    "sub": operator.sub,
    "mul": lambda x, y: x & y if x.dtype == BOOL else x * y,
    "div": partial(_divide, False),
    "rem": partial(_divide, True),
    "neg": operator.neg,
    "and": operator.and_,
    "or": operator.or_,
    "xor": lambda x, y: x.binary("xor", y),
    "not": lambda x: x.binary("xor", -1),
    "shift_left": partial(_shift, "shl"),
    "shift_right_logical": partial(_shift, "lshr"),
    "shift_right_arithmetic": partial(_shift, "ashr"),
    "population_count": lambda x: x.intrinsic("ctpop"),
    "threefry": lambda key, count: key.code.outlined(_threefry, key, count),
    "bitcast_convert_type": lambda x: x,
    "abs": _abs,
    "sign": lambda x: (x > 0).where(1, (x < 0).where(-1, x)),
    "max": partial(_extreme, "gt"),
    "min": partial(_extreme, "lt"),
    "square": lambda x: x * x,
    "sqrt": lambda x: x.intrinsic("sqrt"),
    "rsqrt": lambda x: x.like(1) / x.intrinsic("sqrt"),
    "floor": lambda x: x.intrinsic("floor"),
    "ceil": lambda x: x.intrinsic("ceil"),
    "round": lambda x, to_even: x.intrinsic("rint" if to_even else "round"),
    "is_finite": lambda x: _abs(x) < _INF,
    "lt_to": lambda x, y: _ordered(x).compare("lt", _ordered(y)),
    "le_to": lambda x, y: _ordered(x).compare("le", _ordered(y)),
    "nextafter": _next_after,
    "select_n": _select,
    "convert_element_type": lambda x: x,
    "integer_pow": integer_power,
    "exp": _exp,
    "expm1": _expm1,
    "logistic": lambda x: x.like(1) / (_exp(-x) + 1),
    "tanh": _tanh,
    "log": _in_float64(_log),
    "log1p": _in_float64(_log1p),
    "pow": _in_float64(_power),
    "sin": _in_float64(partial(_sinusoid, "sin")),
    "cos": _in_float64(partial(_sinusoid, "cos")),
    "lgamma": _in_float64(_lgamma),
    "digamma": _in_float64(_digamma),
    **{name: partial(lambda name, x, y: x.compare(name, y), name) for name in _COMPARISONS},
    **{name: _in_float64(partial(_library, name)) for name in _FROM_LIBRARY},
}
# The primitives that NumPy computes exactly as the processor would.
FOLDED: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", *_COMPARISONS)},
    "and": operator.and_,
    "or": operator.or_,
    "not": np.invert,
    "convert_element_type": lambda x: x,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
}


def operation(name: str, dtype: np.dtype, setting: Any = None) -> Operation:
    """Look up a primitive that gives this type. `setting` is a whole power, or a way to round."""
    own, extra = OPERATIONS[name], () if setting is None else (int(setting),)
    if name == "bitcast_convert_type":
        return lambda x: x.cast("bitcast", dtype)
    if name == "mul":
        return lambda x, y: own(convert(x, dtype), convert(y, dtype))
    return lambda *arguments: convert(own(*arguments, *extra), dtype)
