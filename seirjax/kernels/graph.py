"""A jaxpr as a graph of few operations, with nothing computed twice or for nothing.

Calls are inlined, constants folded, and what a loop does not change is moved out of it. Left are
views, `concatenate`, elementwise operations, `reduce`, dynamic slices, `scan`, `while` and `cond`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from seirjax.kernels.elementwise import FOLDED, OPERATIONS
from seirjax.kernels.expansions import expansion
from seirjax.kernels.ir import BOOL, I64, TYPES, U32, U64, Shape, UnsupportedError

# Folded constants and unrolled loops make the code larger, and so slower to compile.
_MOST_FOLDED = 2**14
_MOST_UNROLLED = 16
# Past this many terms, the caches matter, and XLA's libraries for matrices are the faster.
_MOST_SUMMED = 2**21
# Each costs as much for one number as for a vector.
_COSTLY = {"exp", "expm1", "log", "log1p", "lgamma", "digamma"}
_IDENTITIES = {"copy", "stop_gradient", "optimization_barrier", "nonbatchable", "nontraceable"}
_IDENTITIES |= {"nondifferentiable_backward"}
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"}
_REDUCTIONS = {f"reduce_{name}": name for name in ("max", "min", "and", "or")}
_REDUCTIONS |= {"reduce_sum": "add", "reduce_prod": "mul"}
VIEWS: dict[str, Callable[[Any, Any], np.ndarray]] = {
    "reshape": np.reshape,
    "broadcast": np.broadcast_to,
    "transpose": np.transpose,
    "rev": np.flip,
    "slice": lambda array, spans: array[(*(slice(*span) for span in spans), ...)],
}


@dataclass(eq=False, slots=True)
class Value:
    """An array. `depth` counts the blocks around the place where it is computed."""

    shape: Shape
    dtype: np.dtype
    depth: int = 0
    constant: np.ndarray | None = None


@dataclass(eq=False, slots=True)
class Node:
    """An operation. A loop's inputs, outputs and blocks' parameters all begin with its carry."""

    name: str
    setting: Any
    inputs: list[Value]
    outputs: list[Value] = field(default_factory=list)
    blocks: Sequence["Block"] = ()
    # What its blocks take from outside.
    captured: Sequence[Value] = ()

    @property
    def uses(self) -> list[Value]:
        return [*self.inputs, *self.captured]


@dataclass(eq=False)
class Block:
    """A sequence of nodes, which may use any value of the blocks around it."""

    parameters: list[Value]
    nodes: list[Node] = field(default_factory=list)
    results: list[Value] = field(default_factory=list)
    known: dict[Any, Value] = field(default_factory=dict)
    # Nothing is moved out of a branch, which may never run.
    floor: int = 0


@dataclass
class Scan:
    length: int
    carried: int
    reverse: bool = False


def graph_of(jaxpr: ClosedJaxpr) -> Block:
    if any(aval.dtype not in TYPES for aval in (*jaxpr.in_avals, *jaxpr.out_avals)):
        raise UnsupportedError("an argument or a result of that type")
    builder = _Builder()
    whole = builder.block(jaxpr.in_avals, partial(builder.inline, jaxpr))
    _prune(whole, _live(whole))
    _finish(whole)
    return whole


class _Builder:
    def __init__(self) -> None:
        self.open: list[Block] = []
        self.numbers: dict[Any, Value] = {}

    def constant(self, array: Any, dtype: Any = None) -> Value:
        array = np.asarray(array, dtype)
        value = Value(array.shape, array.dtype, constant=array)
        if array.size > _MOST_UNROLLED:
            return value
        return self.numbers.setdefault((array.shape, array.dtype, array.tobytes()), value)

    def literal(self, array: Any, aval: Any) -> Value:
        if aval.dtype not in TYPES:
            raise UnsupportedError(f"a constant of type {aval}")
        return self.constant(array, aval.dtype)

    def fresh(self, shape: Shape, dtype: np.dtype, depth: int) -> Value:
        return Value(tuple(map(int, shape)), dtype, depth)

    def block(self, like: Sequence[Any], fill: Callable[..., Any], branch: bool = False) -> Block:
        depth = len(self.open)
        block = Block([self.fresh(each.shape, each.dtype, depth) for each in like])
        block.floor = depth if branch or not depth else self.open[-1].floor
        self.open.append(block)
        block.results = list(fill(*map(self.unless_empty, block.parameters)))
        return self.open.pop()

    def unless_empty(self, value: Value) -> Value:
        return self.constant(np.zeros(value.shape, value.dtype)) if 0 in value.shape else value

    def add(self, name: str, setting: Any, inputs: list[Value], shape: Shape, dtype: Any) -> Value:
        if 0 in shape:
            return self.constant(np.zeros(shape, dtype))
        key = (name, setting, *inputs)
        depth = max(each.depth for each in inputs)
        for block in self.open[depth:]:
            if key in block.known:
                return block.known[key]
        depth = max(depth, self.open[-1].floor)
        node = Node(name, setting, inputs)
        node.outputs.append(self.fresh(shape, dtype, depth))
        self.open[depth].nodes.append(node)
        self.open[depth].known[key] = node.outputs[0]
        return node.outputs[0]

    def control(self, node: Node, like: Sequence[Any]) -> list[Value]:
        node.outputs = [self.fresh(x.shape, x.dtype, len(self.open) - 1) for x in like]
        self.open[-1].nodes.append(node)
        return list(map(self.unless_empty, node.outputs))

    def view(self, name: str, x: Value, setting: Any) -> Value:
        setting = tuple(setting)
        if x.constant is not None:
            return self.constant(VIEWS[name](x.constant, setting))
        shape = setting if name in ("reshape", "broadcast") else x.shape
        if name == "transpose":
            shape = tuple(x.shape[axis] for axis in setting)
            if list(setting) == sorted(setting):
                return x
        elif name == "slice":
            shape = tuple(len(range(*span)) for span in setting)
        if shape == x.shape and name not in ("transpose", "rev"):
            return x
        return self.add(name, setting, [x], shape, x.dtype)

    def part(self, x: Value, axis: int, start: int, stop: int) -> Value:
        spans = [(start, stop, 1) if at == axis else (0, n, 1) for at, n in enumerate(x.shape)]
        return self.view("slice", x, spans)

    def spread(self, x: Value, shape: Shape, places: Sequence[int]) -> Value:
        """Broadcast, with the axes of `x` going to `places`."""
        sizes = dict(zip(places, x.shape, strict=True))
        x = self.view("transpose", x, sorted(range(len(places)), key=places.__getitem__))
        if x.shape:
            x = self.view("reshape", x, [sizes.get(axis, 1) for axis in range(len(shape))])
        return self.view("broadcast", x, shape)

    def concatenate(self, parts: Sequence[Value], axis: int) -> Value:
        parts = [part for part in parts if part.shape[axis]] or [parts[0]]
        if len(parts) == 1:
            return parts[0]
        if all(part.constant is not None for part in parts):
            return self.constant(np.concatenate([part.constant for part in parts], axis))
        shape = list(parts[0].shape)
        shape[axis] = sum(part.shape[axis] for part in parts)
        return self.add("concatenate", axis, parts, tuple(shape), parts[0].dtype)

    def apply(self, name: str, *inputs: Value, dtype: Any = None, setting: Any = None) -> Value:
        """Add an elementwise operation, folding it if its inputs are constants."""
        shapes = {each.shape for each in inputs}
        shape = inputs[0].shape if len(shapes) == 1 else np.broadcast_shapes(*shapes)
        dtype = dtype or inputs[-1].dtype
        if name == "convert_element_type" and dtype == inputs[0].dtype:
            return inputs[0]
        if name == "select_n" and not inputs[0].shape and inputs[0].constant is not None:
            return inputs[1 + int(np.clip(int(inputs[0].constant), 0, len(inputs) - 2))]
        known = [each.constant for each in inputs if each.constant is not None]
        foldable = len(known) == len(inputs) and math.prod(shape) <= _MOST_FOLDED
        if foldable and name in FOLDED and (known[-1].dtype.kind != "f" or dtype.kind in "fb"):
            with np.errstate(all="ignore"):
                return self.constant(FOLDED[name](*known), dtype)
        spread = [self.view("broadcast", each, shape) for each in inputs]
        return self.add(name, (dtype, setting), spread, shape, dtype)

    def reduce(self, name: str, x: Value, axes: Sequence[int]) -> Value:
        shape = tuple(n for axis, n in enumerate(x.shape) if axis not in axes)
        if 0 in x.shape and 0 not in shape:
            if name in ("max", "min"):
                raise UnsupportedError("the extreme of an empty array")
            return self.constant(np.full(shape, name in ("mul", "and"), x.dtype))
        if math.prod(shape) == math.prod(x.shape) != 0:
            return self.view("reshape", x, shape)
        if math.prod(x.shape) > _MOST_SUMMED:
            raise UnsupportedError("products of arrays this large")
        return self.add("reduce", (name, tuple(sorted(axes))), [x], shape, x.dtype)

    def dynamic_slice(self, x: Value, starts: Sequence[Value], shape: Shape) -> Value:
        if any(start.constant is None for start in starts):
            return self.add("dynamic_slice", tuple(shape), [x, *starts], shape, x.dtype)
        room = zip(starts, x.shape, shape, strict=True)
        first = [min(max(int(start.constant), 0), n - size) for start, n, size in room]  # type: ignore[arg-type]
        return self.view("slice", x, [(a, a + n, 1) for a, n in zip(first, shape, strict=True)])

    def update_slice(self, x: Value, update: Value, starts: Sequence[Value]) -> Value:
        if 0 in update.shape or update.shape == x.shape:
            return x if 0 in update.shape else update
        return self.add("dynamic_update_slice", None, [x, update, *starts], x.shape, x.dtype)

    def scan(self, scan: Scan, inputs: Sequence[Value], fill: Callable[..., Any]) -> list[Value]:
        carry, rows = inputs[: scan.carried], inputs[scan.carried :]
        body = self.block([*carry, *(Value(x.shape[1:], x.dtype) for x in rows)], fill)
        stacked = [Value((scan.length, *y.shape), y.dtype) for y in body.results[scan.carried :]]
        if not scan.length:
            return [*carry, *map(self.unless_empty, stacked)]
        return self.control(Node("scan", scan, list(inputs), blocks=[body]), [*carry, *stacked])

    def inline(self, closed: Any, *arguments: Value) -> list[Value]:
        jaxpr = closed.jaxpr if isinstance(closed, ClosedJaxpr) else closed
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for var, array in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            values[var] = self.literal(array, var.aval)

        def read(atom: Any) -> Value:
            if isinstance(atom, Literal):
                return self.literal(atom.val, atom.aval)
            return values[atom]

        for equation in jaxpr.eqns:
            found = self.equation(equation, [read(atom) for atom in equation.invars])
            for var, value in zip(
                equation.outvars, [found] if isinstance(found, Value) else found, strict=True
            ):
                like = _like(var.aval)
                if (value.shape, value.dtype) != (like.shape, like.dtype):
                    raise UnsupportedError(f"this form of {equation.primitive.name}")
                values[var] = value
        return [read(atom) for atom in jaxpr.outvars]

    def equation(self, equation: JaxprEqn, inputs: list[Value]) -> Value | Sequence[Value]:
        name, params = equation.primitive.name, equation.params
        out: Any = _like(equation.outvars[0].aval) if equation.outvars else None
        name = "add" if name == "add_any" else name
        if name == "bitcast_convert_type" and out.shape != inputs[0].shape:
            raise UnsupportedError("a bitcast to another width")
        if name in OPERATIONS:
            setting = params.get("y", params.get("rounding_method"))
            return self.apply(name, *inputs, dtype=out.dtype, setting=setting)
        if name in _IDENTITIES:
            return inputs
        if name in _CALLS:
            return self.inline(params.get("jaxpr") or params["call_jaxpr"], *inputs)
        if name in _REDUCTIONS:
            return self.reduce(_REDUCTIONS[name], inputs[0], params["axes"])
        if rule := _RULES.get(name):
            return rule(self, out, params, *inputs)
        shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in inputs]
        return self.inline(jax.make_jaxpr(expansion(equation))(*shapes), *inputs)


def _like(aval: Any) -> Value:
    """Describe an abstract value. A random key of JAX's default kind is one 64-bit number."""
    dtype = getattr(aval, "dtype", None)
    if dtype in TYPES:
        return Value(aval.shape, dtype)
    if str(dtype) == "key<fry>" and jax.threefry_partitionable.value:
        return Value(aval.shape, U64)
    raise UnsupportedError(f"values of type {aval}")


