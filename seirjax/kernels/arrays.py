"""Where an array's elements are, and the instructions or loops that visit them.

A small array is `Held` in registers, with one of its axes in the vector lanes. Its views only
rearrange a table, and cost nothing. A larger one is `Stored` in memory, and each pass over it is a
small function of loops. One that a single operation uses is `Fused` into that operation's pass.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from seirjax.kernels.elementwise import Operation
from seirjax.kernels.ir import ALIGNMENT, I64, POINTER, Function, Register, Shape, Variable

# An element in a register is the register's number times this, plus its lane.
_MOST_LANES = 64
# Sums that are kept going at once, so that none waits for its own last addition.
_ACCUMULATORS = 4


@dataclass(frozen=True, eq=False)
class Held:
    """A small array in registers, as a table of each element's register and lane."""

    elements: np.ndarray
    dtype: np.dtype

    @property
    def shape(self) -> Shape:
        return self.elements.shape


@dataclass(eq=False)
class Buffer:
    """A part of the kernel's scratch memory. Only the scope at `depth` may write to it."""

    offset: int
    size: int
    depth: int
    users: int = 0


@dataclass(frozen=True, eq=False)
class Stored:
    """An array in memory, with `strides` in bytes, that is constant from scope `depth` inwards."""

    pointer: Register
    shape: Shape
    strides: Shape
    dtype: np.dtype
    depth: int
    buffer: Buffer | None = None

    def window(self, starts: Sequence[Register | int], shape: Shape) -> "Stored":
        pointer = self.pointer
        for start, stride in zip(starts, self.strides, strict=True):
            pointer = pointer.plus(start, stride)
        return replace(self, pointer=pointer, shape=shape, depth=max(self.depth, pointer.depth))

    def row(self, index: Register) -> "Stored":
        row = self.window([index, *[0] * (len(self.shape) - 1)], self.shape[1:])
        return replace(row, strides=self.strides[1:])

    def axes(self, order: Sequence[int]) -> "Stored":
        shape, strides = (tuple(x[axis] for axis in order) for x in (self.shape, self.strides))
        return replace(self, shape=shape, strides=strides)

    def reshaped(self, shape: Shape) -> "Stored | None":
        """Reshape as a view, or give None if that needs a copy."""
        runs: list[list[int]] = []
        for n, stride in zip(self.shape, self.strides, strict=True):
            if runs and runs[-1][1] == n * stride:
                runs[-1] = [runs[-1][0] * n, stride]
            elif n > 1:
                runs.append([n, stride])
        strides = []
        for n in shape:
            if n > 1 and runs[0][0] % n:
                return None
            if n > 1:
                runs[0][0] //= n
            strides.append(runs[0][0] * runs[0][1] if n > 1 else 0)
            if runs and runs[0][0] == 1:
                runs.pop(0)
        return replace(self, shape=shape, strides=tuple(strides))


@dataclass(frozen=True, eq=False)
class Fused:
    """An elementwise result that is not yet computed. A NumPy number stands for a constant."""

    operation: Operation
    operands: tuple["Stored | Fused | np.generic", ...]
    shape: Shape
    dtype: np.dtype


Array: TypeAlias = Held | Stored | Fused | np.ndarray


def leaves(x: Any) -> list[Stored]:
    if isinstance(x, Fused):
        return list(dict.fromkeys(leaf for operand in x.operands for leaf in leaves(operand)))
    return [x] if isinstance(x, Stored) else []


def dense_strides(shape: Shape, dtype: np.dtype, order: Sequence[int] | None = None) -> Shape:
    """Compute the strides of a dense array whose axes lie in this order, outermost first."""
    strides, size = [0] * len(shape), dtype.itemsize
    for axis in reversed(range(len(shape)) if order is None else order):
        strides[axis], size = size, size * shape[axis]
    return tuple(strides)


def without_repeats(table: np.ndarray) -> np.ndarray:
    """Shorten each axis along which a broadcast array only repeats to length 1."""
    return table[(*(slice(None if stride else 1) for stride in table.strides), ...)]


