"""Many runs on one device, each solved again with finer steps until it is accurate.

A run's steps depend on that run alone, so its answer does not depend on what it is batched with.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from seirjax.batch.kernel import Kernel, adaptive_steps, fixed_steps
from seirjax.model.arrays import Values
from seirjax.runtime.devices import adaptive_width, batch_sizes
from seirjax.runtime.programs import lane_program, program, vector_lanes
from seirjax.runtime.threads import stop_if_abandoned

Columns = dict[str, np.ndarray]

# Stable up to rates of about 700 a day. Past that, the implicit method is the cheaper.
_MOST_STEPS_A_DAY = 256
# Each step may lose 6e-8 of a large compartment to rounding, which both solves can lose alike.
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
    """Solve each row of `columns`. Call it in 64-bit mode, with `device` as JAX's default."""
    runs = len(next(iter(columns.values())))
    solved = SolvedRuns(
        np.empty((len(kernel.summaries), runs)),
        np.empty((len(kernel.curves), kernel.days + 1, runs)),
        np.zeros(runs, bool),
        np.zeros(runs, bool),
        np.full(runs, ADAPTIVE if kernel.model.stiff else 1),
    )
    for steps in (2**level for level in range(_MOST_STEPS_A_DAY.bit_length())):
        narrow = steps * kernel.days <= MOST_FLOAT32_STEPS
        dtype = precision if narrow else "float64"
        chosen = np.flatnonzero(solved.steps == steps)
        if not chosen.size:
            continue
        width, blocks = batch_sizes(device, runs, kernel.bytes_a_run, len(chosen))
        solve, shape = _solver(kernel, dtype, settings, columns, (blocks, width))
        for rows, part in parts(columns, chosen, shape):
            block = solve(settings, part, np.int32(steps), np.int32(-(-len(rows) // shape[1])))
            summaries, curves, excess, negative = (leaf[..., : len(rows)] for leaf in block)
            _record(solved, rows, summaries, curves, excess <= 1, negative)
            solved.steps[rows] = _next_steps(steps, excess)
    _solve_adaptively(kernel, settings, columns, device, solved)
    return solved


def _solver(
    kernel: Kernel, precision: str, settings: Values, columns: Columns, shape: tuple[int, int]
) -> tuple[Callable[..., Any], tuple[int, int]]:
    """Compile the program of fixed steps, and give it with the (blocks, runs) that it takes."""

    def call(shape: tuple[int, int]) -> tuple[Any, ...]:
        part = dict.fromkeys(columns, np.empty(shape))
        return fixed_steps, (kernel, precision), (settings, part, np.int32(1), np.int32(1))

    lanes = vector_lanes(precision)
    narrow = (shape[0] * shape[1] // lanes or 1, lanes)
    if solve := lane_program(*call(narrow), lanes):  # type: ignore[call-arg]
        return solve, narrow
    return program(*call(shape), hot=True), shape


def parts(
    columns: Columns, chosen: np.ndarray, shape: tuple[int, ...]
) -> Iterator[tuple[np.ndarray, Columns]]:
    """Split the chosen rows into groups of one shape, padding the last, for one program."""
    size = int(np.prod(shape))
    for start in range(0, len(chosen), size):
        stop_if_abandoned()
        rows = chosen[start : start + size]
        taken: Any = slice(rows[0], rows[-1] + 1)
        if not len(rows) == rows[-1] + 1 - rows[0] == size:
            taken = np.concatenate([rows, np.full(size - len(rows), rows[-1])])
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


def _record(solved: SolvedRuns, rows: np.ndarray, *found: np.ndarray) -> None:
    together = rows[-1] - rows[0] == len(rows) - 1
    for whole, part in zip(solved, found, strict=False):
        whole[..., slice(rows[0], rows[-1] + 1) if together else rows] = part


def _next_steps(steps: int, excess: np.ndarray) -> np.ndarray:
    """Choose each run's next steps a day.

    Halving the step cuts the error sixteenfold, so a run that is far off skips a level.
    """
    finer = np.minimum(np.where(excess <= 16, 2 * steps, 4 * steps), _MOST_STEPS_A_DAY)
    return np.where(excess <= 1, steps, finer if steps < _MOST_STEPS_A_DAY else ADAPTIVE)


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
