"""Time as numbers: whole days since 1970 for dates, or a file's own, which may have fractions."""

import datetime as dt
import re
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from seirjax.errors import InputError

Label: TypeAlias = pd.Timestamp | float
Moment = str | float | dt.date

EPOCH = dt.date(1970, 1, 1).toordinal()
DAYS_IN = {
    "hour": 1 / 24,
    "day": 1,
    "week": 7,
    "fortnight": 14,
    "month": 365.25 / 12,
    "quarter": 365.25 / 4,
    "year": 365.25,
}
# Times that differ only by rounding, as 0.1 + 0.2 and 0.3 do, are one time.
DECIMALS = 9


def to_index(days: ArrayLike, dated: bool) -> pd.Index:
    days = np.round(np.asarray(days, dtype=float), DECIMALS)
    whole = days.astype(np.int64)
    if dated:
        return pd.DatetimeIndex(whole.astype("M8[D]").astype("M8[us]"), name="date")
    return pd.Index(whole if (whole == days).all() else days, name="day")


def to_days(index: pd.Index) -> np.ndarray:
    values = index.to_numpy()
    return values.astype("M8[D]").astype(np.int64) if values.dtype.kind == "M" else values


def _number(days: float) -> float:
    """Round days, to an int if they are whole."""
    days = round(float(days), DECIMALS)
    return int(days) if days.is_integer() else days


def to_label(day: float, dated: bool) -> Label:
    return pd.Timestamp(dt.date.fromordinal(EPOCH + int(day))) if dated else _number(day)


def plain(label: Label) -> str | float:
    """Convert an index label to the value that JSON holds."""
    return label.date().isoformat() if isinstance(label, pd.Timestamp) else _number(label)


def spoken(label: Label) -> str:
    """Format an index label for a sentence."""
    return str(plain(label)) if isinstance(label, pd.Timestamp) else f"day {label:.8g}"


def spoken_day(day: float, dated: bool = True) -> str:
    """Format a number of days for a sentence, as a date if the data have dates."""
    return spoken(to_label(day, dated))


def usual_step(days: np.ndarray) -> float:
    """The typical number of days from one report to the next."""
    steps = np.sort(np.diff(days))
    return _number(steps[(len(steps) - 1) // 2]) if len(steps) else 1


def parse_moment(moment: Moment, dated: bool, flag: str) -> Label:
    """Parse one end of a window into a label of the index."""
    text = str(moment).strip()
    if not dated:
        if re.fullmatch(r"-?(\d{1,9}(\.\d*)?|\.\d+)", text):
            return _number(float(text))
        raise InputError(
            f"{flag} {text!r} is not a day number. These data have day numbers and no dates, "
            f"so write it like {flag} 10."
        )
    if match := re.fullmatch(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)([T ].*)?", text):
        try:
            return pd.Timestamp(dt.date(*map(int, match.groups()[:3])))
        except ValueError:
            pass
    raise InputError(f"{flag} {text!r} is not a date. Write it as YYYY-MM-DD, like 2020-03-15.")
