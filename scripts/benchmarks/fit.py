"""The benchmark fit once compiled, beside least_squares from the same starts on the same cores."""

import time
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from benchmarks import fit_peers as peers
from benchmarks.timing import Comparison, Measurement, interleaved, require_agreement
from best_fits import BENCHMARK_FIT, TIMED, reference, windows

import seirjax as sj
from seirjax.fitting.fit import computing_on
from seirjax.fitting.optimize.multistart import choose_starts
from seirjax.fitting.optimize.search import search
from seirjax.fitting.settings import Settings
from seirjax.fitting.setup import prepare

SCENARIO = sj.Scenario(sj.models.seiqrdp())
SETTINGS = Settings(starts=peers.STARTS, **BENCHMARK_FIT)
# Where seirjax ends a start that it does not go on to polish.
_LOOSE = 3e-4


def _optimum(cases: sj.Cases, device: str, settings: Settings = SETTINGS) -> float:
    """What the peers do: from counts to the best loss. Ours also checks its steps."""
    with computing_on(device) as on_cpu:
        setup = prepare(SCENARIO, cases, settings, on_cpu)
        return float(search(setup, settings).outcome.loss)


def _job(cases: sj.Cases) -> tuple[np.ndarray, float, np.ndarray]:
    observed = cases.with_active().table[["active", "recovered", "deaths"]].to_numpy()
    setup = prepare(SCENARIO, cases, SETTINGS)
    return observed, float(cases.population), choose_starts(setup, SETTINGS.starts, SETTINGS.seed)


def _theirs(pool: Any, kind: str, jobs: list[Any], polish: bool = False) -> list[float]:
    losses = []
    for observed, people, starts in jobs:
        descend = partial(peers.descend, kind, observed, people)
        if polish:
            ends = sorted(pool.map(partial(descend, _LOOSE), starts, 1), key=lambda end: end[0])
            starts = [w for _, w in ends[:2]]
        losses.append(peers.best_of(pool.map(partial(descend, peers.TOLERANCE), starts, 1))[0])
    return losses


def equal_loss(ours: Any, theirs: Any) -> str:
    ratios = np.divide(ours, theirs)
    require_agreement("Our median loss and the peer's", np.median(ratios) - 1, 0.005)
    lower, higher = np.sum(ratios < 1 / 1.005), np.sum(ratios > 1.005)
    same = len(ratios) - lower - higher
    return f"losses within 0.5% in {same}, ours lower in {lower}, higher in {higher}"


def run(repeats: int, device: str, shared: Path) -> list[Comparison | Measurement]:
    countries = list(windows(shared, reference(shared).loc[TIMED]).values())
    jobs = [_job(cases) for cases in countries]
    seconds = []
    for cases in countries[:2]:
        start = time.perf_counter()
        _optimum(cases, device)
        seconds.append(time.perf_counter() - start)

    losses: dict[str, list[float]] = {}
    with get_context("spawn").Pool(peers.cores()) as pool:
        contenders = {
            "ours": lambda: [_optimum(cases, device) for cases in countries],
            "whole": lambda: [
                sj.fit("seiqrdp", cases, starts=peers.STARTS, device=device, **BENCHMARK_FIT).loss
                for cases in countries
            ],
            "numba": partial(_theirs, pool, "numba", jobs),
            "polished": partial(_theirs, pool, "numba", jobs, polish=True),
            "odeint": partial(_theirs, pool, "odeint", jobs),
        }
        _theirs(pool, "numba", jobs[:1])
        kept = {n: lambda n=n, c=c: losses.update({n: c()}) for n, c in contenders.items()}
        times = interleaved(kept, repeats)

    work = "the benchmark fit, eight countries, 16 starts, compiled"
    rows = [
        (work, "ours", "odeint", "SciPy least_squares on odeint", 150),
        (work, "ours", "numba", "least_squares on RK4 in Numba", 8),
        (work, "ours", "polished", "the same, polishing only its two best starts as we do", None),
        (
            "the same with intervals, bands and tables",
            "whole",
            "numba",
            "least_squares on RK4 in Numba, with none",
            None,
        ),
    ]
    return [
        *(
            Comparison(what, peer, times[a], times[b], target, equal_loss(losses[a], losses[b]))
            for what, a, b, peer, target in rows
        ),
        Measurement("the first country, with compiling", f"{seconds[0]:.2f} s"),
        Measurement("the second country", f"{seconds[1]:.3f} s"),
    ]
