"""Reading large files beside pandas: one laid out as Our World in Data's, and a line list."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.timing import Comparison, interleaved, require_agreement

from seirjax import read_cases

# These give the size and shape of the publisher's last file: 67 columns, about half of them blank.
REGIONS, DAYS, RATE_COLUMNS = 240, 1670, 56
COUNTRY = "Region 200"
CASES = 1_000_000


def write_table(path: Path) -> None:
    random = np.random.default_rng(0)
    cases, deaths = random.poisson(900, DAYS), random.poisson(9, DAYS)
    dates = pd.date_range("2020-01-05", periods=DAYS)
    rates = pd.DataFrame(random.gamma(2, 40, (DAYS, RATE_COLUMNS)).round(3)).add_prefix("rate_")
    rates = rates.mask(random.random(rates.shape) < 0.59)
    # Formatting floats is slow, so all regions share the columns that are not compared.
    header, *tails = rates.to_csv(index=False).splitlines()
    with path.open("w", encoding="utf-8") as file:
        names = "total_cases,new_cases,total_deaths,new_deaths,icu_patients,hosp_patients"
        file.write(f"iso_code,continent,location,date,{names},{header},population\n")
        days = dates.strftime("%Y-%m-%d")
        for n in range(REGIONS):
            c, d = cases + n, deaths + n
            rows = zip(days, c.cumsum(), c, d.cumsum(), d, tails, strict=True)
            file.writelines(
                f"R{n:03},Europe,Region {n},{day},{total}.0,{new}.0,{dead}.0,{died}.0,,,"
                f"{tail},{10**7 + n}.0\n"
                for day, total, new, dead, died, tail in rows
            )


def write_line_list(path: Path) -> None:
    random = np.random.default_rng(0)
    onset = np.datetime64("2021-01-01") + np.sort(random.integers(0, 365, CASES))
    died = random.random(CASES) < 0.02
    people = {
        "case_id": np.arange(CASES),
        "date_onset": onset,
        "date_report": onset + random.poisson(4, CASES),
        "date_death": np.where(died, onset + 14, np.datetime64("NaT")),
        "age": random.integers(0, 95, CASES),
        "sex": random.choice(["f", "m"], CASES),
        "district": random.choice([f"District {n}" for n in range(40)], CASES),
    }
    pd.DataFrame(people).to_csv(path, index=False)


def run(repeats: int) -> list[Comparison]:
    return [one_country(repeats), line_list(repeats)]


def line_list(repeats: int) -> Comparison:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "linelist.csv"
        write_line_list(path)
        contenders = {"ours": lambda: read_cases(path), "pandas": lambda: pd.read_csv(path)}
        ours, whole = (contender() for contender in contenders.values())
        theirs = whole["date_onset"].value_counts().sort_index().cumsum().to_numpy()
        difference = np.abs(ours.table["cases"].to_numpy()[: len(theirs)] - theirs).max()
        require_agreement("The counts", difference, 0)
        timings = interleaved(contenders, repeats)
    work = f"a line list of {CASES:,} rows, counted"
    return Comparison(work, "pandas.read_csv", *timings.values(), "equal counts")


def one_country(repeats: int) -> Comparison:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "owid-covid-data.csv"
        write_table(path)
        contenders = {
            "ours": lambda: read_cases(path, country=COUNTRY),
            "pandas": lambda: pd.read_csv(path),
        }
        ours, whole = (contender() for contender in contenders.values())
        theirs = whole.loc[whole["location"] == COUNTRY, ["total_cases", "total_deaths"]]
        difference = np.abs(ours.table[["cases", "deaths"]].to_numpy() - theirs.to_numpy()).max()
        require_agreement("The counts", difference, 0)
        timings = interleaved(contenders, repeats)
        work = f"one country from a {path.stat().st_size / 1e6:.0f} MB CSV file"
    return Comparison(work, "pandas.read_csv", *timings.values(), "equal counts")
