"""Which series a fit compares with the model, and their reports laid out on a daily grid."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from seirjax.data.cases import Cases
from seirjax.data.roles import CUMULATIVE
from seirjax.errors import InputError
from seirjax.fitting.settings import Settings, check_choice
from seirjax.model.formula import Formula
from seirjax.model.model import Model, check_output
from seirjax.observation.noise import LIKELIHOODS
from seirjax.observation.observation import Channel, Reports

_COUNTS = ("new", "total", "level")
# Windows are padded to a multiple of this many days, so that they share a compiled program.
_PADDING = 64
_LONGEST_ILLNESS = 30


def choose_channels(model: Model, cases: Cases, settings: Settings) -> tuple[Channel, ...]:
    """Those that `settings` names, or else each series that the model has an output for."""
    table = cases.table
    if not np.nan_to_num(table.to_numpy(float)).any():
        raise InputError(
            f"Every count from {cases.span} is zero, so there is nothing to fit. Choose another "
            "window with --start and --end."
        )
    likelihood = "negbin" if settings.likelihood == "auto" else settings.likelihood
    chosen = settings.observe or {name: {} for name in _default_series(model, cases, likelihood)}
    if not chosen:
        raise InputError(
            f"The data hold {', '.join(table)}, and {model.name} has no output of such a name. "
            f"Say what a series observes, as in --observe {table.columns[0]}="
            f"{model.compartments[-1]}."
        )
    return tuple(_channel(model, cases, *pair, likelihood) for pair in chosen.items())


def _default_series(model: Model, cases: Cases, likelihood: str) -> list[str]:
    # Cases are active plus recovered plus deaths, so one of the four would count people twice.
    table = cases.with_active().table if likelihood == "sqrt" else cases.table
    blank = np.isnan(table.to_numpy(float)).all(axis=0)
    names = [
        name for name, no in zip(table, blank, strict=True) if name in model.outputs and not no
    ]
    if likelihood != "sqrt" and "recovered" in names and _recoveries_stand_still(cases):
        names.remove("recovered")
    if {"cases", "active", "recovered"} <= set(names):
        if likelihood != "sqrt":
            names.remove("active")
        elif not _unsplit(cases).any():
            names.remove("cases")
    return names


def _recoveries_stand_still(cases: Cases) -> bool:
    """No recovery in a month of many cases means that they were not counted."""
    table = cases.table
    if not {"cases", "recovered"} <= set(table) or cases.days[-1] < _LONGEST_ILLNESS:
        return False
    ill_long_enough = table["cases"][cases.days <= cases.days[-1] - _LONGEST_ILLNESS].max()
    return table["recovered"].nunique() == 1 and ill_long_enough - table["recovered"].max() >= 20


def _unsplit(cases: Cases) -> np.ndarray:
    """The rows that give cases, but not their split into active and recovered."""
    table = cases.with_active().table
    total, active, recovered = (table[n].to_numpy(float) for n in ("cases", "active", "recovered"))
    return ~np.isnan(total) & (~(active >= 0) | np.isnan(recovered))


def _channel(model: Model, cases: Cases, series: str, given: Any, likelihood: str) -> Channel:
    check_choice("series of these data", series, list(cases.with_active().table))
    choices = {"of": given} if isinstance(given, str) else given
    if not isinstance(choices, Mapping):
        raise InputError(f"What {series} observes is a formula or a table, not {given!r}.")
    for key in choices:
        check_choice(f"setting of the series {series}:", key, ("of", "counts", "likelihood"))
    text = str(choices.get("of", series))
    if "of" not in choices and series not in model.outputs:
        raise InputError(
            f"{model.name} has no output named {series}. Say what it observes, as in "
            f"--observe {series}={model.compartments[-1]}."
        )
    formula = model.outputs.get(text) or Formula(text)
    check_output(model, formula, f"what {series} observes")
    likelihood = choices.get("likelihood", likelihood)
    check_choice("likelihood", likelihood, list(LIKELIHOODS))
    usual = "level" if series not in CUMULATIVE else "total" if likelihood == "sqrt" else "new"
    counts = choices.get("counts", usual)
    check_choice(f"way to count {series}:", counts, _COUNTS if series in CUMULATIVE else ["level"])
    return Channel(series, formula, counts, likelihood)


def grid(cases: Cases, lead: int) -> np.ndarray:
    """Days since the first report, from `lead` days before it, padded with the last."""
    days = np.arange(-lead, cases.days[-1] + 1.0)
    return np.pad(days, (0, -len(days) % _PADDING), mode="edge")


def lay_out(
    channels: tuple[Channel, ...], cases: Cases, lead: int, settings: Settings
) -> tuple[Reports, list[str]]:
    """The reports, and notes on those left out."""
    shape = (len(channels), len(grid(cases, lead)))
    reports = Reports(np.zeros(shape), np.zeros(shape, bool), np.zeros(shape, int), np.zeros(shape))
    table, notes = cases.with_active().table, []
    names = {channel.series for channel in channels}
    if settings.complete_rows:
        table = table.where(table[list(names)].notna().all(axis=1), axis=0)
    if "recovered" not in names and _recoveries_stand_still(cases):
        notes.append("Recoveries never rise in this window, so they are taken as not reported.")
    for row, channel in enumerate(channels):
        column = table[channel.series].to_numpy(float)
        present = ~np.isnan(column)
        days, counts = cases.days[present] + lead, column[present]
        used = np.ones(len(days), bool)
        if not used.size:
            continue
        if channel.counts == "new":
            days, counts, since, used = _new_counts(channel.series, cases, days, counts, lead)
            reports.since[row] = np.maximum(np.arange(shape[1]) - 1, 0)
            reports.since[row, days] = since
        elif channel.counts == "total" and not lead:
            reports.since[row], reports.base[row] = days[0], counts[0]
        used &= counts >= 0
        if not used.all():
            notes.append(
                f"The fit leaves out {np.sum(~used)} of the reports of {channel.words} "
                "(revisions, backlogs or negative values)."
            )
        if channel.series == "cases" and {"active", "recovered"} <= names and not settings.observe:
            used &= _unsplit(cases)[present]
        reports.observed[row, days[used]] = counts[used]
        reports.used[row, days[used]] = True
    return reports, notes


def _new_counts(
    series: str, cases: Cases, days: np.ndarray, totals: np.ndarray, lead: int
) -> tuple[np.ndarray, ...]:
    """Each reporting interval's last day, count and previous day, and whether it is a fair one."""
    spoiled = [odd.when for odd in cases.oddities if odd.series == series and odd.spoils_increment]
    spoiled_days = cases.days[cases.table.index.isin(spoiled)] + lead
    # The first report counts too, if the model was already running when its interval began.
    if series not in cases.before:
        opening = (0, 0.0) if lead else None
    else:
        opening = (lead - cases.interval, cases.before[series]) if lead >= cases.interval else None
    if opening:
        days, totals = np.insert(days, 0, opening[0]), np.insert(totals, 0, opening[1])
    return days[1:], np.diff(totals), days[:-1], ~np.isin(days[1:], spoiled_days)
