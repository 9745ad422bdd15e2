"""A graph as one LLVM function: `kernel(arguments, results, scratch, constants)`.

`arguments` and `results` are tables of pointers to C-ordered arrays. Every index that is computed
at run time is clamped, as in XLA, so no input can reach outside its array.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from seirjax.kernels.arrays import (
    Array,
    Arrays,
    Fused,
    Held,
    Stored,
    dense_strides,
    leaves,
    without_repeats,
)
from seirjax.kernels.elementwise import OPERATIONS, convert, operation
from seirjax.kernels.graph import VIEWS, Block, Node, Value
from seirjax.kernels.ir import I32, I64, POINTER, Function, Module, Register, Variable

# Larger arrays than this many vectors are kept in memory.
_MOST_VECTORS = 6
_MOST_FUSED = 24
# After these, the last bit of a quotient could change a result by a whole step.
_DISCRETE = {"floor", "ceil", "round", "rem", "sign", "lt", "le", "gt", "ge", "eq", "ne"}
_DISCRETE |= {"lt_to", "le_to"}
# The bits of x86's control register that treat subnormal numbers, which are slow, as zero.
_FLUSH_TO_ZERO = 0x8040


def lower(graph: Block, lanes: int, x86: bool) -> tuple[str, bytes, int]:
    """Write a graph as LLVM's text, and give that with its constants and its scratch size."""
    module = Module()
    code = Function(module, [(POINTER, 1)] * 4)
    arrays = Arrays(code, code.parameters[2], lanes, _MOST_VECTORS)

    def given(table: Register, values: Sequence[Value]) -> list[Stored]:
        pointers = (
            code.pure(f"load ptr, {table.plus(at, 8)}", POINTER, 1, table)
            for at in range(len(values))
        )
        return [
            Stored(pointer, x.shape, dense_strides(x.shape, x.dtype), x.dtype, 0)
            for pointer, x in zip(pointers, values, strict=True)
        ]

    if x86:
        for name in ("stmxcsr", "ldmxcsr"):
            module.declarations[name] = f"declare void @llvm.x86.sse.{name}(ptr)"
        control = Variable(code.constant(0, I32))
        code.do(f"call void @llvm.x86.sse.stmxcsr({control.place})")
        before = control.get()
        control.set(before | _FLUSH_TO_ZERO)
        code.do(f"call void @llvm.x86.sse.ldmxcsr({control.place})")
    results = _Lowering(arrays, graph).block(graph, given(code.parameters[0], graph.parameters))
    for result, target in zip(results, given(code.parameters[1], graph.results), strict=True):
        if 0 not in target.shape:
            arrays.copy(result, target)
    if x86:
        control.set(before)
        code.do(f"call void @llvm.x86.sse.ldmxcsr({control.place})")
    # LLVM would otherwise spill vectors across cache lines, at half the speed.
    code.finish(name="kernel", attributes="alignstack(64)" if x86 else "")
    return module.text(), bytes(arrays.constants), arrays.scratch_size


class _Slot:
    """An array that a loop or a branch sets: in variables if it is small, and else in a buffer."""

    def __init__(self, arrays: Arrays, like: Value) -> None:
        self.arrays, self.shape, self.place = arrays, like.shape, None
        if arrays.is_small(like.shape):
            self.variables = list(map(Variable, arrays.vectors(np.zeros(like.shape, like.dtype))))
        else:
            self.place = arrays.allocate(like.shape, like.dtype)
            arrays.retain(self.place)

    def get(self) -> Array:
        if self.place:
            return replace(self.place, depth=self.arrays.code.depth)
        return self.arrays.of_vectors([each.get() for each in self.variables], self.shape)

    def holds(self, x: Array) -> bool:
        place = self.place
        same = place and isinstance(x, Stored) and x.pointer is place.pointer
        return bool(same and x.strides == place.strides)  # type: ignore[union-attr]

    def set(self, x: Array) -> None:
        if not self.place:
            for variable, vector in zip(self.variables, self.arrays.vectors(x), strict=True):
                variable.set(vector)
        elif not self.holds(x):
            self.arrays.copy(x, self.place)


