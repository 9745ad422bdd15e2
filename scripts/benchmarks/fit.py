"""The benchmark fit once compiled, beside its peers from the same starts on the same cores."""

from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from benchmarks import fit_peers, numba_peers
from benchmarks.timing import Comparison, interleaved, require_agreement
from best_fits import BENCHMARK_FIT, TIMED, reference, windows

import seirjax as sj
from seirjax.inference.search.multistart import choose_starts
from seirjax.inference.search.search import search
from seirjax.problems.settings import Settings
from seirjax.problems.setup import prepare
from seirjax.runtime.devices import cores
from seirjax.runtime.threads import computing_on

STARTS = 64
SCENARIO = sj.Scenario(sj.models.seiqrdp())
SETTINGS = Settings(starts=STARTS, **BENCHMARK_FIT)
# Where seirjax ends a start that it does not go on to polish.
_LOOSE = 3e-4


def _optimum(cases: sj.Cases, device: str) -> float:
    """What the peers do: from counts to the best loss. Ours also checks its steps."""
    with computing_on(device) as on_cpu:
        return float(search(prepare(SCENARIO, cases, SETTINGS, on_cpu), SETTINGS).outcome.loss)


def _job(cases: sj.Cases) -> tuple[Any, ...]:
    observed = cases.with_active().table[["active", "recovered", "deaths"]].to_numpy().copy()
    starts = choose_starts(prepare(SCENARIO, cases, SETTINGS), STARTS, SETTINGS.seed)
    return starts, *fit_peers.log_bounds(observed), observed, float(cases.population)


def _by_scipy(pool: Any, starts: np.ndarray, *job: Any) -> float:
    descend = partial(fit_peers.descend, *job[2:])
    ends = sorted(pool.map(partial(descend, _LOOSE), starts, 1), key=lambda end: end[0])
    polished = pool.map(partial(descend, fit_peers.TOLERANCE), [w for _, w in ends[:2]], 1)
    return min(loss for loss, _ in polished)


def equal_loss(ours: Any, theirs: Any) -> str:
    ratios = np.divide(ours, theirs)
    require_agreement("Our median loss and the peer's", np.median(ratios) - 1, 0.005)
    lower, higher = np.sum(ratios < 1 / 1.005), np.sum(ratios > 1.005)
    same = len(ratios) - lower - higher
    return f"losses within 0.5% in {same}, ours lower in {lower}, higher in {higher}"


def run(repeats: int, device: str, shared: Path) -> list[Comparison]:
    countries = list(windows(shared, reference(shared).loc[TIMED]).values())
    jobs = [_job(cases) for cases in countries]

    def whole(cases: sj.Cases) -> float:
        return sj.fit("seiqrdp", cases, starts=STARTS, device=device, **BENCHMARK_FIT).loss

    contenders = {
        "whole": lambda: list(map(whole, countries)),
        "search": lambda: [_optimum(cases, device) for cases in countries],
        "numba": lambda: [numba_peers.fit(*job) for job in jobs],
    }
    losses = {name: contender() for name, contender in contenders.items()}
    times = interleaved(contenders, repeats)
    # SciPy is slow, so it fits one country, once.
    with get_context("spawn").Pool(cores()) as pool:
        pool.starmap(fit_peers.log_bounds, [(jobs[0][3],)] * 4 * cores(), 1)
        one = {"one": partial(whole, countries[0]), "scipy": partial(_by_scipy, pool, *jobs[0])}
        times |= interleaved(
            {n: lambda n=n, c=c: losses.update({n: [c()]}) for n, c in one.items()}, 1
        )

    numba = "hand-vectorized Levenberg-Marquardt in Numba"
    rows = [
        ("`sj.fit` of eight countries, with intervals and tables", "whole", "numba", numba),
        ("the same, only as far as the best loss", "search", "numba", numba),
        (f"`sj.fit` of {TIMED[0]}", "one", "scipy", "SciPy's `least_squares` on `odeint`"),
    ]
    return [
        Comparison(work, peer, times[a], times[b], equal_loss(losses[a], losses[b]))
        for work, a, b, peer in rows
    ]
