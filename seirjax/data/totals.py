"""From published numbers to a series of running totals and levels."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from seirjax.data.cases import Cases, Oddity
from seirjax.data.oddities import Inspector
from seirjax.data.roles import CUMULATIVE, SERIES
from seirjax.data.timeline import spoken, to_index, to_label, usual_step
from seirjax.data.weekly import unchanged, weekly_days
from seirjax.errors import InputError

# A total of a few may be revised to nothing. A larger one that drops to 0 was not reported.
_LARGEST_REVISED_TO_ZERO = 9


@dataclass(frozen=True)
class Reported:
    """One series as its table gives it."""

    days: np.ndarray
    values: np.ndarray
    new: bool


def assemble(reported: Mapping[str, Reported], dated: bool, verbatim: bool) -> Cases:
    """The series side by side, with notes and oddities. Each must have at least one value.

    With `verbatim`, no total is blanked but for the zeros that end a series.
    """
    filled = np.concatenate([r.days[~np.isnan(r.values)] for r in reported.values()])
    days = np.unique(np.concatenate([r.days for r in reported.values()]))
    days = days[(days >= filled.min()) & (days <= filled.max())]
    columns: dict[str, np.ndarray] = {}
    oddities: list[Oddity] = []
    weekly = np.zeros(len(days), dtype=bool)
    for name in filter(reported.__contains__, SERIES):
        series, inspector = reported[name], Inspector(name, days, dated)
        values = np.full(len(days), np.nan)
        inside = (series.days >= days[0]) & (series.days <= days[-1])
        values[np.searchsorted(days, series.days[inside])] = series.values[inside]
        cumulative, zeros = name in CUMULATIVE, np.zeros(len(days), dtype=bool)
        if series.new:
            values = np.where(np.isnan(values), np.nan, np.nancumsum(values))
        elif cumulative:
            zeros = _false_zeros(values, name, verbatim)
            values = np.where(zeros, np.nan, values)
        oddities += inspector.gaps(values, series.new, zeros)
        oddities += inspector.stop(values, zeros, cumulative)
        columns[name] = values
        if name == "recovered":
            oddities += inspector.never_reported(values, columns.get("cases"))
        if cumulative:
            between = unchanged(values, weekly)
            # Recoveries come in lumps of every size, which says nothing of a rhythm.
            if name != "recovered" or len(columns) == 1:
                between |= weekly_days(days, values, 0.0 if series.new else np.nan)
            between &= ~np.isnan(values)
            weekly = weekly if weekly.any() else between
            values = np.where(between, np.nan, values)
            oddities += [*inspector.weeks(between), *inspector.jumps(values)]
            if not verbatim:
                columns[name] = values

    has_report = ~np.isnan(list(columns.values())).all(axis=0)
    step = usual_step(days[has_report])
    kept = has_report
    if step <= usual_step(days) and not weekly.any():
        kept = np.arange(len(days)) <= np.flatnonzero(has_report)[-1]
    columns = {name: values[kept] for name, values in columns.items()}
    table = pd.DataFrame(columns, index=to_index(days[kept], dated))
    notes = (_rhythm_note(days[has_report], step),) if step > 1 else ()
    before = {n: 0.0 for n in columns if reported[n].new and not np.isnan(columns[n][0])}
    last = table.index[-1]
    oddities = [odd for odd in oddities if odd.when <= last]
    return Cases(table, notes=notes, oddities=tuple(oddities), before=before)


def refuse_negative(name: str, series: Reported, dated: bool) -> None:
    for at in np.flatnonzero(series.values < 0)[:1]:
        raise InputError(
            f"The count of {name} on {spoken(to_label(series.days[at], dated))} is "
            f"{series.values[at]:.12g}, and only a new count can be negative. "
            "Correct it, or leave the cell empty if nothing was reported."
        )


def _false_zeros(totals: np.ndarray, name: str, only_final: bool) -> np.ndarray:
    """Where a total of 0 stands for no report."""
    highest = np.fmax.accumulate(totals)
    final = (np.fmax.accumulate(totals[::-1])[::-1] == 0) & (highest > 0)
    large = highest > _LARGEST_REVISED_TO_ZERO
    false = final & (large | (name == "recovered"))
    return (totals == 0) & (false if only_final else false | large)


def _rhythm_note(days: np.ndarray, step: int) -> str:
    if np.mean(np.diff(days) == step) < 0.7:
        return f"The reports come at uneven intervals, typically of {step} days."
    return "The reports are weekly." if step == 7 else f"The reports come every {step} days."
