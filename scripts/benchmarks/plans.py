"""`optimize` beside SciPy's SLSQP and COBYLA, which are given seirjax's own batches.

The plan is a cut for each of 26 weeks, with the least sum of squares that keeps the mean peak of
256 draws under a limit. `optimize` is timed whole, with its check on fresh draws.
"""

import time
from functools import partial

import numpy as np
from benchmarks.timing import Comparison, Measurement, Timing, interleaved
from scipy.optimize import minimize
from scipy.stats import qmc

import seirjax as sj
from seirjax.decisions.actions import actions_of
from seirjax.decisions.levers import ranges_of
from seirjax.decisions.links import links_of
from seirjax.decisions.surface import Surface
from seirjax.projection.changes import Policy
from seirjax.projection.sources import Assumptions, Pairing
from seirjax.runtime.threads import computing_on

_RANGES = {"beta": (0.4, 0.6), "gamma": (0.17, 0.23)}
_SCENARIO = sj.Scenario(sj.models.seir(), {"N": 1e6, "initial.E": 100}, days=182)
_LIMIT, _MOST_CUT, _COBYLA_SECONDS = 40_000.0, 0.9, 45.0


def _ours(weeks: int, draws: int, device: str, limit: float = _LIMIT):
    return sj.optimize(
        _SCENARIO,
        f"weekly.factor={1 - _MOST_CUT}:1",
        minimize="sum((1 - weekly.factor)^2)",
        subject_to=f"peak.I <= {limit}",
        policy=f"weekly(weeks={weeks})",
        vary=_RANGES,
        draws=draws,
        device=device,
    )


class _Peer:
    """The same problem for SciPy, on the draws of our search."""

    def __init__(self, weeks: int, draws: int, device: str) -> None:
        shares = qmc.Sobol(len(_RANGES), rng=0).random(draws)
        table = qmc.scale(shares, *np.transpose(list(_RANGES.values())))
        self.draws, self.weeks, self.device = (
            dict(zip(_RANGES, table.T, strict=True)),
            weeks,
            device,
        )
        self.scenario = sj.simulate(_SCENARIO, policy=f"weekly(weeks={weeks})").scenario
        self.limit = _LIMIT

    def peaks(self, cuts: np.ndarray) -> np.ndarray:
        """The mean peak of each row of cuts, all from one batch."""
        count = len(self.draws["beta"])
        columns = {name: np.tile(x, len(cuts)) for name, x in self.draws.items()}
        for week, cut in enumerate(cuts.clip(0, 1).T, 1):
            columns[f"weekly.factor_{week}"] = np.repeat(1 - cut, count)
        batch = sj.simulate_batch(self.scenario, columns, outputs="peak.I", device=self.device)
        return batch.table["peak.I"].to_numpy().reshape(len(cuts), count).mean(axis=1)

    def margin(self, cuts: np.ndarray) -> float:
        return 1 - self.peaks(cuts[None])[0] / self.limit

    def differences(self, cuts: np.ndarray, step: float = 1e-6) -> np.ndarray:
        peaks = self.peaks(np.vstack([cuts, cuts + step * np.eye(len(cuts))]))
        return (peaks[0] - peaks[1:]) / step / self.limit

    def solve(self, method: str) -> np.ndarray:
        began, has_gradient = time.perf_counter(), method == "SLSQP"

        def in_time(_: np.ndarray) -> None:
            if time.perf_counter() - began > _COBYLA_SECONDS:
                raise StopIteration

        limit = {"type": "ineq", "fun": self.margin}
        return minimize(
            lambda cuts: cuts @ cuts,
            np.full(self.weeks, _MOST_CUT / 2),
            jac=(lambda cuts: 2 * cuts) if has_gradient else None,
            method=method,
            bounds=[(0, _MOST_CUT)] * self.weeks,
            constraints=[limit | {"jac": self.differences} if has_gradient else limit],
            options={"maxiter": 200} if has_gradient else {"maxiter": 5000, "rhobeg": 0.2},
            callback=in_time,
        ).x


def surface(weeks: int, draws: int, on_cpu: bool) -> Surface:
    """The function that `optimize` searches. Call it in 64-bit mode."""
    pairing = Pairing(_SCENARIO, Assumptions(vary=_RANGES, draws=draws, on_cpu=on_cpu))
    levers = ranges_of("weekly.factor=0.1:1", _SCENARIO)
    actions = actions_of(pairing.factual, [Policy(f"weekly(weeks={weeks})")], levers, {}, 0)
    terms = ["sum((1 - weekly.factor)^2)", "peak.I"]
    return Surface(pairing, actions, links_of(pairing, actions), terms)


def _gradient_seconds(weeks: int, draws: int, device: str) -> float:
    with computing_on(device) as on_cpu:
        smooth = surface(weeks, draws, on_cpu).smooth
        gradient = partial(smooth, np.full((1, weeks), 0.6), draws, 1000.0)
        return interleaved({"": gradient}, 30, time.process_time)[""].median


def run(repeats: int, device: str, weeks: int = 26, draws: int = 256) -> list:
    peer, plan = _Peer(weeks, draws, device), _ours(weeks, draws, device)
    ours = 1 - np.array(list(plan.levers.values()))
    # Our plan keeps a margin for the error of its draws, so the peers are held to what it reaches.
    peer.limit = peer.peaks(ours[None])[0]
    peer.differences(ours)
    timing = interleaved({"": partial(_ours, weeks, draws, device)}, max(repeats, 3))[""]
    results: list = []
    for method, name in (("SLSQP", "SLSQP with finite differences"), ("COBYLA", "COBYLA")):
        began = time.perf_counter()
        theirs = peer.solve(method)
        seconds = time.perf_counter() - began
        stopped = f", stopped at {_COBYLA_SECONDS:.0f} s" * (seconds > _COBYLA_SECONDS)
        note = (
            f"our cost is {ours @ ours:.4f}, and theirs {theirs @ theirs:.4f} with a mean peak of "
            f"{1 - peer.margin(theirs):.4f} times ours{stopped}"
        )
        work = f"a plan of {weeks} weekly cuts over {draws} draws"
        results.append(Comparison(work, name, timing, Timing((seconds,)), note))
    counts = (2, 26, 104)
    costs = [1000 * _gradient_seconds(count, draws, device) for count in counts]
    what = f"CPU time of a gradient over {draws} draws, with {', '.join(map(str, counts))} levers"
    return [*results, Measurement(what, ", ".join(f"{each:.1f}" for each in costs) + " ms")]
