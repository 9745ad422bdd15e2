"""Running tasks on a Dask cluster."""

import logging
import pickle
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, TypeVar

from seirjax import __version__
from seirjax.errors import InputError, NoResultError, import_extra
from seirjax.keywords import for_this_caller

Task = TypeVar("Task")
Result = TypeVar("Result")

# A wrong address fails soon. Polling is local and cheap, but a check asks the scheduler.
_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.02
_CHECK_SECONDS = 5
# Enough to keep each worker busy, and few enough that waiting results take little memory.
_TASKS_A_THREAD = 3


def _distributed() -> Any:
    return import_extra("distributed", "cluster", "Running on a cluster")


@contextmanager
def connected(cluster: Any) -> Iterator[Any]:
    """Connect a Dask Client to a scheduler's address. One that the user made is left open."""
    distributed = _distributed()
    if isinstance(cluster, distributed.Client):
        yield cluster
        return
    if not (isinstance(cluster, str) and cluster.strip()):
        raise InputError(
            f"A cluster is an address, such as tcp://HOST:8786, or a Dask Client, not {cluster!r}."
        )
    try:
        client = distributed.Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {cluster}: {error}. Start one with "
            "`dask scheduler`, and give the address that it prints."
        ) from None
    with client:
        yield client


def run_tasks(
    function: Callable[[Task], Result], tasks: Iterable[Task], cluster: Any
) -> Iterator[tuple[int, Result]]:
    """Yield each task's position and result exactly once, in the order that they finish.

    `cluster` is an address or a Dask Client. Tasks are drawn as workers need them. Those of a
    worker that dies run again elsewhere, so `function` must be pure. Its errors are raised here.
    """
    with connected(cluster) as client:
        import cloudpickle

        # As bytes, it passes through the scheduler without making that import JAX.
        packed = cloudpickle.dumps(for_this_caller(function))
        name, waiting = f"seirjax-{uuid.uuid4().hex}", enumerate(tasks)
        running: dict[Any, int] = {}
        try:
            while True:
                room = _TASKS_A_THREAD * max(_threads(client), 1) - len(running)
                for index, task in islice(waiting, max(room, 0)):
                    arguments = (__version__, packed, cloudpickle.dumps(task))
                    running[client.submit(_run, *arguments, key=f"{name}-{index}")] = index
                if not running:
                    return
                for future in _finished(client, list(running)):
                    result = _result(future)
                    yield running.pop(future), result
        finally:
            for future in running:
                future.release()


def _run(version: str, function: bytes, task: bytes) -> Any:
    if version != __version__:
        raise InputError(
            f"A worker has seirjax {__version__} and this machine has {version}. "
            "Install the same version on both."
        )
    try:
        call, argument = pickle.loads(function), pickle.loads(task)
    except ImportError as error:
        raise InputError(
            f"A worker cannot load its task: {error}. Install the same packages on every worker, "
            "any module that holds your own model included."
        ) from None
    return call(argument)


def _lost_contact() -> NoResultError:
    return NoResultError("The Dask scheduler has gone. Start it, and run this again.")


def _threads(client: Any) -> int:
    if client.status != "running":
        raise _lost_contact()
    try:
        return sum(client.nthreads().values())
    except (OSError, RuntimeError) as error:
        raise _lost_contact() from error


def _finished(client: Any, futures: list[Any]) -> list[Any]:
    """Wait for at least one future, with no time limit, since workers may be queued for hours."""
    warned, checked = False, time.monotonic()
    while not (done := [future for future in futures if future.done()]):
        # Dask's own `wait` needs a default client, which would redirect the user's other work.
        time.sleep(_POLL_SECONDS)
        if time.monotonic() - checked > _CHECK_SECONDS:
            checked = time.monotonic()
            if not _threads(client) and not warned:
                warned = True
                logging.getLogger("seirjax").warning(
                    "The cluster has no workers. Waiting for one: start it with `dask worker`."
                )
    return done


def _result(future: Any) -> Any:
    distributed = _distributed()
    try:
        return future.result()
    except distributed.KilledWorker as error:
        raise NoResultError(
            "One task killed every worker that tried it, most likely for lack of memory. Give "
            "the workers more, and read their logs."
        ) from error
    except distributed.client.FutureCancelledError as error:
        raise _lost_contact() from error
