"""How often `project`'s 95% intervals of differences cover the truth, in simulated outbreaks.

SciPy or NumPy runs each outbreak three times: as it was, with a change in its past, and with one
on the day of its last report. The first is fitted, and both changes are projected from that fit.
`nuts` sets the draws of `fit.sample` beside those of NUTS.
"""

import argparse
import heapq
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import seirjax as sj

PEOPLE, CUT = 1e6, 0.7
# The days that are reported and projected, for a country and for a small outbreak.
SEEN, UNTIL = 56, 77
SEEN_SMALL, UNTIL_SMALL = 21, 42
STEP_DAY, FEWEST_CASES = 30, 15

Rate = Callable[[float], float]


class Outbreak(NamedTuple):
    """`totals` has the true running total of cases by day, for the baseline and each change."""

    model: sj.Model
    cases: sj.Cases
    settings: dict[str, Any]
    changes: dict[str, str]
    totals: dict[str, np.ndarray]


def cut_from(day: float, beta: Rate) -> Rate:
    return lambda t: beta(t) * (CUT if t >= day else 1)


def solved(beta: Rate, gamma: float, first: float) -> np.ndarray:
    """SIR's running total of cases. Each day is solved apart, since beta may jump between them."""

    def change(t: float, y: np.ndarray, day: int) -> list[float]:
        infections = beta(min(t, day + 1 - 1e-9)) * y[0] * y[1] / PEOPLE
        return [-infections, infections - gamma * y[1]]

    states = [np.array([PEOPLE - first, first])]
    for day in range(UNTIL):
        found = solve_ivp(change, (day, day + 1), states[-1], args=(day,), rtol=1e-7, first_step=1)
        states.append(found.y[:, -1])
    return PEOPLE - np.array(states)[:, 0]


def as_cases(totals: np.ndarray, people: float) -> sj.Cases:
    table = pd.DataFrame({"cases": totals}, pd.RangeIndex(len(totals), name="day"), dtype=float)
    return sj.Cases(table, population=people, windowed=True)


def reported(totals: np.ndarray, random: np.random.Generator) -> sj.Cases:
    size = random.uniform(5, 20)
    counts = random.negative_binomial(size, size / (size + np.diff(totals[: SEEN + 1])))
    return as_cases(np.cumsum([np.round(totals[0]), *counts]), PEOPLE)


def constant(random: np.random.Generator) -> Outbreak:
    """Transmission is cut once, by a factor that is fitted. What if that had come a week sooner?"""
    gamma, r0, factor, first = random.uniform([0.17, 1.5, 0.45, 30], [0.25, 1.9, 0.7, 100])

    def beta(day: int) -> Rate:
        return lambda t: r0 * gamma * (factor if t >= day else 1)

    rates = {"past": beta(STEP_DAY - 7), "future": cut_from(SEEN, beta(STEP_DAY))}
    rates["baseline"] = beta(STEP_DAY)
    totals = {name: solved(rate, gamma, first) for name, rate in rates.items()}
    return Outbreak(
        sj.models.sir().vary("beta", sj.Step(STEP_DAY, 0.5)),
        reported(totals["baseline"], random),
        {"fix": {"gamma": gamma}, "free": ["beta.step.factor"], "starts": 8},
        {"past": "beta.step.at-=7", "future": f"beta={CUT}@{SEEN}"},
        totals,
    )


def drifting(random: np.random.Generator) -> Outbreak:
    """Log transmission changes each week, by 0.1 times Student's t with 4 degrees of freedom."""
    gamma, r0, first = random.uniform([0.17, 1.1, 200], [0.25, 1.4, 600])
    knots = np.arange(0, UNTIL + 1, 7)
    levels = np.cumsum([0, *0.1 * random.standard_t(4, len(knots) - 1)])

    def beta(t: float) -> float:
        return r0 * gamma * np.exp(np.interp(t, knots, levels))

    rates = {"baseline": beta, "past": cut_from(STEP_DAY, beta), "future": cut_from(SEEN, beta)}
    totals = {name: solved(rate, gamma, first) for name, rate in rates.items()}
    return Outbreak(
        sj.models.sir(),
        reported(totals["baseline"], random),
        {"fix": {"gamma": gamma}, "drift": "beta", "likelihood": "negbin"},
        {"past": f"beta={CUT}@{STEP_DAY}", "future": f"beta={CUT}@{SEEN}"},
        totals,
    )


def gillespie(beta: Rate, gamma: float, people: int, luck: np.random.Generator) -> np.ndarray:
    """The running total of cases. Each day has the same random numbers in every scenario."""
    S, I, totals = people - 1, 1, [1]
    for day, random in enumerate(
        map(np.random.default_rng, luck.integers(2**32, size=UNTIL_SMALL))
    ):
        t = 0.0
        while I:
            force = beta(day) * S / people
            t += random.exponential() / ((force + gamma) * I)
            if t > 1:
                break
            S, I = (S - 1, I + 1) if random.random() * (force + gamma) < force else (S, I - 1)
        totals.append(people - S)
    return np.array(totals)


