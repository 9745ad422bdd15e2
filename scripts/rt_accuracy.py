"""`seirjax rt` beside Cori's method, on simulated outbreaks and on real ones.

    python scripts/rt_accuracy.py simulated [--outbreaks 10] [--first-seed 0] [--unlike]
    python scripts/rt_accuracy.py outbreaks ../shared
    python scripts/rt_accuracy.py countries ../shared

The simulated outbreaks come from a stochastic renewal process in whole days, which is not the model
that is fitted. With --unlike they have other courses of R, other intervals and other noise.
`countries` checks the default fit, and not `rt`.
"""

import argparse
import time
from pathlib import Path

import best_fits
import numpy as np
import pandas as pd
from scipy import stats

import seirjax as sj

DAYS, WINDOW = 100, 7
GENERATIONS = [(2.6, 1.5), (4.7, 2.9), (8.4, 3.8), (12.0, 4.0)]
CHANGES = ("sudden", "gradual", "both")
UNLIKE_GENERATIONS = [(3.2, 2.1), (6.5, 3.0), (10.0, 5.5), (12.0, 2.8)]
UNLIKE_CHANGES = ("wandering", "ramp", "steps", "waves")
OUTBREAKS = {"sars2003": (8.4, 3.8), "flu1918": (2.6, 1.5), "measles1861": (14.9, 3.9)}


def weights_of(mean: float, sd: float) -> np.ndarray:
    """The chance of an interval of 1, 2, ... days, as in the appendix of Cori et al. (2013)."""
    shape, scale, k = ((mean - 1) / sd) ** 2, sd**2 / (mean - 1), np.arange(1, 80)

    def integral(x: np.ndarray) -> np.ndarray:
        below, weighed = (stats.gamma.cdf(x, a, scale=scale) for a in (shape, shape + 1))
        return x * below - shape * scale * weighed

    weights = np.maximum(integral(k) - 2 * integral(k - 1) + integral(k - 2), 0)
    return weights / weights.sum()


def cori(counts: np.ndarray, mean: float, sd: float) -> pd.Series:
    """The posterior mean over the week that ends on each day, under EpiEstim's prior."""
    counts = np.maximum(counts, 0)
    infectious = np.convolve(counts, np.append(0, weights_of(mean, sd)))[: len(counts)]
    new, old = (pd.Series(x).rolling(WINDOW).sum() for x in (counts, infectious))
    return (1 + new) / (0.2 + old)


def true_r(change: str, mean: float, random: np.random.Generator) -> np.ndarray:
    day = np.arange(DAYS)
    # No more than a hundredfold growth in 35 days.
    high = min(random.uniform(1.4, 2.5), np.exp(mean * np.log(100) / 35))
    low = high ** -random.uniform(0.3, 0.7)
    first, second = random.uniform(28, 42), random.uniform(62, 78)
    if change == "sudden":
        return np.select([day < first, day < second], [high, low], high**0.6)
    if change == "gradual":
        return high ** (0.1 + 0.8 * np.cos(2 * np.pi * day / random.uniform(70, 120)))
    if change == "wandering":
        walk = np.convolve(random.normal(size=DAYS + 24), np.hanning(25), "valid")
        return high ** (0.15 + 0.45 * (walk - walk.mean()) / walk.std())
    if change == "ramp":
        return np.interp(day, [first - 5, first + random.uniform(5, 25)], [high, low])
    if change == "steps":
        levels = high ** (np.array([0.8, 0.1, -0.6, 0.5]) + random.uniform(-0.2, 0.2, 4))
        return levels[np.searchsorted(np.array([28, 52, 76]) + random.uniform(-6, 6, 3), day)]
    if change == "waves":
        return high ** (0.1 + 0.6 * np.cos(2 * np.pi * day / random.uniform(35, 60)))
    return np.exp(np.interp(day, [first, first + 1, DAYS], np.log([high, low, high**0.7])))


