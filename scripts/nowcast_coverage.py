"""How often the last R and the nowcast are within their intervals, when reporting is troubled.

    python scripts/nowcast_coverage.py simulated [--outbreaks 30] [--first-seed 0]
    python scripts/nowcast_coverage.py versions ../shared

The outbreaks come from a stochastic renewal process in whole days, and their reports from lognormal
delays. Neither is the model that is fitted. `versions` replays the COVID-19 hub's admissions.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from rt_accuracy import weights_of

import seirjax as sj
from seirjax.forecasting.as_of import as_it_stood, version_dates

DAYS, GENERATION, WEEK = 70, (5.0, 2.0), 7
TROUBLES = ("weekly", "weekends", "mistyped", "slow region", "slow group", "blank", "slowing")
SEVERAL = ("weekends", "mistyped", "slow region", "slow group", "blank")
SETS = {"none": (), **{name: (name,) for name in TROUBLES}, "five": SEVERAL, "all": TROUBLES}


def outbreak(random: np.random.Generator) -> tuple[np.ndarray, float]:
    """Draw each day's onsets under an R that swings slowly, and give the last R."""
    phase, period = random.uniform(0, 2 * np.pi), random.uniform(70, 140)
    r = np.exp(0.05 + 0.2 * np.cos(phase + 2 * np.pi * np.arange(DAYS) / period))
    weights = weights_of(*GENERATION)[::-1]
    counts = list(random.poisson(np.exp(random.uniform(np.log(20), np.log(150))), len(weights)))
    for each in r:
        counts.append(random.poisson(each * weights @ counts[-len(weights) :]))
    return np.array(counts[-DAYS:]), r[-1]


def line_list(
    counts: np.ndarray, troubles: tuple[str, ...], random: np.random.Generator
) -> tuple[pd.DataFrame, pd.Series]:
    """List the cases reported by the last day, and give the true onsets of the region `here`."""
    first = pd.Timestamp("2024-01-01") + pd.Timedelta(days=int(random.integers(WEEK)))
    onset = np.arange(DAYS).repeat(counts)
    here = random.random(len(onset)) < (0.3 if "slow region" in troubles else 1)
    old = random.random(len(onset)) < 0.2 + 0.4 * onset / DAYS
    median = 3 * 2.0 ** (here & ("slow region" in troubles))
    median *= 2.0 ** (old & ("slow group" in troubles))
    median *= 1.6 ** (np.clip((onset - DAYS) / 28 + 1, 0, 1) * ("slowing" in troubles))
    report = onset + np.floor(median * random.lognormal(0, 0.6, len(onset))).astype(int)
    if "weekends" in troubles:
        weekday = (report + first.day_of_week) % WEEK
        report += np.where(weekday > 4, WEEK - weekday, 0)
    if "weekly" in troubles:
        report += (DAYS - 1 - report) % WEEK
    known = report < DAYS
    if "mistyped" in troubles:
        report[random.choice(np.flatnonzero(known), 2)] = DAYS + random.integers(2, 60, 2)
    chance = np.where(report >= DAYS - WEEK, 0.6, 0.15) * ("blank" in troubles)
    stated = np.where(random.random(len(onset)) < chance, np.nan, onset)
    table = {
        "onset_date": first + pd.to_timedelta(stated, "D"),
        "report_date": first + pd.to_timedelta(report, "D"),
        "region": np.where(here, "here", "elsewhere"),
        "age_group": np.where(old, "old", "young"),
    }
    dates = pd.date_range(first, periods=DAYS)
    return pd.DataFrame(table)[known], pd.Series(np.bincount(onset[here], minlength=DAYS), dates)


def scored(seed: int, troubles: tuple[str, ...]) -> dict[str, float]:
    random = np.random.default_rng(seed)
    counts, true_r = outbreak(random)
    listed, onsets = line_list(counts, troubles, random)
    columns = {"group": "age_group"} if "slow group" in troubles else None
    fit = sj.rt(listed, generation=GENERATION, region="here", columns=columns)
    last, week = fit.fitted.iloc[-1], fit.fitted[-WEEK:]
    ends = week["new_cases_nowcast_lower"], week["new_cases_nowcast_upper"]
    return {
        "R covered": last["Rt_lower"] <= true_r <= last["Rt_upper"],
        "bias": np.log(last["Rt"] / true_r),
        "error": abs(np.log(last["Rt"] / true_r)),
        "upper / lower": last["Rt_upper"] / last["Rt_lower"],
        "nowcast covered": onsets[week.index].between(*ends).mean(),
        "warned": "nowcast-unreliable" in [each.code for each in fit.warnings],
    }


def simulated(outbreaks: int, first_seed: int) -> None:
    for place, (name, troubles) in enumerate(SETS.items()):
        seeds = first_seed + place * outbreaks + np.arange(outbreaks)
        scores = pd.DataFrame([scored(seed, troubles) for seed in seeds]).astype(float)
        means = scores.mean().fillna(0)
        means["upper / lower"] = scores["upper / lower"].median()
        print(f"{name:12}", *(f"{n} {x:.2f} |" for n, x in means.items()), flush=True)


def versions(shared: Path) -> None:
    """Compare the last week of every second version with that week's count in the newest."""
    table, rows = pd.read_parquet(shared / "data/hubs/covid_time-series.parquet"), []
    for cases in sj.read_regions(table[table["target"] == "wk inc covid hosp"]).values():
        column = cases.table.columns[0]
        for date in list(version_dates(cases))[6:-6:2]:
            stood = as_it_stood(cases, date)
            final = cases.table[column].diff()[stood.table.index[-1]]
            share = stood.completeness.get(column, (1.0,))[0]
            rows.append((stood.table[column].diff().iloc[-1], share, final))
    reported, share, final = np.transpose([row for row in rows if row[0] >= 0 and row[2] >= 20])
    print(f"{len(final)} weeks of 20 admissions or more")
    for name, estimate in (("as reported", reported), ("corrected", reported / share)):
        errors = np.log((estimate + 0.5) / (final + 0.5))
        print(f"{name:12} bias {errors.mean():.3f}, error {np.abs(errors).mean():.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["simulated", "versions"])
    parser.add_argument("shared", nargs="?", type=Path, default=Path("../shared"))
    parser.add_argument("--outbreaks", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.study == "simulated":
        simulated(arguments.outbreaks, arguments.first_seed)
    else:
        versions(arguments.shared)