def _reshape(b: _Builder, out: Any, params: Any, x: Value) -> Value:
    order = params.get("dimensions") if "new_sizes" in params else None
    return b.view("reshape", b.view("transpose", x, order) if order else x, out.shape)


def _slice(b: _Builder, out: Any, params: Any, x: Value) -> Value:
    steps = params["strides"] or [1] * len(x.shape)
    spans = zip(params["start_indices"], params["limit_indices"], steps, strict=True)
    return b.view("slice", x, [tuple(map(int, span)) for span in spans])


def _iota(b: _Builder, out: Any, params: Any) -> Value:
    count = b.constant(np.arange(out.shape[params["dimension"]]), out.dtype)
    return b.spread(count, out.shape, [params["dimension"]])


def _split(b: _Builder, out: Any, params: Any, x: Value) -> list[Value]:
    ends = np.cumsum([0, *params["sizes"]]).tolist()
    return [b.part(x, params["axis"], *ends[at : at + 2]) for at in range(len(ends) - 1)]


def _stack(b: _Builder, out: Any, params: Any, *parts: Value) -> Value:
    axis = params["axis"]
    shape = (*out.shape[:axis], 1, *out.shape[axis + 1 :])
    return b.concatenate([b.view("reshape", part, shape) for part in parts], axis)


