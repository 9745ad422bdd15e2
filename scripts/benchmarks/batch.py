"""Batches of `seiqrdp` over 180 days: against three peers, and as they grow.

Each rate is drawn from half to one and a half times Uruguay's. A peer gets the cheapest of its
settings whose worst error is within twice ours, which a user could not know without a check.
"""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from benchmarks import batch_peers as peers
from benchmarks.timing import Comparison, Measurement, interleaved, require_agreement

MILLION = 10**6
# Contenders are timed on so many runs, and their times are scaled to a million.
TIMED = {"cpu": 2**18, "gpu": MILLION}
ODEINT_RUNS = 512
DIFFRAX_RUNS = 4096
CHECKED = 512
TOLERANCES = (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7, 1e-8)


def draws(count: int) -> np.ndarray:
    centre = np.array(list(peers.RATES.values()))
    return centre * np.random.default_rng(0).uniform(0.5, 1.5, (count, len(centre)))


def ours(rows: np.ndarray, **options: Any) -> Any:
    import seirjax as sj

    table = dict(zip(peers.RATES, rows.T, strict=True))
    return sj.simulate_batch("uruguay", table, outputs=list(peers.COMPARTMENTS), **options).table


def as_summaries(table: Any, names: Iterable[str] = peers.COMPARTMENTS) -> np.ndarray:
    kinds = ("peak", "peak_day", "final")
    return np.stack([table[[f"{k}.{name}" for name in names]] for k in kinds], axis=1)


def by_numba(steps: int) -> peers.Peer:
    from benchmarks.numba_peers import seiqrdp

    return lambda rows: seiqrdp(rows, np.array(peers.START), peers.PEOPLE, peers.DAYS, steps)


def cheapest(
    make: Callable[[Any], peers.Peer], settings: Iterable[Any], exact: np.ndarray, allowed: float
) -> tuple[peers.Peer, Any, float]:
    """The first of a peer's settings that is accurate enough, and its error."""
    for setting in settings:
        peer = make(setting)
        if (error := peers.worst_error(peer(draws(len(exact))), exact)) <= allowed:
            return peer, setting, error
    raise SystemExit(f"A peer's error stays over {allowed:.2g}.")


def run(repeats: int, device: str) -> list[Comparison | Measurement]:
    from seirjax.runtime.devices import cores, select

    chosen = select(device)[0]
    on_cpu = chosen.platform == "cpu"
    rows = draws(TIMED["cpu" if on_cpu else "gpu"])
    errors = {}
    with peers.odeint_on(cores()) as odeint:
        exact = odeint(1e-11)(draws(CHECKED))
        for precision in ("float64", "float32"):
            table = ours(rows[: CHECKED if on_cpu else None], device=device, precision=precision)
            errors[precision] = peers.worst_error(as_summaries(table[:CHECKED]), exact)
            require_agreement(f"seirjax in {precision} and odeint", errors[precision], 1e-3)
        tuned = partial(cheapest, exact=exact, allowed=min(2 * errors["float64"], 1e-3))
        width = 256 if on_cpu else DIFFRAX_RUNS
        diffrax = partial(peers.diffrax_vmap, cores=cores(), device=chosen, width=width)
        numba_peer, steps, numba_error = tuned(by_numba, range(1, 17))
        odeint_peer, odeint_rtol, odeint_error = tuned(odeint, TOLERANCES)
        diffrax_peer, diffrax_rtol, diffrax_error = tuned(diffrax, TOLERANCES)
        diffrax_peer(rows[:DIFFRAX_RUNS])
        contenders = {
            "float64": (partial(ours, device=device), len(rows)),
            "numba": (numba_peer, len(rows)),
            "float32": (partial(ours, device=device, precision="float32"), len(rows)),
            "odeint": (odeint_peer, ODEINT_RUNS),
            "diffrax": (diffrax_peer, DIFFRAX_RUNS),
        }
        calls = {name: partial(call, rows[:count]) for name, (call, count) in contenders.items()}
        timed = interleaved(calls, repeats)
    times = {name: timed[name].scaled(MILLION / count) for name, (_, count) in contenders.items()}

    def row(precision: str, name: str, peer: str, how: str) -> Comparison:
        work = f"a million `seiqrdp` runs of 180 days in {precision}, summaries kept"
        counts = f"timed on {len(rows):,} and {contenders[name][1]:,} runs"
        note = f"worst error {errors[precision]:.1e}; the peer's {how}; {counts}"
        return Comparison(work, peer, times[precision], times[name], note)

    numba = ("numba", "hand-vectorized RK4 in Numba")
    numba_note = f"{numba_error:.1e} at {steps} steps a day, in float64"
    loop, vmap = "a loop over `odeint`", "`vmap` over an adaptive `diffeqsolve`"
    return [
        row("float64", *numba, numba_note),
        row("float32", *numba, numba_note),
        row("float64", "odeint", loop, f"{odeint_error:.1e} at rtol {odeint_rtol:g}"),
        row("float64", "diffrax", vmap, f"{diffrax_error:.1e} at rtol {diffrax_rtol:g}"),
        *growth(device),
    ]


def growth(device: str) -> list[Measurement]:
    """Each size in a process of its own, since a process knows only its one peak of memory."""
    found, first = [], None
    for runs, days in ((100_000, 180), (MILLION, 180), (100_000, 1800)):
        command = [sys.executable, "-m", "benchmarks.batch", str(runs), str(days), device]
        done = subprocess.run(
            command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, check=True
        )
        seconds, memory = json.loads(done.stdout)
        more = f" ({seconds / first:.1f} times the first)" if first else ""
        first = first or seconds
        figures = f"{seconds:.2f} s{more}, peak memory {memory / 1e9:.2f} GB"
        found.append(Measurement(f"a batch of {runs:,} runs of {days:,} days", figures))
    return found


def peak_memory() -> int:
    """In bytes. Linux's `ru_maxrss` would start from the parent's."""
    import resource

    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def one_size(runs: int, days: int, device: str) -> None:
    rows = draws(runs)
    ours(rows[: CHECKED if device != "gpu" else None], days=days, device=device)
    start = time.perf_counter()
    ours(rows, days=days, device=device)
    print(json.dumps([time.perf_counter() - start, peak_memory()]))


if __name__ == "__main__":
    one_size(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
