"""`R_now` against Cori's R over the fortnight around a fit's last day, which the fit has not seen.

python scripts/present_r.py [--others N] [--seed N] [--shared FOLDER] [--out FILE.csv]

It fits the default model to each reference country's first 60 days. With --others, it fits N
windows of 60 days from other countries, on random dates up to the end of 2021.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from best_fits import SHARED, reference
from scipy import stats

import seirjax as sj

WEEK, DAYS = pd.Timedelta(days=7), pd.Timedelta(days=59)
# With fewer cases in the fortnight, Cori's R is too rough to judge another by.
FEWEST = 50


def cori(totals: pd.Series, day: pd.Timestamp, mean: float, sd: float) -> float:
    """Give the posterior mean of R over the 14 days around `day` (Cori et al. 2013)."""
    new = totals.diff().fillna(0).clip(lower=0)
    edges = np.append(0, np.arange(1, 61) + 0.5)
    weights = np.diff(stats.gamma((mean / sd) ** 2, scale=sd**2 / mean).cdf(edges))
    infectious = np.convolve(new, np.append(0, weights / weights.sum()))[: len(new)]
    inside = (new.index > day - WEEK) & (new.index <= day + WEEK)
    return (1 + new[inside].sum()) / (1 / 5 + infectious[inside].sum())


def other_windows(regions: dict, left_out: pd.Index, count: int, seed: int) -> list[tuple]:
    random, found = np.random.default_rng(seed), []
    names = [n for n, x in regions.items() if isinstance(x, sj.Cases) and n not in left_out]
    while len(found) < count:
        name = str(random.choice(names))
        end = pd.Timestamp("2020-05-15") + pd.Timedelta(days=int(random.integers(590)))
        totals = regions[name].table["cases"]
        if regions[name].population and totals[end + WEEK] - totals[end - WEEK] >= FEWEST:
            found.append((name, end - DAYS, end))
    return found


def row_of(fit: sj.Fit, totals: pd.Series) -> dict:
    derived, day = fit.derived, fit.cases.table.index[-1]
    truth = cori(totals, day, *derived["estimate"][["generation_mean", "generation_sd"]])
    now, final = derived.loc["R_now"], derived.loc["final.Rt"]
    return {
        "region": fit.cases.region,
        "day": day,
        "cori": truth,
        "R_now": now["estimate"],
        "factor": now["upper"] / now["lower"],
        "held": now["lower"] <= truth <= now["upper"],
        "final": final["estimate"],
        "final_held": final["lower"] <= truth <= final["upper"],
        "final_off": not final["lower"] / 1.1 <= truth <= final["upper"] * 1.1,
        "final_determined": final["status"] == "determined",
        "warned": any(each.code == "end-is-off" for each in fit.warnings),
    }


def summary(table: pd.DataFrame) -> str:
    off = table[table["final_off"]]
    return (
        f"Of {len(table)} fits, R_now holds Cori's R in {table['held'].sum()}, and spans a median "
        f"factor of {table['factor'].median():.2f}. final.Rt holds it in "
        f"{table['final_held'].sum()}. It is off by over a tenth beyond its interval in "
        f"{len(off)}, of which {off['final_determined'].sum()} are determined. "
        f"{table['warned'].sum()} fits warn of their end, and in "
        f"{(table['warned'] & table['final_held']).sum()} of those final.Rt holds Cori's R."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shared", type=Path, default=SHARED)
    parser.add_argument("--others", type=int, default=0)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path)
    arguments = parser.parse_args()
    rows, regions = reference(arguments.shared), sj.read_regions(arguments.shared / "data" / "jhu")
    windows = other_windows(regions, rows.index, arguments.others, arguments.seed)
    windows = windows or list(rows[["start", "end"]].itertuples())
    table = pd.DataFrame(
        row_of(sj.fit(cases=regions[name].window(start, end)), regions[name].table["cases"])
        for name, start, end in windows
    )
    print(table.to_string(float_format="{:.2f}".format), summary(table), sep="\n")
    if arguments.out:
        table.to_csv(arguments.out, index=False)


if __name__ == "__main__":
    main()
