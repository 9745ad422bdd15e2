"""How often a plan for a 5% chance of overflow does overflow, in draws that SciPy solves.

Each seed gives one plan. Its true chance is then counted in draws that owe nothing to seirjax.
"""

import argparse

import numpy as np
from scipy.integrate import solve_ivp

import seirjax as sj

PEOPLE, LIMIT, BEGIN, DAYS = 1e6, 60_000, 20, 160
BETA, GAMMA = (0.5, 0.1), (0.2, 0.1)
SCENARIO = sj.Scenario(sj.models.sir(), {"N": PEOPLE, "initial.I": 10}, days=DAYS)


def plan(seed: int, weeks: int, draws: int = 1000) -> np.ndarray:
    """The cut in each week from `BEGIN`, or with no weeks one cut for all time."""
    best = sj.optimize(
        SCENARIO,
        "cut=0:0.9",
        weekly=f"cut={weeks}" if weeks else None,
        minimize="sum(cut^2)" if weeks else "cut",
        subject_to=f"P(peak.I > {LIMIT}) <= 0.05",
        vary={"beta": f"lognormal{BETA}", "gamma": f"lognormal{GAMMA}"},
        since=BEGIN,
        draws=draws,
        seed=seed,
    )
    return np.array(list(best.levers.values()))


def true_chance(cuts: np.ndarray, count: int = 20_000) -> float:
    random = np.random.default_rng(2024)
    beta, gamma = (random.lognormal(np.log(median), sd, count) for median, sd in (BETA, GAMMA))
    days = [0, BEGIN, *(BEGIN + 7 * np.arange(1, len(cuts) + 1) if cuts[1:].size else [DAYS])]
    state, peaks = np.repeat([PEOPLE - 10, 10], count), np.zeros(count)
    for start, end, cut in zip(days, days[1:], [0, *cuts], strict=False):

        def change(_: float, y: np.ndarray, cut: float = cut) -> np.ndarray:
            new = beta * (1 - cut) * y[:count] * y[count:] / PEOPLE
            return np.concatenate([-new, new - gamma * y[count:]])

        solved = solve_ivp(change, (start, end), state, t_eval=range(start, end + 1), rtol=1e-7).y
        state, peaks = solved[:, -1], np.maximum(peaks, solved[count:].max(axis=1))
    return float(np.mean(peaks > LIMIT))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds, missed = range(0, 2 * parser.parse_args().seeds, 2), 0
    for label, weeks in (("one cut", 0), ("20 weekly cuts", 20)):
        chances = np.array([true_chance(plan(seed, weeks)) for seed in seeds])
        missed += ((chances < 0.03) | (chances > 0.06)).sum()
        print(f"{label}: {chances.mean():.1%}, from {chances.min():.1%} to {chances.max():.1%}")
    if missed:
        raise SystemExit(f"{missed} plans are outside 3 to 6%.")


if __name__ == "__main__":
    main()
