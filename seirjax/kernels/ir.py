"""Writing LLVM's text: registers, instructions, loops and functions.

An instruction with no side effect is written once, and outside every loop that does not change it.
"""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from typing import Any

import numpy as np

BOOL, I8, I32, I64 = map(np.dtype, ("bool", "int8", "int32", "int64"))
U32, U64 = np.dtype("uint32"), np.dtype("uint64")
F32, F64, POINTER = np.dtype("float32"), np.dtype("float64"), np.dtype("object")
TYPES = {BOOL: "i1", I8: "i8", I32: "i32", I64: "i64", F32: "float", F64: "double"}
TYPES |= {np.dtype("uint8"): "i8", U32: "i32", U64: "i64"}
_NAMES = {**TYPES, POINTER: "ptr"}
Shape = tuple[int, ...]
# Buffers start on a cache line, which is also the widest vector.
ALIGNMENT = 64


class UnsupportedError(Exception):
    """The program holds something that is left to XLA. The message names it."""


def type_of(dtype: np.dtype, width: int) -> str:
    return _NAMES[dtype] if width == 1 else f"<{width} x {_NAMES[dtype]}>"


class Register:
    """A number or a vector. Arithmetic on it writes instructions, and `str` gives type and name."""

    __slots__ = ("code", "depth", "dtype", "factors", "name", "negated", "number", "type", "width")

    def __init__(self, code: "Function", name: str, dtype: np.dtype, width: int, depth: int):
        self.code, self.name, self.dtype, self.width, self.depth = code, name, dtype, width, depth
        self.type = type_of(dtype, width)
        # Its value, if it is the same constant in every lane.
        self.number: Any = None
        # What it is the product or the negative of, if it is one.
        self.factors: tuple[Register, Register] | None = None
        self.negated: Register | None = None

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def like(self, other: Any) -> "Register":
        if isinstance(other, Register):
            return other
        return self.code.constant(other, self.dtype, self.width)

    def binary(self, instruction: str, other: Any, dtype: np.dtype | None = None) -> "Register":
        other = self.like(other)
        text = f"{instruction} {self}, {other.name}"
        return self.code.pure(text, dtype or self.dtype, self.width, self, other)

    def _arithmetic(self, name: str, other: Any) -> "Register":
        return self.binary(f"f{name}" if self.dtype.kind == "f" else name, other)

    def compare(self, name: str, other: Any) -> "Register":
        if self.dtype.kind == "f":
            return self.binary("fcmp une" if name == "ne" else f"fcmp o{name}", other, BOOL)
        sign = "" if name in ("eq", "ne") else "s" if self.dtype.kind == "i" else "u"
        return self.binary(f"icmp {sign}{name}", other, BOOL)

    def __add__(self, other: Any) -> "Register":
        other = self.like(other)
        # a x + b x is (a + b) x, which saves a product if the sum can be taken out of a loop.
        for x, a in self._by_invariant():
            for y, b in other._by_invariant():
                if x is y:
                    return (a + b) * x
        # A fused multiply-add, unless the product can be taken out of a loop.
        for product, rest in ((other, self), (self, other)):
            plain = product.negated or product
            if plain.factors and plain.depth >= rest.depth and plain is not (rest.negated or rest):
                left, right = plain.factors
                return (-left if product.negated else left).intrinsic("fmuladd", right, rest)
        if other.negated or self.negated:
            left, right = (self, other.negated) if other.negated else (other, self.negated)
            return left.binary("fsub", right)
        return self._arithmetic("add", other)

    def _by_invariant(self) -> list[tuple["Register", "Register"]]:
        """List the ways in which this is a number times one that a loop does not change."""
        factors = (self.negated or self).factors
        pairs = (factors, factors[::-1]) if factors else ()
        return [(x, -a if self.negated else a) for x, a in pairs if a.depth < x.depth]

    def __sub__(self, other: Any) -> "Register":
        return self + -self.like(other) if self.dtype.kind == "f" else self.binary("sub", other)

    def __mul__(self, other: Any) -> "Register":
        other = self.like(other)
        if 1 in (self.number, other.number):
            return other if self.number == 1 else self
        product = self._arithmetic("mul", other)
        product.factors = (self, other) if self.dtype.kind == "f" else None
        return product

    def scaled(self, factor: "Register") -> "Register":
        """Multiply by `factor`, joining it to a factor of this one that a loop does not change."""

        def joined(x: Register) -> Register | None:
            if x.depth < self.depth:
                return x * factor
            for one, other in (x.factors, x.factors[::-1]) if x.factors else ():
                if found := joined(one):
                    return found * other
            return None

        return (factor.depth < self.depth and joined(self)) or self * factor

    def __truediv__(self, other: Any) -> "Register":
        return self._arithmetic("div", other)

    def __neg__(self) -> "Register":
        if self.dtype.kind != "f":
            return self.like(0) - self
        if self.negated or self.number is not None:
            return self.negated or self.like(-self.dtype.type(self.number))
        negative = self.code.pure(f"fneg {self}", self.dtype, self.width, self)
        negative.negated = self
        return negative

    def __and__(self, other: Any) -> "Register":
        return self.binary("and", other)

    def __or__(self, other: Any) -> "Register":
        return self.binary("or", other)

    def __lt__(self, other: Any) -> "Register":
        return self.compare("lt", other)

    def __gt__(self, other: Any) -> "Register":
        return self.compare("gt", other)

    def where(self, yes: Any, no: Any) -> "Register":
        yes, no = (yes, yes.like(no)) if isinstance(yes, Register) else (no.like(yes), no)
        return self.code.pure(f"select {self}, {yes}, {no}", yes.dtype, yes.width, self, yes, no)

    def clamped(self, most: int) -> "Register":
        return (self < 0).where(0, (self > most).where(most, self))

    def cast(self, instruction: str, dtype: np.dtype) -> "Register":
        text = f"{instruction} {self} to {type_of(dtype, self.width)}"
        return self.code.pure(text, dtype, self.width, self)

    def intrinsic(
        self, name: str, *others: "Register", dtype: np.dtype | None = None
    ) -> "Register":
        def suffix(dtype: np.dtype) -> str:
            bits = 1 if dtype == BOOL else 8 * dtype.itemsize
            lanes = f"v{self.width}" if self.width > 1 else ""
            return f".{lanes}{'f' if dtype.kind == 'f' else 'i'}{bits}"

        name = f"llvm.{name}{suffix(dtype) if dtype else ''}{suffix(self.dtype)}"
        return self.code.external(name, [self, *others], dtype or self.dtype, self.width)

    def lane(self, index: int) -> "Register":
        if self.width == 1:
            return self
        return self.code.pure(f"extractelement {self}, i32 {index}", self.dtype, 1, self)

    def shuffle(self, lanes: Sequence[int], other: "Register | None" = None) -> "Register":
        other, mask = other or self, ", ".join(f"i32 {lane}" for lane in lanes)
        text = f"shufflevector {self}, {other}, <{len(lanes)} x i32> <{mask}>"
        return self.code.pure(text, self.dtype, len(lanes), self, other)

    def splat(self, width: int) -> "Register":
        if self.number is not None:
            return self.code.constant(self.number, self.dtype, width)
        if width == 1:
            return self
        text = f"insertelement {type_of(self.dtype, width)} poison, {self}, i32 0"
        return self.code.pure(text, self.dtype, width, self).shuffle([0] * width)

    def plus(self, index: "Register | int", size: int) -> "Register":
        """Move this pointer on by `index` times `size` bytes."""
        if not isinstance(index, Register):
            index, size = self.code.constant(index * size, I64), 1
        if size == 0 or index.number == 0:
            return self
        offset = index * size
        return self.code.pure(f"getelementptr i8, {self}, {offset}", POINTER, 1, self, offset)