class _Lowering:
    def __init__(self, arrays: Arrays, graph: Block) -> None:
        self.arrays, self.code, self.exact = arrays, arrays.code, _feeding_steps(graph, set())
        self.values: dict[Value, Array] = {}

    def read(self, value: Value) -> Array:
        return self.values[value] if value.constant is None else value.constant

    def block(self, block: Block, arguments: Sequence[Array], carried: Any = ()) -> list[Array]:
        """Lower a block, whose results last until the next `collect`. It may write to `carried`."""
        arrays = self.arrays
        remaining = Counter([*block.results, *(x for n in block.nodes for x in n.uses)])
        fusing = {
            x
            for node in block.nodes
            if node.name in OPERATIONS or node.name in ("reduce", "concatenate")
            for x in node.inputs
            if remaining[x] == 1
        }
        own = set()

        def bind(values: Sequence[Value], found: Sequence[Array]) -> None:
            for value, x in zip(values, found, strict=True):
                if remaining[value]:
                    self.values[value] = x
                    own.add(value)
                    arrays.retain(x)

        bind(block.parameters, arguments)
        for node in block.nodes:
            inputs, out = [self.read(value) for value in node.inputs], node.outputs[0]
            if node.blocks:
                found = getattr(self, f"_{node.name}")(node, inputs)
            elif node.name in OPERATIONS:
                found = [self._elementwise(node, inputs, out in fusing)]
            elif node.name in VIEWS:
                found = [self._view(node.name, node.setting, inputs[0], out)]
            elif node.name == "dynamic_update_slice":
                last = node.inputs[0] in own and remaining[node.inputs[0]] == 1
                found = [self._update(inputs, last, carried)]
            else:
                found = [getattr(self, f"_{node.name}")(node.setting, inputs, out)]
            bind(node.outputs, found)
            for value in node.uses:
                remaining[value] -= 1
                if value in own and not remaining[value]:
                    arrays.retain(self.values.pop(value), -1)
            arrays.collect()
        results = [self.read(value) for value in block.results]
        for value in own.intersection(block.results):
            arrays.retain(self.values.pop(value), -1)
        return results

    def _elementwise(self, node: Node, inputs: list[Array], fuses: bool) -> Array:
        arrays, out = self.arrays, node.outputs[0]
        apply = operation(node.name, *node.setting)
        if node.name == "div" and out.dtype.kind == "f" and out not in self.exact:
            inverse = self._inverse(node, inputs[1])
            if inverse is not None:
                apply, inputs = Register.scaled, [inputs[0], inverse]
        if arrays.is_small(out.shape):
            return arrays.in_registers(apply, inputs)
        fused = Fused(apply, tuple(map(arrays.operand, inputs)), out.shape, out.dtype)
        return fused if fuses and _size(fused) < _MOST_FUSED else arrays.stored(fused)

    def _inverse(self, node: Node, divisor: Array) -> Array | None:
        """Give the divisor's reciprocal, if that is computed less often than the slow quotient."""
        arrays, invariant = self.arrays, node.inputs[1].depth < node.outputs[0].depth
        if isinstance(divisor, np.ndarray):
            with np.errstate(all="ignore"):
                return np.broadcast_to(1 / without_repeats(divisor), divisor.shape)
        if arrays.is_small(divisor.shape):
            elements = arrays.held(divisor).elements
            if invariant or (elements.size > 1 and not np.ptp(elements)):
                return arrays.in_registers(lambda x: x.like(1) / x, [divisor])
        return None

    def _view(self, name: str, setting: Any, x: Array, out: Value) -> Array:
        if isinstance(x, Held) and (name != "reshape" or self.arrays.is_small(x.shape)):
            return Held(VIEWS[name](x.elements, setting), x.dtype)
        x = self.arrays.stored(x)
        if name == "transpose":
            return x.axes(setting)
        if name == "reshape":
            if found := x.reshaped(out.shape):
                return found
            if self.arrays.is_small(x.shape):
                return self._view(name, setting, self.arrays.held(x), out)
            dense = self.arrays.allocate(x.shape, x.dtype, range(len(x.shape)))
            return self._view(name, setting, self.arrays.copy(x, dense), out)
        if name == "broadcast":
            own = (stride * (n > 1) for n, stride in zip(x.shape, x.strides, strict=True))
            strides = (*[0] * (len(out.shape) - len(x.shape)), *own)
            return replace(x, shape=out.shape, strides=strides)
        if name == "rev":
            setting = [
                (n - 1, 0, -1) if at in setting else (0, n, 1) for at, n in enumerate(x.shape)
            ]
        strides = tuple(stride * span[2] for stride, span in zip(x.strides, setting, strict=True))
        return replace(x.window([span[0] for span in setting], out.shape), strides=strides)

    def _concatenate(self, axis: int, parts: list[Array], out: Value) -> Array:
        arrays = self.arrays
        if arrays.is_small(out.shape):
            return Held(np.concatenate([arrays.held(x).elements for x in parts], axis), out.dtype)
        largest, order = max(parts, key=lambda part: part.shape[axis]), None
        if isinstance(largest, Stored) and largest.shape[axis] > 1 and all(largest.strides):
            order = sorted(range(len(out.shape)), key=lambda at: -abs(largest.strides[at]))
        elif largest.shape[axis] == 1:
            inner = arrays.order(largest.shape)
            order = [axis, *(at for at in inner if at != axis)]
        whole, starts = arrays.allocate(out.shape, out.dtype, order), [0] * len(out.shape)
        for part in parts:
            arrays.copy(part, whole.window(starts, part.shape))
            starts[axis] += part.shape[axis]
        return whole

    def _reduce(self, setting: Any, inputs: list[Array], out: Value) -> Array:
        (name, axes), (x,), arrays = setting, inputs, self.arrays
        combine = operation(name, out.dtype)
        if not arrays.is_small(x.shape):
            target = arrays.allocate(out.shape, out.dtype)
            arrays.visit(arrays.operand(x), x.shape, target, combine, axes, _neutral(name, x.dtype))
            return target
        rows = np.moveaxis(arrays.held(x).elements, axes, range(len(axes)))
        rows = rows.reshape(-1, *out.shape)
        while len(rows) > 1:
            half = len(rows) // 2
            halves = [Held(part, x.dtype) for part in (rows[:half], rows[half : 2 * half])]
            rows = np.concatenate([arrays.in_registers(combine, halves).elements, rows[2 * half :]])
        return Held(rows.reshape(out.shape), out.dtype)

    def _window(self, x: Stored, starts: Sequence[Array], shape: tuple[int, ...]) -> Stored:
        clamped: list[Register | int] = []
        for start, n, size in zip(starts, x.shape, shape, strict=True):
            if isinstance(start, np.ndarray) or n == size:
                clamped.append(0 if n == size else min(max(int(start), 0), n - size))  # type: ignore[arg-type]
            else:
                clamped.append(convert(self.arrays.scalar(start), I64).clamped(n - size))
        return x.window(clamped, shape)

    def _dynamic_slice(self, shape: tuple[int, ...], inputs: list[Array], out: Value) -> Array:
        arrays = self.arrays
        window = self._window(arrays.stored(inputs[0]), inputs[1:], out.shape)
        if arrays.is_small(out.shape):
            return arrays.held(window)
        # A view would keep the whole from being updated in place.
        return (
            arrays.copy(window, arrays.allocate(out.shape, out.dtype)) if window.buffer else window
        )

    def _update(self, inputs: list[Array], last: bool, carried: Any) -> Array:
        (x, update, *starts), arrays = inputs, self.arrays
        buffer = x.buffer if isinstance(x, Stored) and last else None
        # A carry's slot is one more user of its buffer.
        mine = buffer and (buffer in carried or buffer.depth == self.code.depth)
        if not (buffer and mine and buffer.users == 1 + (buffer in carried) and _is_plain(x)):
            x = arrays.copy(x, arrays.allocate(x.shape, x.dtype))
        assert isinstance(x, Stored)
        arrays.copy(update, self._window(x, starts, update.shape))
        return replace(x, depth=self.code.depth)

    def _slots(self, like: Sequence[Value], first: Sequence[Array] = ()) -> list[_Slot]:
        slots = [_Slot(self.arrays, value) for value in like]
        for slot, x in zip(slots, first, strict=False):
            slot.set(x)
        return slots

    def _assign(self, slots: Sequence[_Slot], found: Sequence[Array]) -> None:
        """Set all slots at once, setting aside what is read from one's buffer before any write."""
        arrays, buffers = self.arrays, _buffers(slots)
        safe = []
        for slot, x in zip(slots, found, strict=True):
            if not slot.place:
                x = arrays.held(x)
            elif not slot.holds(x) and any(leaf.buffer in buffers for leaf in leaves(x)):
                x = arrays.copy(x, arrays.allocate(x.shape, x.dtype))
            safe.append(x)
        for slot, x in zip(slots, safe, strict=True):
            slot.set(x)

    def _finished(self, slots: Sequence[_Slot]) -> list[Array]:
        found = [slot.get() for slot in slots]
        for x in found:
            self.arrays.retain(x, -1)
        return found

    def _scan(self, node: Node, inputs: list[Array]) -> list[Array]:
        arrays, scan = self.arrays, node.setting
        slots = self._slots(node.outputs[: scan.carried], inputs)
        sources = [arrays.stored(x) for x in inputs[scan.carried :]]
        targets = [
            arrays.allocate(y.shape, y.dtype, [0, *(at + 1 for at in arrays.order(y.shape[1:]))])
            for y in node.outputs[scan.carried :]
        ]
        for target in targets:
            arrays.retain(target)
        with self.code.repeat(scan.length) as index:
            index = index.like(scan.length - 1) - index if scan.reverse else index
            arguments = [*(slot.get() for slot in slots), *(x.row(index) for x in sources)]
            found = self.block(node.blocks[0], arguments, _buffers(slots))
            for y, target in zip(found[scan.carried :], targets, strict=True):
                arrays.copy(y, target.row(index))
            self._assign(slots, found[: scan.carried])
        for target in targets:
            arrays.retain(target, -1)
        return [*self._finished(slots), *targets]

    def _while(self, node: Node, inputs: list[Array]) -> list[Array]:
        code, slots = self.code, self._slots(node.outputs, inputs)
        top, body, after = code.label(), code.label(), code.label()
        with code.scope():
            code.enter(top)
            (going,) = self.block(node.blocks[0], [slot.get() for slot in slots])
            code.do(f"br {self.arrays.scalar(going)}, label %{body}, label %{after}\n{body}:")
            carry = [slot.get() for slot in slots]
            self._assign(slots, self.block(node.blocks[1], carry, _buffers(slots)))
            code.do(f"br label %{top}\n{after}:")
        return self._finished(slots)

    def _cond(self, node: Node, inputs: list[Array]) -> list[Array]:
        slots, last = self._slots(node.outputs), len(node.blocks) - 1
        index = convert(self.arrays.scalar(inputs[0]), I64).clamped(last)
        for at, block in enumerate(node.blocks):
            with self.code.when(index.compare("eq", at)):
                self._assign(slots, self.block(block, []))
        return self._finished(slots)


