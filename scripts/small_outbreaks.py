"""Stochastic fits against exact answers, on SIR outbreaks that NumPy draws one event at a time.

`likelihood` holds the particle filter against the master equation. `coverage` holds R0's intervals
against the truth, and against those of the exact likelihood of every event's time.
"""

import argparse
import itertools
import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special, stats

import seirjax as sj
from seirjax.inference.stochastic.particle_filter import run_filters
from seirjax.problems.settings import Settings
from seirjax.problems.setup import prepare
from seirjax.runtime.threads import computing_on

FEWEST_CASES = 15
# An outbreak is followed for so many days after its last recovery.
QUIET_DAYS = 7
DISPERSION = 0.05


class Outbreak(NamedTuple):
    people: int
    beta: float
    gamma: float
    # After each event, from the first case at time 0.
    times: np.ndarray
    S: np.ndarray
    I: np.ndarray

    @property
    def size(self) -> int:
        return int(self.people - self.S[-1])

    def daily(self) -> pd.DataFrame:
        days = np.arange(int(self.times[-1]) + QUIET_DAYS + 1)
        last = np.searchsorted(self.times, days, "right") - 1
        columns = {"cases": self.people - self.S[last], "active": self.I[last]}
        columns["recovered"] = columns["cases"] - columns["active"]
        return pd.DataFrame(columns, pd.Index(days, name="day"), dtype=float)

    def cases(self, *series: str) -> sj.Cases:
        return sj.Cases(self.daily()[list(series)], population=self.people, windowed=True)


def gillespie(
    people: int, beta: float, gamma: float, random: np.random.Generator, start: Any = None
) -> Outbreak:
    """From one case, or from a `start` of S and I."""
    events = [(0.0, *(start or (people - 1, 1)))]
    while events[-1][2]:
        t, S, I = events[-1]
        total = beta * S * I / people + gamma * I
        t += random.exponential(1 / total)
        events.append((t, S, I - 1) if random.random() < gamma * I / total else (t, S - 1, I + 1))
    return Outbreak(people, beta, gamma, *map(np.array, zip(*events, strict=True)))


def outbreak_of(seed: int) -> Outbreak:
    """With 50 to 500 people, R0 from 1.3 to 3, and an infectious period of 2.5 to 6 days."""
    random = np.random.default_rng(seed)
    people, r0, days = np.exp(random.uniform(*np.log([[50, 1.3, 2.5], [500, 3, 6]])))
    while (found := gillespie(round(people), r0 / days, 1 / days, random)).size < FEWEST_CASES:
        pass
    return found


def complete_interval(outbreak: Outbreak, gamma_known: bool) -> tuple[float, float]:
    """R0's 95% profile-likelihood interval, given the time of every infection and recovery."""
    infections, recoveries, waits = outbreak.size - 1, outbreak.size, np.diff(outbreak.times)
    exposure = waits @ (outbreak.S * outbreak.I)[:-1] / outbreak.people
    illness = waits @ outbreak.I[:-1]

    def profile(r0: float) -> float:
        hazard = r0 * exposure + illness
        gamma = outbreak.gamma if gamma_known else (infections + recoveries) / hazard
        return infections * np.log(r0 * gamma) + recoveries * np.log(gamma) - gamma * hazard

    best = infections / exposure / (outbreak.gamma if gamma_known else recoveries / illness)
    level = profile(best) - stats.chi2(1).ppf(0.95) / 2
    low, high = (optimize.brentq(lambda r: profile(r) - level, best, best * x) for x in (0.01, 100))
    return low, high


def rounded(report: float, count: np.ndarray) -> np.ndarray:
    law = stats.logistic(count, np.hypot(np.sqrt(3 * DISPERSION * count) / np.pi, 0.08))
    return law.cdf(report + 0.5) - law.cdf(report - 0.5) * (report > 0)


NOISES = {"poisson": stats.poisson.pmf, "rounded": rounded}


def master_equation(outbreak: Outbreak, series: list[str], noise: str) -> float:
    """The exact log-likelihood of each day's new cases, and perhaps its recoveries."""
    people = outbreak.people
    states = [(S, I) for S in range(people) for I in range(people + 1 - S)]
    places, rates = {state: at for at, state in enumerate(states)}, np.zeros((len(states),) * 2)
    for at, (S, I) in enumerate(states):
        infection = (S - 1, I + 1), outbreak.beta * S * I / people
        for target, rate in (infection, ((S, I - 1), outbreak.gamma * I)):
            if rate:
                rates[at, [places[target], at]] += rate, -rate
    a_day, (S, I) = linalg.expm(rates), np.transpose(states)
    totals = {"cases": people - S, "recovered": people - S - I}
    rises = {name: np.maximum(totals[name] - totals[name][:, None], 0) for name in series}
    chances = 1.0 * (np.arange(len(states)) == places[people - 1, 1])
    for _, reports in outbreak.daily().diff().iloc[1:].iterrows():
        each = [NOISES[noise](reports[name], np.arange(people + 1))[rises[name]] for name in series]
        chances = chances @ (a_day * np.prod(each, axis=0))
    return float(np.log(chances.sum()))


