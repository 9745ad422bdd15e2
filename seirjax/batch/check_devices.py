"""`check_devices`: whether each device gives the CPU's answers, and how fast."""

import platform
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version

import jax
import numpy as np
import pandas as pd

from seirjax import models
from seirjax.batch.runs import Work, run_chunk
from seirjax.fitting.result import versions
from seirjax.model.arrays import Scalar, Values
from seirjax.model.formulas.formula import Formula
from seirjax.model.model import Model
from seirjax.model.scenarios.scenario import Scenario
from seirjax.projection.summaries import Summary
from seirjax.runtime import devices
from seirjax.runtime.progress import Progress, stage
from seirjax.runtime.threads import run_in_threads
from seirjax.solvers.methods import FixedSteps
from seirjax.solvers.solve import solve

_DAYS = 180
_BETA = np.geomspace(0.2, 2, 1024)
# A GPU shows its speed only on a wide batch, so it runs more copies of the same rows.
_COPIES_A_CORE = 2
_GPU_COPIES = 256
# Long enough that the clock and the start of the threads do not set the speed.
_LEAST_SECONDS = 0.5


@dataclass(frozen=True, eq=False)
class DeviceCheck:
    """The result of `check_devices`, whose `table` has a row for each device and task.

    Its `difference` is the largest relative one from the CPU's answers in float64, and
    `per_second` counts runs or gradients, after compiling.
    """

    versions: dict[str, str]
    devices: dict[str, str]
    table: pd.DataFrame
    problems: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def ok(self) -> bool:
        return not self.problems


# Gives the answers, with a row for each run or gradient.
Job = Callable[[], np.ndarray]


def check_devices(*, progress: Progress = None) -> DeviceCheck:
    """Run a batch and a gradient on every device, compare them with the CPU's, and time them.

        found = check_devices()
        found.ok, found.table

    The model is an SEIR in four groups with a contact matrix, over 180 days. A GPU that fails to
    start, to run or to agree is among the result's `problems`.

    Args:
        progress: True shows a progress bar. A function is given `(done, total)`.
    """
    cpus = devices.select("cpu")
    failed = devices.gpu_failed()
    gpus = [] if failed else [each for each in devices.select("auto") if each not in cpus]
    named = {f"cpu:{each.id}": each for each in cpus} | {f"gpu:{each.id}": each for each in gpus}
    problems = [devices.why_no_gpu()] if failed else []
    # A run is accurate to 1e-3 on any device. A gradient by fixed steps differs only by rounding.
    tasks = [
        ("batch", "float64", 2e-3, _batch),
        ("batch", "float32", 2e-3, _batch),
        ("gradient", "float64", 1e-8, _gradient),
    ]
    expected: dict[str, np.ndarray] = {}
    rows = []
    with stage(progress, "Checking the devices") as report:
        for name, device in named.items():
            for task, precision, allowed, job_on in tasks:
                make = partial(job_on, device, precision)
                difference, speed, problem = _measure(task, make, allowed, expected)
                if problem:
                    problems.append(f"On {name}, the {task} in {precision} {problem}")
                rows.append((name, task, precision, speed, difference, not problem))
                report(len(rows), len(named) * len(tasks))
    return DeviceCheck(
        versions() | {"jaxlib": version("jaxlib")} | devices.plugins(),
        {name: _description(device) for name, device in named.items()},
        pd.DataFrame(
            rows, columns=["device", "task", "precision", "per_second", "difference", "ok"]
        ),
        tuple(problems),
        () if gpus or failed else (devices.why_no_gpu(),),
    )


def _measure(
    task: str, make: Callable[[], Job], allowed: float, expected: dict[str, np.ndarray]
) -> tuple[float, float, str | None]:
    """Run a task, for its difference from the CPU, its speed and any problem.

    The first answers to a task become `expected`.
    """
    try:
        job = make()
        found = job()
        start, done = time.perf_counter(), 0
        while not done or time.perf_counter() - start < _LEAST_SECONDS:
            done += len(job())
        speed = done / (time.perf_counter() - start)
    except jax.errors.JaxRuntimeError as error:
        return np.nan, np.nan, f"failed: {error}"
    if not np.isfinite(found).all():
        return np.nan, speed, "has answers that are not finite."
    reference = expected.setdefault(task, found)
    if reference is found:
        return np.nan, speed, None
    difference = float(np.max(abs(found / np.resize(reference, found.shape) - 1)))
    problem = f"differs from the CPU's by {difference:.2g}, where {allowed:g} is allowed."
    return difference, speed, None if difference <= allowed else problem


def _model() -> Model:
    sizes = {"children": 2e5, "young": 3e5, "older": 3e5, "old": 2e5}
    return models.seir().stratify(sizes, contacts=0.1 + np.diag([1.1, 0.9, 0.7, 0.3]))


def _batch(device: jax.Device, precision: str) -> Job:
    outputs = (Summary("peak", Formula("I")), Summary("final", Formula("R")))
    work = Work(Scenario(_model(), days=_DAYS), outputs, precision=precision)
    on_gpu, lanes = device.platform != "cpu", devices.lanes([device])
    beta = np.tile(_BETA, _GPU_COPIES if on_gpu else _COPIES_A_CORE * len(lanes))
    size = devices.chunk_size(on_gpu, len(beta), len(lanes), work.kernel.bytes_a_run, False)
    chunks = [{"beta": beta[start : start + size]} for start in range(0, len(beta), size)]

    def job() -> np.ndarray:
        found = dict(run_in_threads(partial(run_chunk, work), chunks, lanes))
        return np.concatenate([found[index].outputs.T for index in range(len(chunks))])

    return job


def _gradient(device: jax.Device, precision: str) -> Job:
    model = _model()

    def mean_prevalence(rates: Values) -> Scalar:
        return solve(model, rates, _DAYS, method=FixedSteps(2), precision=precision)["I"].mean()

    gradient = jax.jit(jax.grad(mean_prevalence))

    def job() -> np.ndarray:
        with jax.enable_x64(True), jax.default_device(device):
            found = gradient({"beta": 0.3, "sigma": 0.2, "gamma": 0.15})
            return np.array([list(jax.device_get(found).values())])

    return job


def _description(device: jax.Device) -> str:
    if device.platform == "cpu":
        return f"{platform.machine()} under {platform.system()}, on {devices.cores()} core(s)"
    limit = (device.memory_stats() or {}).get("bytes_limit")
    memory = f", with {limit / 1e9:.1f} GB for JAX" if limit else ""
    return f"{device.device_kind}{memory} ({' '.join(device.client.platform_version.split())})"