def _round_up(n: int) -> int:
    return -(-n // ALIGNMENT) * ALIGNMENT


@cache
def _lane_axis(shape: Shape, lanes: int) -> tuple[int, int]:
    """The axis that needs the fewest vectors, and how many those are."""
    size = math.prod(shape)
    counts = [(size // n * -(-n // lanes), n != lanes, axis) for axis, n in enumerate(shape)]
    vectors, _, axis = min(counts, default=(1, False, 0))
    return axis, vectors


class Arrays:
    """The arrays of one kernel. Those that need over `most_vectors` vectors are stored."""

    def __init__(self, code: Function, scratch: Register, lanes: int, most_vectors: int) -> None:
        self.code, self.scratch, self.lanes, self.most_vectors = code, scratch, lanes, most_vectors
        self.scratch_size = 0
        self.constants = bytearray()
        self.free: dict[int, list[int]] = {}
        self.new_buffers: list[Buffer] = []
        self.registers: list[Register] = []
        self.numbers: dict[str, int] = {}
        # How many of a register's lanes hold elements. The rest repeat the last of them.
        self.filled: dict[str, int] = {}
        self.copies: dict[Any, Any] = {}

    def is_small(self, shape: Shape) -> bool:
        return _lane_axis(shape, self.lanes)[1] <= self.most_vectors

    # Registers.

    def number(self, register: Register) -> int:
        """Give the number of the element in a register's first lane."""
        key = f"{register} {register.dtype.kind}"
        if key not in self.numbers:
            self.numbers[key] = len(self.registers) * _MOST_LANES
            self.registers.append(register)
        return self.numbers[key]

    def vector(self, elements: Sequence[int]) -> Register:
        """Gather these elements, whose count is a power of two, into a register."""
        width, lanes = len(elements), [element % _MOST_LANES for element in elements]
        owners = [self.registers[element // _MOST_LANES] for element in elements]
        first, *others = dict.fromkeys(owners)
        if len(set(elements)) == 1:
            return first.lane(lanes[0]).splat(width)
        last = self.filled.get(first.name, first.width) - 1
        if not others and lanes == [min(lane, last) for lane in range(first.width)]:
            return first
        if first.width > 1 and len(others) < 2 and all(x.width == first.width for x in others):
            pairs = zip(lanes, owners, strict=True)
            return first.shuffle([at + first.width * (x is not first) for at, x in pairs], *others)
        return self.code.vector([x.lane(at) for at, x in zip(lanes, owners, strict=True)])

    def _rows(self, elements: np.ndarray) -> list[list[int]]:
        """The elements of each vector. A short one is padded with its last."""
        if not elements.ndim:
            return [[int(elements)]]
        axis, lanes = _lane_axis(elements.shape, self.lanes)[0], self.lanes
        rows = elements.swapaxes(axis, -1).reshape(-1, elements.shape[axis]).tolist()
        parts = [row[at : at + lanes] for row in rows for at in range(0, len(row), lanes)]
        return [x + x[-1:] * ((1 << (len(x) - 1).bit_length()) - len(x)) for x in parts]

    def vectors(self, x: Array) -> list[Register]:
        return [self.vector(row) for row in self._rows(self.held(x).elements)]

    def of_vectors(self, vectors: Sequence[Register], shape: Shape) -> Held:
        """Assemble an array from its `vectors`. A number stands for the same in every lane."""
        if not shape:
            return Held(np.array(self.number(vectors[0])), vectors[0].dtype)
        axis = _lane_axis(shape, self.lanes)[0]
        elements: list[int] = []
        for vector in vectors:
            first = self.number(vector)
            used = min(self.lanes, shape[axis] - len(elements) % shape[axis])
            elements += range(first, first + used) if vector.width > 1 else [first] * used
            self.filled[vector.name] = used
        swapped = list(shape)
        swapped[axis], swapped[-1] = shape[-1], shape[axis]
        return Held(np.array(elements).reshape(swapped).swapaxes(axis, -1), vectors[0].dtype)

    def scalar(self, x: Array) -> Register:
        return self.vectors(x)[0]

    def in_registers(self, operation: Operation, operands: Sequence[Array]) -> Held:
        found = []
        for rows in zip(*(self._rows(self.held(x).elements) for x in operands), strict=True):
            if all(len(set(row)) == 1 for row in rows):
                rows = tuple(row[:1] for row in rows)
            found.append(operation(*map(self.vector, rows)))
        return self.of_vectors(found, operands[0].shape)

    def held(self, x: Array) -> Held:
        if isinstance(x, Held):
            return x
        if isinstance(x, np.ndarray):
            numbers = [self.number(self.code.constant(n, x.dtype)) for n in x.ravel().tolist()]
            return Held(np.array(numbers).reshape(x.shape), x.dtype)
        if isinstance(x, Fused):
            x = self.stored(x)
        if x not in self.copies:
            elements, loaded = np.empty(x.shape, int), {}
            for place, offset, width in self._pieces(x):
                if offset not in loaded:
                    pointer = x.pointer.plus(offset, 1)
                    loaded[offset] = self.number(self.code.load(pointer, x.dtype, width, x.depth))
                elements[place] = loaded[offset] + np.arange(width)
            self.copies[x] = Held(elements, x.dtype)
        return self.copies[x]

    def _pieces(self, x: Stored) -> Iterator[tuple[Any, int, int]]:
        """Vectors that cover a small array in memory: each one's index, offset and width."""
        if not x.shape:
            yield (None,), 0, 1
            return
        along = [axis for axis, n in enumerate(x.shape) if x.strides[axis] == x.dtype.itemsize]
        axis = max(along, key=x.shape.__getitem__, default=0)
        n, spans = x.shape[axis], []
        widest = self._width(n) if along else 1
        for start in range(0, n, widest):
            width = min(widest, 1 << (n - start - 1).bit_length())
            spans.append((min(start, n - width), width))
        for index in np.ndindex(*x.shape[:axis], 1, *x.shape[axis + 1 :]):
            offset = sum(at * stride for at, stride in zip(index, x.strides, strict=True))
            for start, width in spans:
                place = (*index[:axis], slice(start, start + width), *index[axis + 1 :])
                yield place, offset + start * x.strides[axis], width

    # Memory.

    def order(self, shape: Shape) -> list[int]:
        inner = _lane_axis(shape, self.lanes)[0]
        return sorted(range(len(shape)), key=lambda axis: axis == inner)

    def allocate(
        self, shape: Shape, dtype: np.dtype, order: Sequence[int] | None = None, reuse: bool = True
    ) -> Stored:
        size = _round_up(math.prod(shape) * dtype.itemsize)
        if reuse and self.free.get(size):
            offset = self.free[size].pop()
        else:
            offset, self.scratch_size = self.scratch_size, self.scratch_size + size
        buffer = Buffer(offset, size, self.code.depth) if reuse else None
        if buffer:
            self.new_buffers.append(buffer)
        strides = dense_strides(shape, dtype, self.order(shape) if order is None else order)
        return Stored(self.scratch.plus(offset, 1), shape, strides, dtype, self.code.depth, buffer)

    def retain(self, x: Array, change: int = 1) -> None:
        for leaf in leaves(x):
            if leaf.buffer:
                leaf.buffer.users += change
                self.new_buffers.append(leaf.buffer)

    def collect(self) -> None:
        """Make the buffers that nothing uses any more free for later operations."""
        for buffer in self.new_buffers:
            if buffer.users == 0:
                buffer.users = -1
                self.free.setdefault(buffer.size, []).append(buffer.offset)
        self.new_buffers.clear()

    def stored(self, x: Array) -> Stored:
        if isinstance(x, Stored):
            return x
        if isinstance(x, Fused):
            inner = self._vector_axis(x.shape, leaves(x))
            sizes = [
                max((abs(y.strides[at]) for y in leaves(x)), default=0)
                for at in range(len(x.shape))
            ]
            order = sorted(range(len(x.shape)), key=lambda axis: (axis == inner, -sizes[axis]))
            return self.copy(x, self.allocate(x.shape, x.dtype, order))
        table = without_repeats(x.elements if isinstance(x, Held) else x)
        key = (type(x), x.dtype, table.shape, table.tobytes())
        if key not in self.copies:
            self.copies[key] = (
                self._spilled(table, x.dtype) if isinstance(x, Held) else self._kept(table)
            )
        found = self.copies[key]
        strides = tuple(s * (n > 1) for n, s in zip(found.shape, found.strides, strict=True))
        return replace(found, shape=x.shape, strides=strides)

    def _kept(self, constant: np.ndarray) -> Stored:
        order, start = self.order(constant.shape), len(self.constants)
        content = constant.transpose(order).tobytes()
        self.constants += content.ljust(_round_up(len(content)), b"\0")
        strides = dense_strides(constant.shape, constant.dtype, order)
        pointer = self.code.parameters[-1].plus(start, 1)
        return Stored(pointer, constant.shape, strides, constant.dtype, 0)

    def _spilled(self, elements: np.ndarray, dtype: np.dtype) -> Stored:
        depth = max(self.registers[at // _MOST_LANES].depth for at in elements.ravel().tolist())
        place = replace(self.allocate(elements.shape, dtype, reuse=False), depth=depth)
        self._store(Held(elements, dtype), place, depth)
        return place

    def _store(self, x: Held, target: Stored, depth: int = -1) -> None:
        for place, offset, _ in self._pieces(target):
            vector = self.vector(x.elements[place].tolist())
            self.code.store(target.pointer.plus(offset, 1), vector, depth)

    def copy(self, x: Array, target: Stored) -> Stored:
        """Copy `x` to `target`, which must not overlap what `x` reads."""
        if self.is_small(x.shape) and not isinstance(x, Fused):
            self._store(self.held(x), target)
        else:
            self.visit(self.operand(x), x.shape, target)
        return target

    def operand(self, x: Array) -> Stored | Fused | np.generic:
        if isinstance(x, np.ndarray) and not any(x.strides):
            return x.flat[0]
        return x if isinstance(x, Fused) else self.stored(x)

    def _width(self, n: int) -> int:
        return min(self.lanes, 1 << n.bit_length() - 1)

    def _vector_axis(
        self, shape: Shape, arrays: Sequence[Stored], summed: Sequence[int] = ()
    ) -> int:
        def cost(axis: int) -> float:
            n, width = shape[axis], self._width(shape[axis])
            # Elements that are not side by side in memory are moved one at a time.
            moves = sum(1 if x.strides[axis] in (0, x.dtype.itemsize) else width for x in arrays)
            gathering = 12 / math.prod(shape[at] for at in summed) if axis in summed else 0
            return -(-n // width) / n * (2 + moves) + gathering

        return min(reversed(range(len(shape))), key=cost)

    def visit(
        self,
        x: Stored | Fused | np.generic,
        shape: Shape,
        target: Stored,
        combine: Operation | None = None,
        summed: Sequence[int] = (),
        neutral: Any = None,
    ) -> None:
        """Write `x` to `target`, combining it along the `summed` axes, which `target` lacks.

        The last vector of a row overlaps the one before it, so there is no loop for a remainder.
        """
        sources, kept = leaves(x), iter(target.strides)
        strides = tuple(0 if axis in summed else next(kept) for axis in range(len(shape)))
        arrays, shape, summed = _merged([*sources, replace(target, strides=strides)], shape, summed)
        inner = self._vector_axis(shape, arrays, summed)
        steps = [1] * len(shape)
        steps[inner] = width = self._width(shape[inner])
        outer = [axis for axis in range(len(shape)) if axis not in summed]
        outer.sort(key=lambda axis: (axis == inner, -abs(arrays[-1].strides[axis])))
        others = [axis for axis in outer if axis != inner and summed]
        if others:
            n = shape[others[-1]]
            steps[others[-1]] = -(-n // -(-n // _ACCUMULATORS))

        code = Function(self.code.module, [(POINTER, 1)] * len(arrays))
        starts: dict[int, Register] = {}
        unclamped: dict[int, Register] = {}

        def loop(stack: ExitStack, axis: int) -> None:
            n, step = shape[axis], steps[axis]
            index = stack.enter_context(code.repeat(-(-n // step))) if n > step else None
            start = unclamped[axis] = index * step if index else code.constant(0, I64)
            starts[axis] = (start > n - step).where(n - step, start) if n % step else start

        def address(which: int, copy: int) -> Register:
            pointer, strides = code.parameters[which], arrays[which].strides
            for axis, start in starts.items():
                pointer = pointer.plus(start, strides[axis])
            return pointer.plus(copy, strides[others[-1]]) if copy else pointer

        def element(x: Any, copy: int) -> Register:
            if isinstance(x, Fused):
                return x.operation(*(element(operand, copy) for operand in x.operands))
            if not isinstance(x, Stored):
                return code.constant(x.item(), x.dtype, width)
            which = sources.index(x)
            pointer, stride = address(which, copy), arrays[which].strides[inner]
            if stride == x.dtype.itemsize:
                return code.load(pointer, x.dtype, width, None)
            if stride == 0:
                return code.load(pointer, x.dtype, 1, None).splat(width)
            places = (pointer.plus(lane, stride) for lane in range(width))
            return code.vector([code.load(place, x.dtype, 1, None) for place in places])

        def totals(combine: Operation) -> list[Register]:
            nothing = code.constant(neutral, target.dtype, width)
            sums = [Variable(nothing) for _ in range(steps[others[-1]] if others else 1)]
            with ExitStack() as stack:
                for axis in sorted(summed, key=lambda axis: axis == inner):
                    loop(stack, axis)
                for copy, total in enumerate(sums):
                    term = element(x, copy)
                    if inner in summed and shape[inner] % width:
                        lanes = code.vector([code.constant(at, I64) for at in range(width)])
                        seen = lanes < (unclamped[inner] - starts[inner]).splat(width)
                        term = seen.where(nothing, term)
                    total.set(combine(total.get(), term))
            for axis in summed:
                del starts[axis]
            found = [total.get() for total in sums]
            return [_across(combine, total) for total in found] if inner in summed else found

        with ExitStack() as stack:
            for axis in outer:
                loop(stack, axis)
            for copy, found in enumerate(totals(combine) if combine else [element(x, 0)]):
                pointer, stride = address(-1, copy), arrays[-1].strides[inner]
                if stride == target.dtype.itemsize:
                    code.store(pointer, found)
                else:
                    for lane in range(found.width):
                        code.store(pointer.plus(lane, stride), found.lane(lane))
        pointers = ", ".join(str(array.pointer) for array in arrays)
        self.code.do(f"call void @{code.finish()}({pointers})")


def _across(combine: Operation, x: Register) -> Register:
    while x.width > 2:
        half = x.width // 2
        x = combine(x.shuffle(range(half)), x.shuffle(range(half, x.width)))
    return combine(x.lane(0), x.lane(1)) if x.width == 2 else x


def _merged(
    arrays: list[Stored], shape: Shape, summed: Sequence[int]
) -> tuple[list[Stored], Shape, list[int]]:
    """Drop the axes of length 1, and merge two axes wherever every array allows it."""
    axes = [
        (n, axis in summed, [x.strides[axis] for x in arrays])
        for axis, n in enumerate(shape)
        if n > 1
    ]
    axes.sort(key=lambda axis: (axis[1], [-abs(stride) for stride in axis[2][::-1]]))
    merged = axes[:1] or [(1, False, [0] * len(arrays))]
    for n, is_summed, strides in axes[1:]:
        if merged[-1][1:] == (is_summed, [n * stride for stride in strides]):
            n *= merged.pop()[0]
        merged.append((n, is_summed, strides))
    lengths, flags, columns = zip(*merged, strict=True)
    arrays = [
        replace(x, strides=s) for x, s in zip(arrays, zip(*columns, strict=True), strict=True)
    ]
    return arrays, lengths, [axis for axis, flag in enumerate(flags) if flag]