def _unstack(b: _Builder, out: Any, params: Any, x: Value) -> list[Value]:
    axis = params["axis"]
    parts = (b.part(x, axis, at, at + 1) for at in range(x.shape[axis]))
    return [b.view("reshape", part, out.shape) for part in parts]


def _pad(b: _Builder, out: Any, params: Any, x: Value, fill: Value) -> Value:
    for axis, (low, high, between) in enumerate(params["padding_config"]):
        if between or min(low, high) < 0:
            raise UnsupportedError("padding that is negative or between elements")
        before, after = (
            b.view("broadcast", fill, (*x.shape[:axis], int(n), *x.shape[axis + 1 :]))
            for n in (low, high)
        )
        x = b.concatenate([before, x, after], axis)
    return x


def _dot(b: _Builder, out: Any, params: Any, *sides: Value) -> Value:
    """Write a product of matrices as a sum of products, which the lowering never stores."""
    summed, shared = params["dimension_numbers"]
    rank, free, factors = len(out.shape), len(shared[0]), []
    shape = (*out.shape, *(sides[0].shape[axis] for axis in summed[0]))
    for x, own_summed, own_shared in zip(sides, summed, shared, strict=True):
        places = {axis: at for at, axis in enumerate(own_shared)}
        places |= {axis: rank + at for at, axis in enumerate(own_summed)}
        for axis in range(len(x.shape)):
            if axis not in places:
                places[axis], free = free, free + 1
        x = b.apply("convert_element_type", x, dtype=out.dtype)
        factors.append(b.spread(x, shape, [places[axis] for axis in range(len(x.shape))]))
    return b.reduce("add", b.apply("mul", *factors), range(rank, len(shape)))


