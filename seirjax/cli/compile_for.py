"""`check --compile-for`: each kind of job, rehearsed on the CPU and then compiled for a GPU."""

import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from importlib import import_module
from typing import Any

import jax
import numpy as np
import pandas as pd

from seirjax.errors import NoResultError
from seirjax.runtime import devices
from seirjax.runtime.gpu_compiler import Cost, card_device, compile_for
from seirjax.runtime.programs import Call
from seirjax.runtime.progress import Progress, stage

_RUNS, _DRAWS, _REGIONS, _DAYS = 2**14, 64, 8, 42


class _SeenError(Exception):
    """The program that was wanted has been called, so the rest of its job need not run."""


def _jobs(names: Sequence[str]) -> dict[str, tuple[Callable[[], Any], str | None]]:
    """Give each job, with the name of its one program that counts, or None if all do."""
    sj = import_module("seirjax")
    days = np.arange(_DAYS)
    wave = 4000 / np.cosh((days - 28) / 8) ** 2
    reports = np.random.default_rng(0).poisson(wave, (_REGIONS, _DAYS))
    regions = pd.DataFrame(
        {
            "region": np.repeat([f"region {n}" for n in range(_REGIONS)], _DAYS),
            "day": np.tile(days, _REGIONS),
            "new_cases": reports.ravel(),
            "population": 1e5,
        }
    )
    one, ranges = regions[:_DAYS], {"alpha": (0.1, 0.2), "beta": (0.5, 1.5)}
    fit = partial(sj.fit, "sir", fix={"gamma": 0.2}, retries=False)
    fitted = fit(one) if "draws" in names else None
    scenario = {"vary": {"beta": (0.25, 0.35)}, "until": 90, "draws": _DRAWS}
    return {
        "batch": (partial(sj.simulate_batch, "uruguay", vary=ranges, samples=_RUNS), None),
        "sobol": (
            partial(sj.sensitivity, "uruguay", "peak.Q", "sobol", vary=ranges, samples=_RUNS // 4),
            None,
        ),
        "fit": (partial(fit, one), None),
        "regions": (partial(sj.fit_regions, "sir", regions, **fit.keywords), None),
        "drift": (partial(fit, one, drift="beta"), None),
        "draws": (lambda: fitted and fitted.sample(_DRAWS), None),
        "projection": (partial(sj.project, "sir", outputs="peak.I", **scenario), None),
        "plan": (
            partial(sj.optimize, "sir", "cut=0:0.9", minimize="cut + peak.I / N", **scenario),
            "gradients",
        ),
        "filter": (partial(fit, one, stochastic=True), "filters"),
    }


def _calls_of(job: Callable[[], Any], only: str | None) -> Counter[Call]:
    calls: Counter[Call] = Counter()

    def note(call: Call) -> None:
        if only in (None, call.name):
            calls[call] += 1
            if only:
                raise _SeenError

    with devices.rehearsing(note), suppress(_SeenError), warnings.catch_warnings(action="ignore"):
        job()
    return calls


def compile_jobs(card: str, names: Sequence[str], progress: Progress = None) -> pd.DataFrame:
    """Compile every program of these jobs for a card, and tabulate what each job would cost."""
    card_device(card)

    @cache
    def compiled(call: Call) -> tuple[Cost, int]:
        try:
            with jax.enable_x64(True):
                return compile_for(card, call.function, call.arguments)
        except jax.errors.JaxRuntimeError as error:
            raise NoResultError(f"{call.name} does not compile for the {card}: {error}") from error

    jobs, rows = _jobs(names), []
    with stage(progress, f"Compiling for the {card}") as report:
        for name in names:
            calls, total = _calls_of(*jobs[name]), Cost()
            for call, times in calls.items():
                total = total.plus(compiled(call)[0], times)
            megabytes = max(compiled(call)[1] for call in calls) / 1e6
            counts = "exact" if total.exact else "at least"
            rows.append((name, len(calls), calls.total(), counts, *total[:2], megabytes))
            report(len(rows), len(names))
    columns = ["job", "programs", "calls", "counts", "launches", "waits", "megabytes"]
    return pd.DataFrame(rows, columns=columns)
