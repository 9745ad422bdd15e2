"""A whole batch: cut into chunks, spread over devices or a cluster, and put back in order."""

import os
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from seirjax.batch.job import Job
from seirjax.batch.refinement import Columns
from seirjax.batch.runs import RunResults
from seirjax.errors import InputError, unknown
from seirjax.runtime import cluster, devices
from seirjax.runtime.checkpoint import Checkpoint
from seirjax.runtime.threads import run_in_threads

# Workers come and go, so chunks for a cluster are cut for a largish one.
_NOMINAL_WORKERS = 8


@dataclass(frozen=True)
class Resources:
    """Where a batch runs. None of this changes its results."""

    device: str = "auto"
    cluster: Any = None
    checkpoint: str | os.PathLike[str] | None = None
    chunk: int | None = None
    progress: Callable[[int, int], None] | None = None

    def __post_init__(self) -> None:
        if self.device not in devices.DEVICES:
            raise unknown("device", str(self.device), devices.DEVICES)
        if self.cluster is None:
            devices.select(self.device)
        whole = isinstance(self.chunk, int | np.integer) and self.chunk >= 1
        if not (whole or self.chunk is None):
            raise InputError(f"chunk is a number of runs, 1 or more, not {self.chunk!r}.")


def run_batch(work: Job, columns: Columns, resources: Resources) -> tuple[RunResults, int]:
    """Run every row, for the results in order and the number read from the checkpoint."""
    count = len(next(iter(columns.values())))
    size = int(resources.chunk or _chunk_size(work, count, resources))
    kept = None
    if resources.checkpoint is not None:
        kept = Checkpoint(resources.checkpoint, *work.fingerprint(columns), size)
        size = kept.chunk
    spans = [slice(start, start + size) for start in range(0, count, size)]
    runs, done = RunResults.blank(work, count), 0

    def take(index: int, arrays: Any) -> None:
        nonlocal done
        for whole, part in zip(runs, arrays, strict=True):
            whole[..., spans[index]] = part
        done += len(arrays[-1])
        if resources.progress:
            resources.progress(done, count)

    missing = []
    for index in range(len(spans)):
        if kept and (stored := kept.load(index)):
            take(index, stored)
        else:
            missing.append(index)
    resumed = done
    tasks = ({name: column[spans[at]] for name, column in columns.items()} for at in missing)
    with closing(_dispatch(work, tasks, resources)) as finished:
        for position, found in finished:
            if kept:
                kept.store(missing[position], found)
            take(missing[position], found)
    return runs, resumed


def _chunk_size(work: Job, count: int, resources: Resources) -> int:
    if resources.cluster is None:
        lanes = devices.lanes(devices.select(resources.device))
        on_gpu, workers = not devices.is_cpu(lanes[0]), len(lanes)
    else:
        on_gpu, workers = resources.device == "gpu", _NOMINAL_WORKERS
    return work.chunk_size(on_gpu, count, workers)


def _dispatch(work: Job, tasks: Iterator[Columns], resources: Resources) -> Any:
    if resources.cluster is None:
        lanes = devices.lanes(devices.select(resources.device))
        return run_in_threads(work.run, tasks, lanes)
    on_worker = partial(_on_worker, work, resources.device)
    return cluster.run_tasks(on_worker, enumerate(tasks), resources.cluster)


def _on_worker(work: Job, device: str, task: tuple[int, Columns]) -> RunResults:
    position, columns = task
    own = devices.select(device)
    return work.run(columns, own[position % len(own)])