def _buffers(slots: Sequence[_Slot]) -> list[Any]:
    return [slot.place.buffer for slot in slots if slot.place]


def _is_plain(x: Any) -> bool:
    """Whether each element has a place of its own."""
    return all(stride or n == 1 for n, stride in zip(x.shape, x.strides, strict=True))


def _size(x: Any) -> int:
    return 1 + sum(map(_size, x.operands)) if isinstance(x, Fused) else 0


def _neutral(name: str, dtype: np.dtype) -> Any:
    if name not in ("max", "min"):
        return {"add": 0, "or": 0, "mul": 1, "and": -1}[name]
    if dtype.kind in "iu":
        return np.iinfo(dtype).min if name == "max" else np.iinfo(dtype).max
    return name == "min" if dtype.kind == "b" else math.inf * (1 if name == "min" else -1)


def _feeding_steps(block: Block, found: set[Value]) -> set[Value]:
    """Add the values from which something that jumps is computed, such as `floor(t / 7)`."""
    for node in reversed(block.nodes):
        for inner in node.blocks:
            _feeding_steps(inner, found)
            pairs = zip(node.inputs, inner.parameters, strict=False)
            found.update(x for x, parameter in pairs if parameter in found)
        guard = node.name in ("eq", "ne") and any(
            x.constant is not None and not x.constant.any() for x in node.inputs
        )
        whole = node.name == "convert_element_type" and node.outputs[0].dtype.kind in "iu"
        passed_on = not node.blocks and node.outputs[0] in found
        if (node.name in _DISCRETE and not guard) or whole or passed_on:
            found.update(node.inputs)
    return found