def sellke(beta: Rate, gamma: float, people: int, luck: np.random.Generator) -> np.ndarray:
    """The running total of cases, if each falls ill once the force has added up to a resistance.

    People keep their resistance and their infectious period in every scenario (Sellke 1983).
    """
    resistances = np.append(0, np.sort(luck.exponential(size=people - 1)))
    periods, totals = luck.exponential(1 / gamma, people), [1]
    t, exposure, ill, recoveries = 0.0, 0.0, 1, [periods[0]]
    for day in range(1, UNTIL_SMALL + 1):
        while recoveries and ill < people and t < day:
            force = beta(day - 1) * len(recoveries) / people
            infection = t + (resistances[ill] - exposure) / force
            now = min(infection, recoveries[0], day)
            t, exposure = now, exposure + force * (now - t)
            if now == infection:
                heapq.heappush(recoveries, t + periods[ill])
                ill += 1
            elif now == recoveries[0]:
                heapq.heappop(recoveries)
        totals.append(ill)
    return np.array(totals)


def stochastic(random: np.random.Generator, run: Callable[..., np.ndarray] = gillespie) -> Outbreak:
    """One case among 150 to 400 people, whose outbreak is counted exactly."""
    people, gamma, r0 = int(random.integers(150, 401)), *random.uniform([0.17, 1.5], [0.25, 2.5])

    def beta(t: float) -> float:
        return r0 * gamma

    rates = {"baseline": beta, "past": cut_from(10, beta), "future": cut_from(SEEN_SMALL, beta)}
    while True:
        # Each scenario starts from the same luck, and the last one uses it up.
        lucks = [deepcopy(random), deepcopy(random), random]
        totals = {n: run(rates[n], gamma, people, x) for n, x in zip(rates, lucks, strict=True)}
        if totals["baseline"][SEEN_SMALL] >= FEWEST_CASES:
            break
    return Outbreak(
        sj.models.sir(),
        as_cases(totals["baseline"][: SEEN_SMALL + 1], people),
        {"fix": {"gamma": gamma}, "stochastic": True, "draws": 200, "starts": 4},
        {"past": f"beta={CUT}@10", "future": f"beta={CUT}@{SEEN_SMALL}"},
        totals,
    )


KINDS: dict[str, Callable[[np.random.Generator], Outbreak]] = {
    "constant": constant,
    "drifting": drifting,
    "stochastic": stochastic,
    "sellke": partial(stochastic, run=sellke),
}


def differences(outbreak: Outbreak, draws: int, seed: int, **settings: Any) -> pd.DataFrame:
    """Each change's true difference in cases, with its projected median and interval."""
    fit = sj.fit(outbreak.model, outbreak.cases, seed=seed, **outbreak.settings, **settings)
    days = {"past": len(outbreak.cases.table) - 1, "future": len(outbreak.totals["future"]) - 1}
    outputs = {name: f"reported.cases@{day}" for name, day in days.items()}
    result = sj.project(
        fit, outbreak.changes, outputs=outputs, until=days["future"], draws=draws, seed=seed
    )
    table = result.outcomes.query("scenario == output").set_index("scenario")
    table = table.filter(like="difference").set_axis(["median", "lower", "upper"], axis=1)
    totals = outbreak.totals
    truth = {name: totals[name][day] - totals["baseline"][day] for name, day in days.items()}
    return table.assign(truth=pd.Series(truth))


def coverage(kind: str, outbreaks: int, draws: int) -> pd.DataFrame:
    """The shares of outbreaks whose truth is inside its interval, under it, and over it."""
    tables = []
    for seed in range(outbreaks):
        tables.append(differences(KINDS[kind](np.random.default_rng(seed)), draws, seed))
        print(kind, seed, *tables[-1].round().to_numpy().tolist(), flush=True)
    table = pd.concat(tables)
    sides = {"under": table["truth"] < table["lower"], "over": table["truth"] > table["upper"]}
    shares = pd.DataFrame(sides).groupby("scenario", sort=False).mean()
    shares["covered"] = 1 - shares.sum(axis=1)
    return shares.assign(error=np.sqrt(shares["covered"] * (1 - shares["covered"]) / outbreaks))


def against_nuts(outbreaks: int, draws: int) -> pd.DataFrame:
    """The width of each interval, and the shift of its median, in widths of NUTS's interval."""
    rows = []
    for seed in range(outbreaks):
        outbreak = constant(np.random.default_rng(seed))
        ours, nuts = (differences(outbreak, draws, seed, intervals=x) for x in (None, "nuts"))
        width = nuts["upper"] - nuts["lower"]
        gaps = {"width": ours["upper"] - ours["lower"], "shift": ours["median"] - nuts["median"]}
        rows.append(pd.DataFrame(gaps).div(width, axis=0))
    return pd.concat(rows, keys=range(outbreaks), names=["outbreak"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(KINDS), help=f"{', '.join(KINDS)}, nuts")
    parser.add_argument("--outbreaks", type=int, default=100)
    parser.add_argument("--draws", type=int, default=200)
    given = parser.parse_args()
    for study in given.studies:
        sizes = given.outbreaks, given.draws
        found = against_nuts(*sizes) if study == "nuts" else coverage(study, *sizes)
        print(f"\n{study}, {given.outbreaks} outbreaks\n{found.round(3)}", flush=True)
