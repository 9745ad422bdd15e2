"""Sobol indices of Uruguay's deaths in its eight rates, against SALib on `odeint`."""

from functools import partial
from typing import Any

import numpy as np
from benchmarks import batch_peers as peers
from benchmarks.batch import CHECKED, TOLERANCES, as_summaries, cheapest, draws, ours
from benchmarks.timing import Comparison, interleaved, require_agreement

SAMPLES = 8192
# The peer's time is in proportion to its samples, so it is timed on fewer and scaled.
PEER_SAMPLES = 512
RANGES = {name: (0.5 * rate, 1.5 * rate) for name, rate in peers.RATES.items()}


def salib(solve: peers.Peer, samples: int) -> dict[str, Any]:
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    problem = {"num_vars": len(RANGES), "names": list(RANGES), "bounds": list(RANGES.values())}
    rows = sample(problem, samples, calc_second_order=False, seed=1)
    deaths = solve(rows)[:, 2, peers.COMPARTMENTS.index("D")]
    return analyze(problem, deaths, calc_second_order=False, seed=1)


def run(repeats: int, device: str) -> list[Comparison]:
    import seirjax as sj
    from seirjax.runtime.devices import cores

    indices = partial(
        sj.sensitivity, "uruguay", "final.D", "sobol", vary=RANGES, samples=SAMPLES, device=device
    )
    table = indices().table
    with peers.odeint_on(cores()) as odeint:
        exact = odeint(1e-11)(draws(CHECKED))
        error = peers.worst_error(as_summaries(ours(draws(CHECKED), device=device)), exact)
        solve, rtol, _ = cheapest(odeint, TOLERANCES, exact, min(2 * error, 1e-3))
        # Agreement is judged on more samples, where the intervals are narrow enough to tell.
        theirs = salib(solve, 4 * PEER_SAMPLES)
        contenders = {
            "ours": indices,
            "equal": partial(salib, solve, PEER_SAMPLES),
        }
        times = interleaved(contenders, repeats)

    worst = 0.0
    for name, key in (("first", "S1"), ("total", "ST")):
        reach = (table[f"{name}_upper"] - table[f"{name}_lower"]) / 2 + theirs[f"{key}_conf"]
        gaps = np.abs(table[name] - theirs[key])
        require_agreement(f"In widths of their intervals, {name} indices", max(gaps / reach), 1)
        worst = max(worst, *gaps)
    work = f"Sobol indices for {len(RANGES)} parameters, {SAMPLES:,} base samples, compiled"
    note = f"indices within {worst:.3f}; the peer timed on {PEER_SAMPLES} base samples"
    peer, scaled = (
        f"SALib on `odeint` (rtol {rtol:g})",
        times["equal"].scaled(SAMPLES / PEER_SAMPLES),
    )
    return [Comparison(work, peer, times["ours"], scaled, note)]
