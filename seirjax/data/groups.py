"""Series split by group or by part of a region: which parts make the whole, and their sum."""

import math
import re
from collections.abc import Collection
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from seirjax.data.cases import Cases
from seirjax.data.completeness import with_nowcast
from seirjax.data.series import Series
from seirjax.data.words import fold, is_total, listing
from seirjax.errors import InputError

UNKNOWN_GROUP = "unknown"
_UNKNOWN = re.compile(
    r"unk|unknown|missing|not (stated|known)|unbekannt|inconnue?|desconocid[oa]|ignorad[oa]",
    re.IGNORECASE,
)
_AGES = re.compile(
    r"(?:ages?|aged|a|y)?[ _]?(?P<sign><=?|≤|under|>=?|≥|over)?[ _]?(?P<low>\d{1,3})"
    r"(?:[ _]?(?:-|–|to|_)[ _]?a?(?P<high>\d{1,3})|(?P<open>[ _]?(?:\+|plus)))?"
    r"[ _]?(?:y|yrs?|years?)?(?P<older> (?:and|or) (?:over|older))?",
    re.IGNORECASE,
)


def ages_of(label: str) -> tuple[float, float] | None:
    """Parse an age group, such as 0-17, <5 or 65+, into its first and last year."""
    match = _AGES.fullmatch(label)
    if match is None:
        return None
    low, sign = int(match["low"]), (match["sign"] or "").lower()
    if sign in ("<", "under", "<=", "≤"):
        return 0, low - (sign in ("<", "under"))
    if sign or match["open"] or match["older"]:
        return low, math.inf
    return (low, int(match["high"])) if match["high"] else None


def in_order(labels: list[str]) -> list[str]:
    """Sort age groups from the youngest, as a model's strata are. Other labels keep their order."""
    return sorted(labels, key=lambda label: ages_of(label) or (math.inf, 0))


def find_totals(labels: list[str], counts: np.ndarray | None) -> list[str]:
    """Find the groups that only add up others. `counts` has a row a group and a column a day."""
    totals = []
    ages = {label: span for label in labels if (span := ages_of(label))}
    for label, (low, high) in ages.items():
        inner = sorted(s for s in ages.values() if low <= s[0] <= s[1] <= high and s != (low, high))
        if not inner:
            continue
        reached = [max(end for _, end in inner[: at + 1]) for at in range(len(inner))]
        joined = all(b[0] <= end + 1 for end, (_, b) in zip(reached, pairwise(inner), strict=False))
        if not (joined and inner[0][0] == low and reached[-1] == high):
            raise InputError(
                f"The age groups {listing(ages)} overlap, so people would be counted twice. "
                "Keep those that do not, with --where HEADER=FIRST,SECOND."
            )
        totals.append(label)
    named = [at for at, label in enumerate(labels) if is_total(label) and label not in totals]
    rest = [at for at, label in enumerate(labels) if at not in named and label not in totals]
    for at in named:
        # All Saints is a hospital.
        own = None if counts is None else ~np.isnan(counts[at])
        if counts is None or np.nansum(counts[at]) >= 0.8 * np.nansum(counts[rest][:, own]):
            totals.append(labels[at])
    # Among age groups, one may well be as large as the rest together.
    suspects = "" in labels or len(ages) < len(labels) - 1
    if not totals and counts is not None and suspects and np.nansum(counts) >= 30:
        found = find_total("", labels, counts, by_publisher=False)
        totals = [] if found is None else [labels[found]]
    return totals


def without_unknown_groups(cases: Cases, strata: Collection[str]) -> Cases:
    """Drop the reports whose group was not recorded, unless a stratum has that name too."""
    for column, series in cases.series.items():
        if series.group not in strata and _UNKNOWN.fullmatch(series.group or ""):
            parts = [c for c, about in cases.series.items() if about.name == series.name]
            share = cases.table[column].max() / cases.table[parts].max().sum()
            note = (
                f"The group {series.group} of {series.name} ({share:.2%} of it) belongs to no "
                "stratum, and is left out."
            )
            cases = replace(
                cases, table=cases.table.drop(columns=column), notes=(*cases.notes, note)
            )
    return cases


