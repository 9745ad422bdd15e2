"""A fit's time and peak memory at ten times the starts, days and strata, each in a process."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.batch import peak_memory
from benchmarks.strata import population
from benchmarks.timing import Measurement
from best_fits import BENCHMARK_FIT

import seirjax as sj


def run(repeats: int, device: str, shared: Path) -> list[Measurement]:
    jhu = (shared / "data" / "jhu").resolve()
    jobs: dict[str, tuple] = {
        f"a fit of {days} days of Italy from {starts} starts": (jhu, device, starts, days)
        for starts, days in ((64, 50), (640, 50), (64, 500))
    }
    for count in (5, 50):
        jobs[f"a fit of 5 parameters in {count} strata, from 8 starts"] = (device, count)
    found = []
    for what, words in jobs.items():
        command = [sys.executable, "-m", "benchmarks.fit_sizes", *map(str, words)]
        printed = subprocess.check_output(command, cwd=Path(__file__).parents[1])
        seconds, memory = json.loads(printed)
        found.append(Measurement(what, f"{seconds:.2f} s, peak memory {memory / 1e9:.2f} GB"))
    return found


def in_strata(device: str, count: int) -> None:
    sizes, contacts = population(count)
    model = sj.models.seird().stratify(
        {f"age{at}": n for at, n in enumerate(sizes)}, contacts=contacts
    )
    active = np.random.default_rng(0).poisson(2e4 / np.cosh((np.arange(80) - 45) / 12) ** 2)
    table = pd.DataFrame({"active": active, "deaths": np.cumsum(active // 400)})
    cases = sj.read_cases(
        table.assign(date=pd.date_range("2020-03-01", periods=80)), population=1e6
    )
    how = {"likelihood": "negbin", "fix": {"initial.E": 0, "initial.I": 30, "sigma": 0.3}}
    for _ in range(2):
        start = time.perf_counter()
        sj.fit(model, cases, starts=8, device=device, **how)
    print(json.dumps([time.perf_counter() - start, peak_memory()]))


def one_size(jhu: str, device: str, starts: int, days: int) -> None:
    end = pd.Timestamp("2020-02-23") + pd.Timedelta(days=days - 1)
    cases = sj.read_cases(jhu, country="Italy", start="2020-02-23", end=end)
    sj.fit("seiqrdp", cases, starts=2, device=device, **BENCHMARK_FIT)
    start = time.perf_counter()
    sj.fit("seiqrdp", cases, starts=starts, device=device, **BENCHMARK_FIT)
    print(json.dumps([time.perf_counter() - start, peak_memory()]))


if __name__ == "__main__":
    if len(sys.argv) == 3:
        in_strata(sys.argv[1], int(sys.argv[2]))
    else:
        one_size(sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4]))
