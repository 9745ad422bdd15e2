"""Tasks in step on a GPU: their calls of one program become one call of it under `vmap`.

A GPU's launch costs the same for one fit as for a thousand. So each task, such as a region's fit or
a draw's descent, has a thread that waits when it calls a program. Once all are waiting, the calls
are stacked and made together. The tasks' own code need not know.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

MOST_TASKS = 1024
_MOST_PARENTS = 64
# A task may be held up by a lock that a waiting one has. After this long, the rest go without it.
_PATIENCE_SECONDS = 2.0
_this_thread = threading.local()


class _Call(NamedTuple):
    stacked_program: Callable[..., Any]
    arguments: tuple
    result: Future


class Lockstep:
    """A group of tasks, and the calls that they wait on. `check` may raise, to end a task."""

    def __init__(self, check: Callable[[], None]) -> None:
        self._check = check
        self._lock, self._launching = threading.Lock(), threading.Lock()
        self._calls: dict[Hashable, list[_Call]] = defaultdict(list)
        self._running = self._tasks = self._events = 0
        # Calls are padded to this, so that each program compiles once however many tasks are left.
        self._width, self._widest = 1, MOST_TASKS

    @staticmethod
    def current() -> "Lockstep | None":
        return getattr(_this_thread, "group", None)

    def admit(self, count: int) -> bool:
        """Count tasks in before they start, so that none is left behind, if there is room."""
        with self._lock:
            # A task that waits for tasks of its own takes a thread, but no place in a call.
            if self._tasks + count > MOST_TASKS + _MOST_PARENTS:
                return False
            self._tasks += count
            self._running += count
            return True

    def run(self, function: Callable[[Any], Any], task: Any) -> Any:
        """Run one admitted task on this thread."""
        _this_thread.group = self
        try:
            return function(task)
        finally:
            _this_thread.group = None
            with self._lock:
                self._tasks -= 1
            self._pause()

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Let the others go on, while this task waits for tasks of its own."""
        self._pause()
        try:
            yield
        finally:
            with self._lock:
                self._running += 1

    def call(self, key: Hashable, stacked_program: Callable[..., Any], arguments: tuple) -> Any:
        """Wait for the result of a call, which is stacked with the others of the same `key`."""
        self._check()
        result: Future = Future()
        with self._lock:
            self._calls[key].append(_Call(stacked_program, arguments, result))
        self._pause()
        while not result.done():
            seen = self._events
            late = not wait([result], _PATIENCE_SECONDS).done
            if late and not self._launching.locked() and seen == self._events:
                self._launch()
        return result.result()

    def _pause(self) -> None:
        with self._lock:
            self._running -= 1
            self._events += 1
            last = self._running == 0
        if last:
            self._launch()

    def _launch(self) -> None:
        with self._launching:
            with self._lock:
                waiting, self._calls = list(self._calls.values()), defaultdict(list)
                count = sum(map(len, waiting))
                self._running += count
            self._width = max(self._width, 2 ** max(count - 1, 0).bit_length())
            for calls in waiting:
                try:
                    found = self._together(calls)
                except BaseException as error:
                    for call in calls:
                        call.result.set_exception(error)
                else:
                    for call, own in zip(calls, found, strict=True):
                        call.result.set_result(own)
            self._events += 1

    def _together(self, calls: list[_Call]) -> list[Any]:
        width = min(self._width, self._widest)
        if len(calls) > width:
            return [*self._together(calls[:width]), *self._together(calls[width:])]
        rows = [call.arguments for call in calls + calls[-1:] * (width - len(calls))]
        try:
            found = calls[0].stacked_program(*jax.tree.map(lambda *xs: np.stack(xs), *rows))
        except jax.errors.JaxRuntimeError as error:
            if width == 1 or "RESOURCE_EXHAUSTED" not in str(error):
                raise
            self._widest = width // 2
            return self._together(calls)
        return [jax.tree.map(partial(_row, row), found) for row in range(len(calls))]


def _row(row: int, stacked: np.ndarray) -> np.ndarray:
    # A view would keep every task's results in memory.
    return stacked[row, ...].copy()
