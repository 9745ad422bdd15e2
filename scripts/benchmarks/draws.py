"""Draws from a country's default fit, over the time of that fit. Both are compiled."""

from pathlib import Path

from benchmarks.timing import Measurement, interleaved

import seirjax as sj

_DRAWS = 1000


def run(repeats: int, device: str, shared: Path) -> list[Measurement]:
    cases = sj.read_cases(shared / "data" / "jhu", country="Italy")
    fit = sj.fit("seiqrdp", cases, device=device)
    fit.sample(_DRAWS // 10)
    times = interleaved(
        {
            "fit": lambda: sj.fit("seiqrdp", cases, device=device),
            "draws": lambda: fit.sample(_DRAWS),
        },
        repeats,
    )
    ratio = times["draws"].median / times["fit"].median
    return [
        Measurement(
            f"{_DRAWS:,} draws from the default fit of Italy, compiled",
            f"{times['draws']} s, {ratio:.1f} times the fit's {times['fit']} s",
        )
    ]