class Module:
    def __init__(self) -> None:
        self.declarations: dict[str, str] = {}
        # Each function's name, by the rest of its text, so that equal ones are compiled once.
        self.functions: dict[tuple[str, str], str] = {}
        self.outlined: dict[Any, str] = {}

    def text(self) -> str:
        bodies = (
            f"define {'' if name == 'kernel' else 'internal '}{result} @{name}{rest}"
            for (result, rest), name in self.functions.items()
        )
        return "\n".join([*self.declarations.values(), *bodies])


class Function:
    def __init__(self, module: Module, parameters: Sequence[tuple[np.dtype, int]]) -> None:
        self.module, self.names = module, count()
        self.scopes: list[tuple[list[str], dict[str, Register]]] = [([], {})]
        self.variables: list[str] = []
        self.parameters = [self.register(dtype, width, 0) for dtype, width in parameters]

    @property
    def depth(self) -> int:
        return len(self.scopes) - 1

    def register(self, dtype: np.dtype, width: int, depth: int) -> Register:
        return Register(self, f"%v{next(self.names)}", dtype, width, depth)

    def constant(self, number: Any, dtype: np.dtype, width: int = 1) -> Register:
        if dtype.kind == "f":
            name = "0x" + struct.pack(">d", float(dtype.type(number))).hex()
        else:
            name = str(bool(number)).lower() if dtype == BOOL else str(int(number))
        name = name if width == 1 else f"splat ({TYPES[dtype]} {name})"
        found = Register(self, name, dtype, width, 0)
        found.number = number
        return found

    def vector(self, lanes: Sequence[Register]) -> Register:
        """Build a vector of these numbers."""
        dtype, width = lanes[0].dtype, len(lanes)
        if width == 1:
            return lanes[0]
        known = (f"{x.type} {'poison' if x.number is None else x.name}" for x in lanes)
        found = Register(self, f"<{', '.join(known)}>", dtype, width, 0)
        for index, lane in enumerate(lanes):
            if lane.number is None:
                text = f"insertelement {found}, {lane}, i32 {index}"
                found = self.pure(text, dtype, width, found, lane)
        return found

    def pure(self, text: str, dtype: np.dtype, width: int, *operands: Register) -> Register:
        depth = max(operand.depth for operand in operands)
        # The text does not tell signed numbers from unsigned ones.
        known, key = self.scopes[depth][1], text + dtype.kind
        if key not in known:
            known[key] = self.value(text, dtype, width, depth)
        return known[key]

    def value(self, text: str, dtype: np.dtype, width: int, depth: int = -1) -> Register:
        """Write an instruction here, or just before the loop that is open at `depth`."""
        found = self.register(dtype, width, depth % len(self.scopes))
        self.scopes[depth][0].append(f"{found.name} = {text}")
        return found

    def do(self, text: str, depth: int = -1) -> None:
        self.scopes[depth][0].append(text)

    def load(self, pointer: Register, dtype: np.dtype, width: int, depth: int | None) -> Register:
        """Load from memory. A `depth` of None promises that this function never writes there."""
        kept = I8 if dtype == BOOL else dtype
        text = f"load {type_of(kept, width)}, {pointer}, align {dtype.itemsize}"
        if depth is None:
            found = self.pure(text, kept, width, pointer)
        else:
            found = self.value(text, kept, width, depth)
        return found.compare("ne", 0) if dtype == BOOL else found

    def store(self, pointer: Register, value: Register, depth: int = -1) -> None:
        value = value.cast("zext", I8) if value.dtype == BOOL else value
        self.do(f"store {value}, {pointer}, align {value.dtype.itemsize}", depth)

    def external(
        self, name: str, arguments: Sequence[Register], dtype: np.dtype, width: int
    ) -> Register:
        """Call an intrinsic, or a function of the C library's mathematics."""
        result, types = type_of(dtype, width), ", ".join(each.type for each in arguments)
        self.module.declarations[name] = f"declare {result} @{name}({types}) {_PURE}"
        text = f"call {result} @{name}({', '.join(map(str, arguments))})"
        return self.pure(text, dtype, width, *arguments)

    def outlined(self, body: Callable[..., Register], *arguments: Register) -> Register:
        """Call `body` as a function of its own, which returns the type of its first argument."""
        first, types = arguments[0], tuple((each.dtype, each.width) for each in arguments)
        if (body, types) not in self.module.outlined:
            inner = Function(self.module, types)
            self.module.outlined[body, types] = inner.finish(body(*inner.parameters))
        name = self.module.outlined[body, types]
        text = f"call {first.type} @{name}({', '.join(map(str, arguments))})"
        return self.pure(text, first.dtype, first.width, *arguments)

    def finish(self, result: Register | None = None, name: str = "", attributes: str = "") -> str:
        """Add this function to the module, and return its name."""
        lines = [*self.variables, *self.scopes[0][0], f"ret {result or 'void'}"]
        attributes += f" {_PURE if result else 'nounwind'}"
        head = f"({', '.join(map(str, self.parameters))}) {attributes}"
        key = (result.type if result else "void", "\n".join([f"{head} {{", *lines, "}"]))
        return self.module.functions.setdefault(key, name or f"f{len(self.module.functions)}")

    def label(self) -> str:
        return f"b{next(self.names)}"

    def enter(self, label: str) -> None:
        self.do(f"br label %{label}\n{label}:")

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Open a scope, whose instructions run where it ends and whose registers end with it."""
        self.scopes.append(([], {}))
        yield
        lines = self.scopes.pop()[0]
        self.scopes[-1][0].extend(lines)

    @contextmanager
    def when(self, condition: Register) -> Iterator[None]:
        yes, after = self.label(), self.label()
        with self.scope():
            self.do(f"br {condition}, label %{yes}, label %{after}\n{yes}:")
            yield
            self.enter(after)

    @contextmanager
    def repeat(self, times: int) -> Iterator[Register]:
        """Write a loop that runs once or more, and yield its index."""
        counter, top, after = Variable(self.constant(0, I64)), self.label(), self.label()
        with self.scope():
            self.enter(top)
            index = counter.get()
            yield index
            counter.set(index + 1)
            self.do(f"br {index + 1 < times}, label %{top}, label %{after}\n{after}:")


class Variable:
    """A register that can be set again. LLVM turns it into phi nodes."""

    def __init__(self, first: Register) -> None:
        self.first, self.code = first, first.code
        self.place = self.code.register(POINTER, 1, 0)
        self.code.variables.append(f"{self.place.name} = alloca {first.type}")
        self.set(first)

    def set(self, value: Register) -> None:
        self.code.do(f"store {value}, {self.place}")

    def get(self) -> Register:
        first = self.first
        return self.code.value(f"load {first.type}, {self.place}", first.dtype, first.width)


_PURE = "nounwind willreturn memory(none)"
