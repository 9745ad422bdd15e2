"""A projection's answers as sentences."""

import datetime
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from seirjax.io.readable import rounded
from seirjax.projection.comparisons import BASELINE

_PHRASES = {
    "peak.reported.": "the peak of reported {}",
    "peak_day.reported.": "the peak of reported {}",
    "reported.": "reported {}",
    "peak.": "the peak of {}",
    "peak_day.": "the peak of {}",
    "final.": "{}",
    "total.": "the total of {}",
    "days_over.": "the number of days over the capacity of {}",
    "first_day_over.": "the first day over the capacity of {}",
    "final_size": "the number ever infected{}",
    "ever_infected": "the number ever infected{}",
    "attack_rate": "the attack rate{}",
}


def _phrase(output: str, kind: str) -> str:
    if kind == "chance":
        return f"the chance that {output[2:-1] if output.startswith('P(') else output}"
    start = next((start for start in _PHRASES if output.startswith(start)), None)
    return (
        _PHRASES[start].format(output.removeprefix(start))
        if start and " " not in output and not output.endswith("..")
        else output
    )


def answers(
    outcomes: pd.DataFrame,
    kinds: Mapping[str, str],
    changes: Mapping[str, Sequence[str]],
    last: str,
    start: datetime.date | None,
) -> Iterator[str]:
    """For the first output: a sentence for each scenario, or for the baseline if it is alone."""
    output, kind = next(iter(kinds.items()))
    rows = outcomes[outcomes["output"] == output].set_index("scenario")

    def number(value: float) -> str:
        if math.isnan(value):
            return f"not by {last}" if kind == "day" else "unbounded"
        if kind == "day":
            return f"{start + datetime.timedelta(round(value))}" if start else f"day {value:.0f}"
        return f"{value:.0%}" if kind == "chance" else rounded(value)

    def estimate(row: Any, words: str = "") -> str:
        alone = kind == "chance" or (math.isnan(row["lower"]) and math.isnan(row["upper"]))
        ends = f" ({words}{number(row['lower'])} to {number(row['upper'])})"
        return number(row["estimate"]) + ("" if alone else ends)

    subject = (
        f"{_phrase(output, kind)} by {last}"
        if kind != "day" and "@" not in output
        else _phrase(output, kind)
    )
    base = rows.loc[BASELINE]
    if len(rows) == 1:
        yield f"In the baseline, {subject} would be {estimate(base, '95% interval ')}."
    for name, row in rows.drop(BASELINE).iterrows():
        own = ", ".join(changes[name])
        yield (
            f"In the scenario {name}{'' if own == name else f' ({own})'}, {subject} would be "
            f"{estimate(row, '95% interval ')}, against {number(base['estimate'])} in the baseline"
            f"{_difference(row, kind)}."
        )


def _difference(row: Any, kind: str) -> str:
    middle, *ends = (row[f"difference{end}"] for end in ("", "_lower", "_upper"))
    if kind == "chance" or math.isnan(middle):
        return ""
    if not (middle or any(end and not math.isnan(end) for end in ends)):
        return ": no difference"
    less, more = (
        ("days earlier", "days later")
        if kind == "day"
        else ("fewer", "more")
        if kind == "amount"
        else ("lower", "higher")
    )
    said = f": {rounded(abs(middle))} {less if middle < 0 else more}"
    if any(map(math.isnan, ends)):
        return said
    if ends[0] < 0 < ends[1]:
        return f"{said} ({rounded(-ends[0])} {less} to {rounded(ends[1])} {more})"
    return f"{said} ({' to '.join(map(rounded, sorted(map(abs, ends))))})"
