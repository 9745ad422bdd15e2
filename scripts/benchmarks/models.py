"""Batches of other models, each beside its own hand-vectorized peer in Numba at equal error."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from benchmarks import numba_peers
from benchmarks.batch import CHECKED, as_summaries
from benchmarks.batch_peers import DAYS, worst_error
from benchmarks.strata import population
from benchmarks.timing import Comparison, interleaved, require_agreement

import seirjax as sj
from seirjax.model.values import resolve
from seirjax.runtime.devices import cores

# So many of the peer's steps a day stand for the exact answer.
_FINEST = 32


def compare(
    work: str, model: sj.Model, centre: dict, peer: Callable, runs: int, repeats: int, device: str
) -> Comparison:
    """Each parameter is drawn from half to one and a half times its value in `centre`."""
    rows = np.array([*centre.values()]) * np.random.default_rng(0).uniform(
        0.5, 1.5, (runs, len(centre))
    )

    def ours(rows: np.ndarray) -> Any:
        table = dict(zip(centre, rows.T, strict=True))
        outputs = list(model.compartments)
        return sj.simulate_batch(model, table, days=DAYS, outputs=outputs, device=device)

    exact = peer(rows[:CHECKED], _FINEST)
    error = worst_error(as_summaries(ours(rows[:CHECKED]).table, model.compartments), exact)
    require_agreement(f"seirjax and the peer on {work}", error, 1e-3)
    errors = {steps: worst_error(peer(rows[:CHECKED], steps), exact) for steps in range(1, 9)}
    steps = next(steps for steps in errors if errors[steps] <= 2 * error)
    times = interleaved({"ours": partial(ours, rows), "peer": partial(peer, rows, steps)}, repeats)
    note = f"worst error {error:.1e}; the peer's {errors[steps]:.1e} at {steps} steps a day"
    return Comparison(
        f"{runs:,} runs of {work}", "hand-vectorized RK4 in Numba", *times.values(), note
    )


def _on_cores(peer: Callable, rows: np.ndarray, *rest: Any) -> np.ndarray:
    size = -(-len(rows) // (cores() * numba_peers.LANES)) * numba_peers.LANES
    with ThreadPoolExecutor(cores()) as pool:
        parts = pool.map(lambda at: peer(rows[at : at + size], *rest), range(0, len(rows), size))
        return np.concatenate(list(parts))


def _first_day(model: sj.Model) -> np.ndarray:
    values = resolve(model, {})
    return np.array([values[f"initial.{name}"] for name in model.compartments])


def run(repeats: int, device: str) -> list[Comparison]:
    clinical = sj.models.clinical()
    start = _first_day(clinical)
    stays = {"beta1": 0.5, "incubation": 5, "mild_days": 6, "hospital_days": 6, "icu_days": 8}

    sizes, contacts = population(numba_peers.GROUPS)
    grouped = sj.models.seir().stratify(
        {f"age{at}": n for at, n in enumerate(sizes)}, contacts=contacts
    )
    first, rates = _first_day(grouped), {"beta": 0.04, "sigma": 0.2, "gamma": 0.15}

    def of_clinical(rows: np.ndarray, steps: int) -> np.ndarray:
        return _on_cores(numba_peers.clinical, rows, start, start.sum(), DAYS, steps)

    def of_groups(rows: np.ndarray, steps: int) -> np.ndarray:
        return _on_cores(numba_peers.groups, rows, first, contacts / sizes, DAYS, steps)

    return [
        compare("`clinical`", clinical, stays, of_clinical, 2**17, repeats, device),
        compare("`seir` in 16 groups", grouped, rates, of_groups, 2**13, repeats, device),
    ]
