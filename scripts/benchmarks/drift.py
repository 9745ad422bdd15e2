"""A fit of SIR with a drifting beta, beside a dense Levenberg-Marquardt in Numba."""

from functools import partial

import numpy as np
import pandas as pd
from benchmarks import numba_peers
from benchmarks.timing import Comparison, interleaved, require_agreement

import seirjax as sj
from seirjax.inference.search.search import search
from seirjax.problems.settings import Settings
from seirjax.problems.setup import prepare
from seirjax.runtime.threads import computing_on

WEEKS, GAMMA, SD, PEOPLE = 26, 0.15, 0.1, 5e7


def run(repeats: int, device: str) -> list[Comparison]:
    day = np.arange(7 * WEEKS + 1)
    active = np.random.default_rng(0).poisson(2000 * np.exp(np.sin(day / 20))).astype(float)
    table = pd.DataFrame({"date": pd.date_range("2020-03-01", periods=len(day)), "active": active})
    cases = sj.read_cases(table, population=PEOPLE)
    model = sj.models.sir().vary("beta", sj.Drift(SD))
    how = {"likelihood": "sqrt", "default_priors": False, "fix": {"gamma": GAMMA}}
    ours = partial(sj.fit, model, cases, free=["beta", "initial.I"], device=device, **how)
    theirs = partial(numba_peers.drifting_fit, active, GAMMA, SD, PEOPLE)
    gap = np.abs(ours().fitted["active_fitted"].to_numpy() / theirs() - 1).max()
    require_agreement("The two drifting fits", gap, 0.01)
    scenario = sj.Scenario(model)
    settings = Settings(free=("beta", "initial.I"), **how)

    def mode() -> None:
        with computing_on(device) as on_cpu:
            search(prepare(scenario, cases, settings, on_cpu), settings)

    mode()
    times = interleaved({"whole": ours, "mode": mode, "peer": theirs}, repeats)
    peer, note = "Levenberg-Marquardt in Numba", f"the fitted curves agree to {gap:.0e}"
    works = {
        "whole": f"`sj.fit` of `sir` with {WEEKS} weekly knots, with intervals and tables",
        "mode": "the same, only as far as the mode and its covariances",
    }
    return [
        Comparison(work, peer, times[name], times["peer"], note) for name, work in works.items()
    ]