def simulated(
    change: str, generation: tuple, random: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """Daily reports and the true R. The outbreak is already growing when reports begin."""
    weights, r, before = weights_of(*generation), true_r(change, generation[0], random), 80
    if change in UNLIKE_CHANGES:
        # A lognormal interval, so that neither method has its shape.
        spread = np.sqrt(np.log1p((generation[1] / generation[0]) ** 2))
        interval = stats.lognorm(spread, scale=generation[0] * np.exp(-(spread**2) / 2))
        weights = np.diff(interval.cdf(np.append(0, np.arange(1.5, before))))
    growth = np.log(r[0]) / generation[0]
    infections = list(
        random.poisson(random.uniform(5, 40) * np.exp(growth * np.arange(-before, 0)))
    )
    for today in r:
        infections.append(random.poisson(today * weights @ infections[::-1][: len(weights)]))
    size = 10 ** random.uniform(0.7, 2.3) if change in UNLIKE_CHANGES else random.uniform(5, 30)
    means = np.maximum(infections[before:], 1e-9)
    return random.negative_binomial(size, size / (size + means)), r


def one_outbreak(change: str, generation: tuple, seed: int) -> dict[str, float]:
    random = np.random.default_rng(
        [seed, (*CHANGES, *UNLIKE_CHANGES).index(change), round(generation[0])]
    )
    counts, truth = simulated(change, generation, random)
    cases = sj.read_cases(pd.DataFrame({"day": np.arange(DAYS), "new_cases": counts}))
    began = time.perf_counter()
    table = sj.rt(cases, generation=generation).rt.reindex(range(DAYS))
    seconds, theirs = time.perf_counter() - began, cori(counts, *generation)
    # Cori's method knows of no case before the first, so it is judged once those no longer count.
    judged = slice(int(WINDOW + generation[0] + 2 * generation[1]), DAYS - WINDOW // 2)

    def error(estimate: pd.Series) -> float:
        return float(np.abs(np.log(estimate / truth))[judged].mean())

    inside = (table["Rt_lower"] <= truth) & (truth <= table["Rt_upper"])
    return {
        "rt": error(table["Rt"]),
        "Cori": error(theirs),
        "Cori, centred": error(theirs.shift(-(WINDOW // 2))),
        "coverage": inside[judged].mean(),
        "seconds": seconds,
    }


def on_simulated(outbreaks: int, first_seed: int, unlike: bool) -> None:
    rows = {
        (generation[0], change, seed): one_outbreak(change, generation, seed)
        for generation in (UNLIKE_GENERATIONS if unlike else GENERATIONS)
        for change in (UNLIKE_CHANGES if unlike else CHANGES)
        for seed in range(first_seed, first_seed + outbreaks)
    }
    table = pd.DataFrame(rows).T.rename_axis(["generation", "change", "seed"])
    for by in ("generation", "change", lambda _: "all"):
        means = table.groupby(by).mean().assign(seconds=table["seconds"].groupby(by).median())
        ratios = {
            f"against {name}": means["rt"] / means[name] for name in ("Cori", "Cori, centred")
        }
        print(means.assign(**ratios).round(3).to_string(), end="\n\n")


def against_epiestim(shared: Path, name: str) -> dict[str, float]:
    """Ours is averaged over each of EpiEstim's weeks that has 12 cases or more."""
    folder = shared / "data" / "outbreaks"
    ours = sj.rt(folder / f"{name}.csv", generation=OUTBREAKS[name]).rt["Rt"]
    theirs = pd.read_csv(folder / f"{name}_epiestim.csv", index_col="t_end").dropna()
    theirs = theirs[theirs["window_cases"] >= 12]
    weekly = ours.rolling(WINDOW).mean().reindex(theirs.index)
    return {
        "median difference": float(np.expm1(np.abs(np.log(weekly / theirs["median"]))).median()),
        "inside its interval": weekly.between(theirs["q025"], theirs["q975"]).mean(),
        "first R": ours.iloc[0],
        "highest R": ours.max(),
        "its highest": theirs["median"].max(),
        "last R": ours.iloc[-1],
    }


def on_countries(shared: Path) -> None:
    rows = best_fits.reference(shared)
    whole = sj.read_regions(shared / "data" / "jhu", only=list(rows.index))
    found = {}
    for name, fit in sj.fit_regions("seiqrdp", best_fits.windows(shared, rows)).fits.items():
        new = whole[name].table["cases"].diff().fillna(0)
        theirs = cori(new.to_numpy(), 4.7, 2.9).set_axis(new.index).shift(-(WINDOW // 2))
        difference = np.abs(fit.fitted["Rt"] / theirs - 1).median()
        estimates = fit.derived["estimate"][["R0", "generation_mean"]].to_dict()
        found[name] = estimates | {"difference": difference, "describes": fit.describes_data}
    table = pd.DataFrame(found).T.astype(float)
    print(table.round(2).to_string(), table.describe().round(3).to_string(), sep="\n\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["simulated", "outbreaks", "countries"])
    parser.add_argument("shared", nargs="?", type=Path, default=best_fits.SHARED)
    parser.add_argument("--outbreaks", type=int, default=10, help="of each kind")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--unlike", action="store_true", help="outbreaks of other kinds")
    given = parser.parse_args()
    if given.study == "simulated":
        on_simulated(given.outbreaks, given.first_seed, given.unlike)
    elif given.study == "countries":
        on_countries(given.shared)
    else:
        print(pd.DataFrame({n: against_epiestim(given.shared, n) for n in OUTBREAKS}).round(2))