def _starts(
    b: _Builder, x: Value, indices: Value, mapped: Sequence[int], batching: Any, window: Shape
) -> tuple[list[Value], Value]:
    """Find each window's start on every axis, and whether it fits, for a gather or a scatter."""
    grid, count = indices.shape[:-1], math.prod(indices.shape[:-1])
    table = b.view("reshape", indices, (count, len(mapped)))
    table = b.apply("convert_element_type", table, dtype=I64)
    starts = [b.constant(np.zeros(count, I64))] * len(x.shape)
    fits = b.constant(np.ones(count, BOOL))
    for axis, along in zip(*batching, strict=True):
        starts[axis] = b.constant(np.indices(grid, I64)[along].ravel())
    for column, axis in enumerate(mapped):
        starts[axis] = start = b.view("reshape", b.part(table, 1, column, column + 1), (count,))
        for name, limit in (("ge", 0), ("le", x.shape[axis] - window[axis])):
            fits = b.apply("and", fits, b.apply(name, start, b.constant(limit, I64), dtype=BOOL))
    return starts, fits


def _gather(b: _Builder, out: Any, params: Any, x: Value, indices: Value) -> Value:
    """Write a gather as a loop of dynamic slices, which is unrolled if they are few."""
    if 0 in out.shape:
        return b.constant(np.zeros(out.shape, out.dtype))
    axes, window = params["dimension_numbers"], tuple(map(int, params["slice_sizes"]))
    batching = axes.operand_batching_dims, axes.start_indices_batching_dims
    starts, fits = _starts(b, x, indices, axes.start_index_map, batching, window)

    def one(fits: Value, *starts: Value) -> list[Value]:
        found = b.dynamic_slice(x, starts, window)
        if params["mode"].name == "FILL_OR_DROP":
            fill = b.view("broadcast", b.constant(params["fill_value"], x.dtype), window)
            found = b.apply("select_n", fits, fill, found)
        return [found]

    count = fits.shape[0]
    if count == 1 or (count <= _MOST_UNROLLED and indices.constant is not None):
        columns = [_unstack(b, Value((), I64), {"axis": 0}, each) for each in (fits, *starts)]
        parts = [
            b.view("reshape", one(*row)[0], (1, *window)) for row in zip(*columns, strict=True)
        ]
        found = b.concatenate(parts, 0)
    else:
        (found,) = b.scan(Scan(count, 0), [fits, *starts], one)
    order = [axis for axis in range(len(out.shape)) if axis not in axes.offset_dims]
    order += map(int, axes.offset_dims)
    return b.spread(b.view("reshape", found, [out.shape[at] for at in order]), out.shape, order)


