"""Compare the R(t) of `waves` for Germany with the Robert Koch Institute's own.

    python scripts/germany_rt.py ../shared/data [--figure germany.png]

The two are not defined alike. The institute divides a week's cases by those of the week that ended
four days earlier, by date of onset. `waves` gives R on each day of a model of reported cases.
So the institute's formula is also applied to the fitted cases, and both are moved back in time.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import seirjax as sj
from seirjax.plots.style import new_figure, styled, write_figure

GENERATION = 4
# The shift is estimated on the first year, and the agreement is measured on the rest.
FIRST_DAY, LAST_DAY_FOR_SHIFT = "2020-03-15", "2021-03-14"


def agreement(ours: pd.Series, theirs: pd.Series) -> tuple[pd.Series, dict[str, float]]:
    def early_error(days: int) -> float:
        return (ours.shift(-days) - theirs)[FIRST_DAY:LAST_DAY_FOR_SHIFT].abs().mean()

    days = min(range(-14, 15), key=early_error)
    both = pd.concat([ours.shift(-days), theirs], axis=1, sort=True)[LAST_DAY_FOR_SHIFT:].dropna()
    a, b = both.to_numpy()[1:].T
    return ours.shift(-days), {
        "days later": days,
        "correlation": np.corrcoef(a, b)[0, 1],
        "mean difference": np.mean(a - b),
        "mean absolute difference": np.mean(np.abs(a - b)),
        "same side of 1": np.mean((a > 1) == (b > 1)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--figure", type=Path)
    arguments = parser.parse_args()
    path = arguments.data / "formats" / "germany_rki_Nowcast_R_aktuell.csv"
    theirs = pd.read_csv(path, index_col="Datum", parse_dates=True)["PS_7_Tage_R_Wert"]
    fitted = sj.fit("waves", sj.read_cases(arguments.data / "jhu", country="Germany")).fitted
    weeks = fitted["new_cases_fitted"].rolling(7).sum()
    versions = {"Rt": fitted["Rt"], "the institute's formula": weeks / weeks.shift(GENERATION)}
    found = {name: agreement(ours, theirs) for name, ours in versions.items()}
    print(pd.DataFrame({name: figures for name, (_, figures) in found.items()}).round(3))
    if arguments.figure:
        with styled():
            axes = new_figure(9, 3.6).subplots()
            moved, figures = found["Rt"]
            band = fitted[["Rt_lower", "Rt_upper"]].shift(-int(figures["days later"]))[FIRST_DAY:]
            axes.fill_between(band.index, *band.to_numpy().T, alpha=0.25, linewidth=0)
            axes.plot(moved[FIRST_DAY:], label="waves, with its 95% band")
            institute = theirs[FIRST_DAY : fitted.index[-1]]
            axes.plot(institute, color="black", linewidth=0.8, label="Robert Koch Institute")
            axes.set(title="R in Germany", ylabel="R", ylim=(0.4, 2.0))
            axes.legend()
        write_figure(axes.figure, arguments.figure)


if __name__ == "__main__":
    main()
