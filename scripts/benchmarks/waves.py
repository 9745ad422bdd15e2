"""Fitting `waves` to three years of daily data, beside a tenth of that."""

from functools import partial

import numpy as np
import pandas as pd
from benchmarks.timing import Comparison, interleaved, require_agreement

import seirjax as sj

DAYS, POPULATION = 1096, 2e7


def many_waves(days: int) -> sj.Cases:
    """Noisy counts around waves of uneven size, whose deaths come two weeks later."""

    def expected(day: np.ndarray) -> np.ndarray:
        return 1500 * np.exp(1.3 * np.sin(day / 28) + 0.8 * np.sin(day / 67))

    day, random = np.arange(DAYS), np.random.default_rng(0)
    means = {"new_cases": expected(day), "new_deaths": 0.02 * expected(day - 14) * 0.998**day}
    counts = {name: random.poisson(random.gamma(50, mean / 50)) for name, mean in means.items()}
    table = pd.DataFrame({"date": pd.date_range("2020-03-01", periods=DAYS)} | counts)
    return sj.read_cases(table[:days], population=POPULATION)


def run(repeats: int, device: str = "cpu") -> list[Comparison]:
    lengths = {"ours": DAYS, "tenth": round(DAYS / 10)}
    fits = {n: partial(sj.fit, "waves", many_waves(d), device=device) for n, d in lengths.items()}
    for fit in fits.values():
        result = fit()
        weeks = result.fitted[["new_cases_fitted", "new_cases_observed"]].resample("7D").sum()
        error = np.abs(np.log(weeks.iloc[:, 0] / weeks.iloc[:, 1])).median()
        require_agreement("Fitted and reported weeks", error if result.converged else np.inf, 0.1)
    timings = interleaved(fits, repeats)
    times = timings["ours"].median / timings["tenth"].median
    note = f"ten times the data cost {times:.1f} times as much, and both fits converge"
    work, peer = "waves fitted to three years of daily data", "the same on a tenth of the days"
    return [Comparison(work, peer, *timings.values(), note)]