def _scatter(
    adds: bool, b: _Builder, out: Any, params: Any, x: Value, indices: Value, updates: Value
) -> Value:
    axes = params["dimension_numbers"]
    if 0 in updates.shape or 0 in x.shape:
        return x
    if not adds and params["update_jaxpr"] is not None:
        raise UnsupportedError("a scatter that applies a function")
    inner = list(map(int, axes.update_window_dims))
    sizes = iter(updates.shape[axis] for axis in inner)
    flat = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    window = tuple(1 if axis in flat else next(sizes) for axis in range(len(x.shape)))
    batching = axes.operand_batching_dims, axes.scatter_indices_batching_dims
    starts, fits = _starts(b, x, indices, axes.scatter_dims_to_operand_dims, batching, window)
    outer = [axis for axis in range(len(updates.shape)) if axis not in inner]
    rows = b.view("reshape", b.view("transpose", updates, outer + inner), (*fits.shape, *window))

    def one(x: Value, new: Value, fits: Value, *starts: Value) -> list[Value]:
        old = b.dynamic_slice(x, starts, window)
        new = b.apply("add", old, new) if adds else new
        if params["mode"].name != "CLIP":
            new = b.apply("select_n", fits, old, new)
        return [b.update_slice(x, new, starts)]

    return b.scan(Scan(fits.shape[0], 1), [x, rows, fits, *starts], one)[0]


def _random_bits(b: _Builder, out: Value, params: Any, keys: Value) -> Value:
    """Make new keys, or bits, as the hash of each one's position."""
    shape = out.shape[len(keys.shape) :]
    counts = b.constant(np.arange(math.prod(shape), dtype=U64).reshape(shape))
    bits = b.apply("threefry", b.spread(keys, out.shape, range(len(keys.shape))), counts)
    if out.dtype != U64:
        bits = b.apply("xor", bits, b.apply("shift_right_logical", bits, b.constant(32, U64)))
    return b.apply("convert_element_type", bits, dtype=out.dtype)


def _random_seed(b: _Builder, out: Value, params: Any, seed: Value) -> Value:
    if seed.dtype.itemsize < U64.itemsize:
        seed = b.apply("convert_element_type", seed, dtype=U32)
    return b.apply("convert_element_type", seed, dtype=U64)