def sum_groups(cases: Cases, name: str) -> Cases:
    """Replace the groups of the series `name` with one column of their sum.

    The sum is missing wherever a group is. Proportions are pooled by their denominators.
    """
    parts = [c for c, about in cases.series.items() if about.name == name and about.group]
    if not parts:
        return cases
    whole = Series(name, cases.series[parts[0]].kind)
    if whole.kind == "measurement" and len(parts) > 1:
        raise InputError(
            f"The measurements of {name} in {len(parts)} groups cannot be added. "
            "Keep one group with --where HEADER=VALUE, or give the model those strata."
        )

    def merged(frame: pd.DataFrame, values: pd.Series) -> pd.DataFrame:
        frame = frame.drop(columns=parts[1:]).rename(columns={parts[0]: name})
        return frame.assign(**{name: values})

    values, tested = cases.table[parts].sum(axis="columns", skipna=False), cases.denominators
    if tested is not None and whole.kind == "proportion":
        weights = tested[parts].reindex(cases.table.index)
        values = (cases.table[parts] * weights).sum(axis="columns") / weights.sum(axis="columns")
        tested = merged(tested, tested[parts].sum(axis="columns", min_count=1))
    before = {column: total for column, total in cases.before.items() if column not in parts}
    if set(parts) <= set(cases.before):
        before[name] = sum(cases.before[column] for column in parts)
    oddities = {
        (odd.series if odd.series not in parts else name, odd.kind, odd.when): odd
        for odd in cases.oddities
    }
    completeness = {name if c in parts else c: shares for c, shares in cases.completeness.items()}
    versions, margins = dict(cases.versions), cases.margins
    if margins is not None:
        margins = margins.assign(**{name: margins.reindex(columns=parts).sum(axis="columns")})
    if set(parts) <= set(versions):
        versions[name] = sum((versions[column] for column in parts[1:]), versions[parts[0]])
    summed = replace(
        cases,
        versions=versions,
        margins=margins,
        table=merged(cases.table, values),
        series=cases.series | {name: whole},
        denominators=tested,
        before=before,
        oddities=tuple(replace(odd, series=key[0]) for key, odd in oddities.items()),
        completeness=completeness,
        completeness_sd={c: sd for c, sd in cases.completeness_sd.items() if c not in parts},
    )
    # Each group has a delay of its own, so no one of them stands for the sum's.
    return with_nowcast(summed, [name]) if name in completeness else summed


def find_total(name: str, labels: list[str], counts: np.ndarray, by_publisher: bool) -> int | None:
    """Find the part that is really the whole. `counts` has a row a part and a column a day."""
    for position, label in enumerate(labels):
        # New York is a county of New York, so only its values can show a namesake to be a total.
        if is_total(label):
            return position
    if by_publisher:
        return None
    largest = int(np.argmax(np.nansum(counts, axis=1)))
    rest = np.nansum(np.delete(counts, largest, axis=0), axis=0)
    compared = (rest > 0) & ~np.isnan(counts[largest])
    ratios = counts[largest][compared] / rest[compared]
    suspect = fold(labels[largest]) in ("", fold(name))
    # A total may hold a few cases that no part does. Two parts may just be of one size.
    slack = 0.1 if suspect else 0.02 if len(labels) > 2 else -1
    if len(ratios) and np.mean(np.abs(ratios - 1) <= slack) >= 0.8:
        return largest
    if suspect and len(ratios) and np.median(ratios) >= 1:
        raise InputError(
            f"The rows of {name} with the part {labels[largest]!r} could be its total or one more "
            f"part. Choose one with --where HEADER=VALUE, from: {listing(map(repr, labels))}."
        )
    return None


def add_up(counts: np.ndarray, listed: np.ndarray, by_publisher: bool) -> np.ndarray:
    """Sum a region's parts by day, with NaN where a part that has begun to report is missing."""
    reported = ~np.isnan(counts)
    owed = np.logical_or.accumulate(reported, axis=1)
    if by_publisher:
        # These publishers leave out the row of a part that has nothing to count.
        owed &= listed
    complete = reported.any(axis=0) & ~(owed & ~reported).any(axis=0)
    return np.where(complete, np.nansum(counts, axis=0), np.nan)
