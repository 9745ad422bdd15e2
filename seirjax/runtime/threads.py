"""Running tasks on this machine, with a host thread for each core or each GPU."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache, cached_property, partial
from itertools import islice
from queue import SimpleQueue
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from seirjax.runtime.devices import cores, is_cpu, select_one
from seirjax.runtime.lockstep import MOST_TASKS, Lockstep
from seirjax.runtime.programs import in_this_context

Task = TypeVar("Task")
Lane = TypeVar("Lane")
Result = TypeVar("Result")

# One task runs and one waits, so that no lane idles and few results are held.
_TASKS_A_LANE = 2
_this_thread = threading.local()


def stop_if_abandoned() -> None:
    """Stop a long task whose caller has gone, so that Ctrl-C need not wait for it."""
    if (abandoned := getattr(_this_thread, "abandoned", None)) and abandoned.is_set():
        raise CancelledError


def run_in_threads(
    function: Callable[[Task, Lane], Result], tasks: Iterable[Task], lanes: Sequence[Lane]
) -> Iterator[tuple[int, Result]]:
    """Yield each task's position and result as it finishes. A lane takes one task at a time."""
    free: SimpleQueue[Lane] = SimpleQueue()
    abandoned = threading.Event()
    for lane in lanes:
        free.put(lane)

    def run(task: Task) -> Result:
        lane, _this_thread.abandoned = free.get(), abandoned
        try:
            return function(task, lane)
        finally:
            free.put(lane)

    waiting, pool = enumerate(tasks), ThreadPoolExecutor(len(lanes))
    running: dict[Future, int] = {}
    try:
        while True:
            for index, task in islice(waiting, _TASKS_A_LANE * len(lanes) - len(running)):
                running[pool.submit(run, task)] = index
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def map_on_cores(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    progress: Callable[[int, int], None] | None = None,
) -> list[Result]:
    """Map `function` over tasks on all cores, in order, with this thread's precision and device."""
    if Lockstep.current():
        return _in_order(enumerate(map(function, tasks)), len(tasks), progress)
    call = in_this_context(function)
    finished = run_in_threads(lambda task, _: call(task), tasks, range(cores()))
    return _in_order(finished, len(tasks), progress)


def run_in_step(
    function: Callable[[Task], Result], tasks: Sequence[Task], at_once: int = MOST_TASKS
) -> Iterator[tuple[int, Result]]:
    """Yield each task's position and result, from tasks whose calls of a program go together."""
    parent, call = Lockstep.current(), in_this_context(function)
    for first in range(0, len(tasks), at_once):
        group, some = parent or Lockstep(stop_if_abandoned), tasks[first : first + at_once]
        if not group.admit(len(some)):
            yield from enumerate(map(function, some), first)
            continue
        with group.aside() if parent else nullcontext():
            lanes = [partial(group.run, call)] * len(some)
            for index, result in run_in_threads(lambda task, run: run(task), some, lanes):
                yield first + index, result


def map_in_step(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    progress: Callable[[int, int], None] | None = None,
    at_once: int = MOST_TASKS,
) -> list[Result]:
    """Map `function` over tasks for a GPU, which then runs each of their programs for all."""
    return _in_order(run_in_step(function, tasks, at_once), len(tasks), progress)


def _in_order(
    finished: Iterable[tuple[int, Result]], count: int, progress: Callable[[int, int], None] | None
) -> list[Result]:
    results = {}
    for index, result in finished:
        results[index] = result
        if progress:
            progress(len(results), count)
    return [results[index] for index in range(count)]


class unlocked_property(cached_property[Result]):
    """A cached property that may run a program.

    Python 3.11's own has one lock for all instances, so fits would have to take turns.
    """

    def __init__(self, function: Callable[[Any], Result]) -> None:
        super().__init__(function)
        self.lock = nullcontext()


_controller = cache(ThreadpoolController)
_lock, _limit, _holders = threading.Lock(), ExitStack(), set[object]()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold NumPy's linear algebra to one thread, until the last of several fits at once ends.

    A fit's matrices are small, and idle BLAS threads spin on the cores that its own threads need.
    """
    holder = object()
    with _lock:
        if not _holders:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders.add(holder)
    try:
        yield
    finally:
        with _lock:
            _holders.remove(holder)
            if not _holders:
                _limit.close()


@contextmanager
def computing_on(device: str) -> Iterator[bool]:
    """Compute in float64 on that device within the block. Yields whether it is a CPU."""
    chosen = select_one(device)
    with jax.enable_x64(True), jax.default_device(chosen), one_blas_thread():
        yield is_cpu(chosen)