def _scan(b: _Builder, out: Any, params: Any, *inputs: Value) -> list[Value]:
    # Later releases of JAX group the inputs, and no longer count them.
    if "ft_in" in params:
        fixed, carried, _ = map(len, params["ft_in"].unpack())
    else:
        fixed, carried = params["num_consts"], params["num_carry"]
    scan = Scan(int(params["length"]), carried, params["reverse"])
    return b.scan(scan, inputs[fixed:], partial(b.inline, params["jaxpr"], *inputs[:fixed]))


def _while(b: _Builder, out: Any, params: Any, *inputs: Value) -> list[Value]:
    middle = params["cond_nconsts"]
    end = middle + params["body_nconsts"]
    carry = list(inputs[end:])
    going = partial(b.inline, params["cond_jaxpr"], *inputs[:middle])
    axes = range(len(params["cond_jaxpr"].out_avals[0].shape))

    def body(*old: Value) -> list[Value]:
        new = b.inline(params["body_jaxpr"], *inputs[middle:end], *old)
        if not axes:
            return new
        # Under `vmap` it turns while any run is going, and the others keep what they hold.
        (which,) = going(*old)
        pairs = zip(old, new, strict=True)
        return [b.apply("select_n", b.spread(which, x.shape, axes), x, y) for x, y in pairs]

    test = b.block(carry, lambda *now: [b.reduce("or", going(*now)[0], axes)])
    return b.control(Node("while", None, carry, blocks=[test, b.block(carry, body)]), carry)


def _cond(b: _Builder, out: Any, params: Any, index: Value, *inputs: Value) -> list[Value]:
    branches = params["branches"]
    if index.constant is not None:
        return b.inline(branches[min(max(int(index.constant), 0), len(branches) - 1)], *inputs)
    blocks = [b.block([], partial(b.inline, each, *inputs), branch=True) for each in branches]
    return b.control(Node("cond", None, [index], blocks=blocks), blocks[0].results)


def _platform_index(b: _Builder, out: Any, params: Any) -> Value:
    serves = [names is None or "cpu" in names for names in params["platforms"]]
    if not any(serves):
        raise UnsupportedError("code for other platforms")
    return b.constant(serves.index(True), out.dtype)


def _linear_solve(b: _Builder, out: Any, params: Any, *inputs: Value) -> list[Value]:
    lengths = params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    own = inputs[first : first + lengths.solve]
    return b.inline(params["jaxprs"].solve, *own, *inputs[sum(lengths) :])


_RULES: dict[str, Callable[..., Value | Sequence[Value]]] = {
    "broadcast_in_dim": lambda b, out, p, x: b.spread(x, out.shape, p["broadcast_dimensions"]),
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": lambda b, out, p, x: b.view("transpose", x, p["permutation"]),
    "rev": lambda b, out, p, x: b.view("rev", x, p["dimensions"]),
    "slice": _slice,
    "iota": _iota,
    "split": _split,
    "stack": _stack,
    "unstack": _unstack,
    "concatenate": lambda b, out, p, *parts: b.concatenate(parts, p["dimension"]),
    "pad": _pad,
    "clamp": lambda b, out, p, low, x, high: b.apply("min", b.apply("max", x, low), high),
    "dot_general": _dot,
    "dynamic_slice": lambda b, out, p, x, *starts: b.dynamic_slice(x, starts, out.shape),
    "dynamic_update_slice": lambda b, out, p, x, new, *starts: b.update_slice(x, new, starts),
    "gather": _gather,
    "scatter": partial(_scatter, False),
    "scatter-add": partial(_scatter, True),
    "random_seed": _random_seed,
    "random_split": _random_bits,
    "random_bits": _random_bits,
    "random_fold_in": lambda b, out, p, key, x: b.apply(
        "threefry", key, _random_seed(b, out, p, x)
    ),
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    "platform_index": _platform_index,
    "custom_linear_solve": _linear_solve,
}


def carried_by(node: Node) -> int:
    if node.name == "scan":
        return node.setting.carried
    return len(node.inputs) if node.name == "while" else 0


def _all_nodes(block: Block) -> Iterator[Node]:
    for node in block.nodes:
        yield node
        for inner in node.blocks:
            yield from _all_nodes(inner)


