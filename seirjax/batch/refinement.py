"""Many runs on one device, each solved again with finer steps until it is accurate.

A run's steps depend on that run alone, so its answer does not depend on what it is batched with.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from seirjax.batch.kernel import (
    BlockResults,
    Kernel,
    adaptive_steps,
    fixed_steps,
    formula_floors,
    static_steps,
)
from seirjax.model.arrays import Values
from seirjax.runtime.devices import adaptive_width, batch_sizes, is_cpu
from seirjax.runtime.programs import lane_program, program, vector_lanes
from seirjax.runtime.threads import stop_if_abandoned

Columns = dict[str, np.ndarray]

_TOLERANCE = 1e-3
# Steps a day. The last is stable up to rates of 800. Past that, the implicit method is cheaper.
_STEPS = (1, 3, 9, 27, 81, 243)
# How near a run must be to its solve at a third of the steps. Across a jump that the solver is not
# told of, its error can be four times that gap. At half the steps it could be twenty times.
_GAP = 2e-4
# Each step may lose 6e-8 of a large compartment to rounding, which no estimate sees.
MOST_FLOAT32_STEPS = 4096
ADAPTIVE = -1


class SolvedRuns(NamedTuple):
    """Solved runs along the last axis, with the `steps` that each took a day, or ADAPTIVE.

    A run counts only if it is `ok` and no compartment fell `negative`.
    """

    summaries: np.ndarray
    curves: np.ndarray
    ok: np.ndarray
    negative: np.ndarray
    steps: np.ndarray


def solve_batch(
    kernel: Kernel, settings: Values, columns: Columns, precision: str, device: jax.Device
) -> SolvedRuns:
    """Solve each row of `columns`. Call it in 64-bit mode, with `device` as JAX's default.

    A run whose error bound is too large is solved again with finer steps, until that bound is small
    or two solves agree.
    """
    runs = len(next(iter(columns.values())))
    solved = SolvedRuns(
        np.empty((len(kernel.summaries), runs)),
        np.empty((len(kernel.curves), kernel.days + 1, runs)),
        np.zeros(runs, bool),
        np.zeros(runs, bool),
        np.full(runs, ADAPTIVE),
    )
    witness, unsolved = np.empty(runs), np.arange(runs)
    for steps in () if kernel.model.stiff else _STEPS:
        dtype = precision if steps * kernel.days <= MOST_FLOAT32_STEPS else "float64"
        sizes = batch_sizes(device, runs, kernel.bytes_a_run, len(unsolved))
        solve, shape = _solver(kernel, dtype, steps, settings, columns, sizes[::-1], device)
        for rows, part in parts(columns, unsolved, shape):
            block = BlockResults(*(leaf[..., : len(rows)] for leaf in solve(part, len(rows))))
            ok, at = block.error <= _TOLERANCE, _place(rows)
            if steps > 1 and not ok.all():
                own, width = {name: x[at] for name, x in columns.items()}, shape[0] * shape[1]
                floors = for_each_row(formula_floors, (kernel,), settings, own, width)
                coarse = solved.summaries[:, at], solved.curves[..., at], witness[at]
                ok |= _agree(kernel, block, *coarse, floors.T)
            found = block.summaries, block.curves, ok, block.negative, np.where(ok, steps, ADAPTIVE)
            for whole, new in zip((*solved, witness), (*found, block.witness), strict=True):
                whole[..., at] = new
        if not (unsolved := unsolved[~solved.ok[unsolved]]).size:
            return solved
    _solve_adaptively(kernel, settings, columns, device, solved)
    return solved


def _agree(
    kernel: Kernel,
    fine: BlockResults,
    summaries: np.ndarray,
    curves: np.ndarray,
    witness: np.ndarray,
    floors: np.ndarray,
) -> np.ndarray:
    """Flag the runs whose results are those of a coarser solve. A peak speaks for its day."""
    floor_of = dict(zip(kernel.formulas, floors, strict=True))

    def near(new: np.ndarray, old: np.ndarray, floor: Any) -> np.ndarray:
        # A formula may have no value on some days.
        same = (new == old) | (np.isnan(new) & np.isnan(old))
        return same | (abs(new - old) <= _GAP * (np.minimum(abs(new), abs(old)) + floor))

    with np.errstate(all="ignore"):
        agree = np.isfinite(fine.witness) & near(fine.witness, witness, 0)
        for summary, new, old in zip(kernel.summaries, fine.summaries, summaries, strict=True):
            if summary.kind != "peak_day":
                agree &= near(new, old, floor_of[summary.formula])
        for formula, new, old in zip(kernel.curves, fine.curves, curves, strict=True):
            agree &= near(new, old, floor_of[formula]).all(axis=0)
    return agree


def _solver(
    kernel: Kernel,
    precision: str,
    steps: int,
    settings: Values,
    columns: Columns,
    shape: tuple[int, int],
    device: jax.Device,
) -> tuple[Callable[[Columns, int], BlockResults], tuple[int, int]]:
    """Compile `solve(part, runs)`, and give it with the (blocks, runs in each) that it takes."""

    def example(shape: tuple[int, int], *counts: np.int32) -> tuple[Any, ...]:
        return settings, dict.fromkeys(columns, np.empty(shape)), *counts

    if not is_cpu(device):
        whole = program(static_steps, (kernel, precision, steps), example(shape), hot=True)
        return lambda part, _: whole(settings, part), shape
    static, count, lanes = (kernel, precision), np.int32(steps), vector_lanes(precision)
    narrow = (shape[0] * shape[1] // lanes or 1, lanes)
    found = lane_program(fixed_steps, static, example(narrow, count, count), lanes)
    solve = found or program(fixed_steps, static, example(shape, count, count), hot=True)
    shape = narrow if found else shape
    return lambda part, runs: solve(settings, part, count, np.int32(-(-runs // shape[1]))), shape


def parts(
    columns: Columns, chosen: np.ndarray, shape: tuple[int, ...]
) -> Iterator[tuple[np.ndarray, Columns]]:
    """Split the chosen rows into groups of one shape, padding the last, for one program."""
    size = int(np.prod(shape))
    for start in range(0, len(chosen), size):
        stop_if_abandoned()
        rows = chosen[start : start + size]
        taken = _place(rows) if len(rows) == size else np.pad(rows, (0, size - len(rows)), "edge")
        yield rows, {n: x[taken].reshape(*shape, *x.shape[1:]) for n, x in columns.items()}


def for_each_row(
    function: Callable[..., Any], static: tuple, shared: Any, columns: Columns, width: int
) -> np.ndarray:
    """Map `function(*static, shared, part)`, which gives a number a row, over all rows."""
    runs = len(next(iter(columns.values())))
    found, compiled = [], None
    for rows, part in parts(columns, np.arange(runs), (width,)):
        compiled = compiled or program(function, static, (shared, part), hot=True)
        found.append(compiled(shared, part)[: len(rows)])
    return np.concatenate(found)


def _place(rows: np.ndarray) -> Any:
    """Index rising rows by a slice if they have no gap, which spares a copy."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] == len(rows) - 1 else rows


def _solve_adaptively(
    kernel: Kernel, settings: Values, columns: Columns, device: jax.Device, solved: SolvedRuns
) -> None:
    chosen = np.flatnonzero(solved.steps == ADAPTIVE)
    for rows, part in parts(columns, chosen, (adaptive_width(device),)):
        solve = program(adaptive_steps, (kernel,), (settings, part), hot=True)
        results = solve(settings, part)
        for row, found, ok, negative in zip(rows, *results, strict=False):
            curves = dict(zip(kernel.formulas, found, strict=True))
            solved.ok[row], solved.negative[row] = ok, negative
            solved.summaries[:, row] = [each.of(curves[each.formula]) for each in kernel.summaries]
            for index, formula in enumerate(kernel.curves):
                solved.curves[index, :, row] = curves[formula]