def filtered_likelihoods(outbreak: Outbreak, series: list[str], noise: str) -> np.ndarray:
    """The log-likelihoods of 800 filters of 128 particles, at the true rates."""
    fix = {"initial.I": 1.0, "initial.R": 0.0}
    fix |= {f"dispersion.{name}": DISPERSION for name in series if noise == "rounded"}
    settings = Settings(likelihood=noise, fix=fix, stochastic=True)
    with computing_on("cpu"):
        setup = prepare(sj.Scenario(sj.models.sir()), outbreak.cases(*series), settings)
        w = np.tile(np.log([outbreak.beta, outbreak.gamma]), (800, 1))
        return run_filters(setup, 128, w, np.random.default_rng(0)).log_likelihood


def likelihood(outbreaks: int) -> None:
    random, rows = np.random.default_rng(0), []
    for _ in range(outbreaks):
        while (outbreak := gillespie(20, 0.6, 0.25, random)).size < 5:
            pass
        for series, noise in itertools.product([["cases"], ["cases", "recovered"]], NOISES):
            exact, logs = (
                f(outbreak, series, noise) for f in (master_equation, filtered_likelihoods)
            )
            mean = special.logsumexp(logs) - np.log(len(logs))
            error = stats.sem(np.exp(logs - mean))
            rows.append((outbreak.size, " ".join(series), noise, exact, mean, error))
    table = pd.DataFrame(rows, columns=["cases", "series", "noise", "exact", "filter", "its error"])
    print(table.round(3).to_string(index=False))
    gaps = table["filter"] - table["exact"]
    print(f"The mean gap is {gaps.mean():.4f}, and the largest {gaps.abs().max():.3f}.")


def miscounted(cases: sj.Cases, random: np.random.Generator) -> sj.Cases:
    """With each day's new counts, after the first, drawn from a Poisson around the true ones."""
    table = cases.table.copy()
    table.iloc[1:] = random.poisson(np.diff(table, axis=0))
    return replace(cases, table=table.cumsum().clip(upper=cases.population))


def one_fit(
    seed: int, series: list[str], gamma_known: bool, noisy: bool = False, **options: Any
) -> dict[str, Any]:
    outbreak = outbreak_of(seed)
    fix = {"gamma": outbreak.gamma} if gamma_known else {}
    cases = outbreak.cases(*series)
    cases = miscounted(cases, np.random.default_rng(seed)) if noisy else cases
    began, busy = time.perf_counter(), time.process_time()
    fit = sj.fit("sir", cases, fix=fix, **options)
    low, high = fit.derived.loc["R0", ["lower", "upper"]]
    complete, truth = complete_interval(outbreak, gamma_known), outbreak.beta / outbreak.gamma
    return {
        "people": outbreak.people,
        "cases": outbreak.size,
        "R0": truth,
        "covered": low <= truth <= high,
        "complete covered": complete[0] <= truth <= complete[1],
        "width": (high - low) / (complete[1] - complete[0]),
        "warned": any(each.code in ("few-infected", "filter-collapsed") for each in fit.warnings),
        "seconds": time.perf_counter() - began,
        "CPU seconds": time.process_time() - busy,
    } | {name: fit.search.get("filter", {}).get(name) for name in ("particles", "effective_draws")}


def coverage(arguments: argparse.Namespace) -> None:
    options = {"stochastic": not arguments.deterministic, "likelihood": arguments.likelihood}
    rows = []
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.outbreaks):
        rows.append(
            one_fit(seed, arguments.series, arguments.gamma_known, arguments.noisy, **options)
        )
        print(
            seed, *(f"{name} {x:.3g};" for name, x in rows[-1].items() if x is not None), flush=True
        )
    table = pd.DataFrame(rows, dtype=float)
    print(table.agg(["mean", "median", "max"]).round(3).T)
    print(table.groupby(table["R0"] > 2)[["covered", "width"]].agg(["size", "mean", "median"]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["likelihood", "coverage"])
    parser.add_argument("--outbreaks", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--series", nargs="+", default=["cases"], help="cases, active, recovered")
    parser.add_argument("--gamma-known", action="store_true")
    parser.add_argument("--noisy", action="store_true", help="miscount the new cases")
    parser.add_argument("--deterministic", action="store_true")
    parser.add_argument("--likelihood")
    given = parser.parse_args()
    likelihood(given.outbreaks) if given.study == "likelihood" else coverage(given)