def _live(whole: Block) -> set[Value]:
    """Find the values that the results depend on, through the carries of loops too."""
    needs: dict[Value, list[Value]] = {}
    for node in _all_nodes(whole):
        if not node.blocks:
            needs[node.outputs[0]] = node.inputs
            continue
        carried, body = carried_by(node), node.blocks[-1]
        for at, output in enumerate(node.outputs):
            if node.name == "cond":
                needs[output] = [*node.inputs, *(block.results[at] for block in node.blocks)]
                continue
            needs[output] = [body.results[at]]
            if node.name == "while":
                needs[output] += node.blocks[0].results
            if at < carried:
                needs[output].append(node.inputs[at])
        for block in node.blocks:
            for at, parameter in enumerate(block.parameters):
                needs[parameter] = [node.outputs[at] if at < carried else node.inputs[at]]
    live, waiting = set(), list(whole.results)
    while waiting:
        if (value := waiting.pop()) not in live and 0 not in value.shape:
            live.add(value)
            waiting += needs.get(value, ())
    return live


def _prune(block: Block, live: set[Value]) -> None:
    block.nodes = [node for node in block.nodes if not live.isdisjoint(node.outputs)]
    for node in block.nodes:
        if not node.blocks:
            continue
        carried, body = carried_by(node), node.blocks[-1]
        outputs = [at for at, value in enumerate(node.outputs) if value in live]
        inputs = [at for at in outputs if at < carried]
        if node.name != "cond":
            rows = range(carried, len(node.inputs))
            kept = inputs + [at for at in rows if body.parameters[at] in live]
            node.inputs = [node.inputs[at] for at in kept]
            for inner in node.blocks:
                inner.parameters = [inner.parameters[at] for at in kept]
        if node.name == "scan":
            node.setting.carried = len(inputs)
        node.outputs = [node.outputs[at] for at in outputs]
        for inner in [body] if node.name == "while" else node.blocks:
            inner.results = [inner.results[at] for at in outputs]
        for inner in node.blocks:
            _prune(inner, live)


def _finish(block: Block) -> None:
    """Note what each loop captures, and join costly functions of single numbers into vectors."""
    levels: dict[Value, int] = {}
    groups: dict[Any, list[Node]] = {}
    for node in block.nodes:
        out = node.outputs[0]
        for inner in node.blocks:
            _finish(inner)
            used = [*inner.results, *(x for each in inner.nodes for x in each.uses)]
            node.captured = [
                *node.captured,
                *dict.fromkeys(x for x in used if x.depth <= out.depth),
            ]
        costly = node.name in _COSTLY and not out.shape
        # No node of a group depends on another, since each is a level above all that it uses.
        level = max((levels.get(x, 0) for x in node.uses), default=0)
        if costly or node.blocks:
            level += 1
        levels |= dict.fromkeys(node.outputs, level)
        if costly:
            groups.setdefault((node.name, node.setting, level), []).append(node)
    joined = [each for group in groups.values() if len(group) > 1 for each in _joined(group)]
    makers = {x: node for node in (*block.nodes, *joined) for x in node.outputs}
    ordered: dict[Node, None] = {}
    waiting = [makers[node.outputs[0]] for node in reversed(block.nodes)]
    while waiting:
        earlier = [makers[x] for x in waiting[-1].uses if x in makers and makers[x] not in ordered]
        if earlier:
            waiting += earlier
        else:
            ordered[waiting.pop()] = None
    block.nodes = list(ordered)


def _joined(group: list[Node]) -> list[Node]:
    """Replace a group of nodes with ones that give the same outputs from one call on a vector."""
    first, nodes = group[0], []

    def add(name: str, setting: Any, inputs: list[Value], size: int) -> Value:
        output = replace(first.outputs[0], shape=(size,))
        nodes.append(Node(name, setting, inputs, [output]))
        return output

    parts = [add("reshape", (1,), node.inputs, 1) for node in group]
    found = add(first.name, first.setting, [add("concatenate", 0, parts, len(group))], len(group))
    for at, node in enumerate(group):
        part = add("slice", ((at, at + 1, 1),), [found], 1)
        nodes.append(Node("reshape", (), [part], node.outputs))
    return nodes
