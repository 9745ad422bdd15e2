"""Time as whole numbers: days since 1970 for dates, or a file's own day numbers."""

import datetime as dt
import re
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from seirjax.errors import InputError

Label: TypeAlias = pd.Timestamp | int
Moment = str | int | dt.date

EPOCH = dt.date(1970, 1, 1).toordinal()


def to_index(days: ArrayLike, dated: bool) -> pd.Index:
    whole = np.asarray(days, dtype=np.int64)
    if dated:
        return pd.DatetimeIndex(whole.astype("M8[D]").astype("M8[us]"), name="date")
    return pd.Index(whole, name="day")


def to_days(index: pd.Index) -> np.ndarray:
    values = index.to_numpy()
    return (values.astype("M8[D]") if values.dtype.kind == "M" else values).astype(np.int64)


def to_label(day: int, dated: bool) -> Label:
    return pd.Timestamp(dt.date.fromordinal(EPOCH + int(day))) if dated else int(day)


def plain(label: Label) -> str | int:
    """An index label as JSON holds it."""
    return label.date().isoformat() if isinstance(label, pd.Timestamp) else int(label)


def spoken(label: Label) -> str:
    """An index label as a sentence holds it."""
    return str(plain(label)) if isinstance(label, pd.Timestamp) else f"day {label}"


def usual_step(days: np.ndarray) -> int:
    """The typical number of days from one report to the next."""
    steps = np.sort(np.diff(days))
    return int(steps[(len(steps) - 1) // 2]) if len(steps) else 1


def parse_moment(moment: Moment, dated: bool, flag: str) -> Label:
    """One end of a window, as a label of the index."""
    text = str(moment).strip()
    if not dated:
        if re.fullmatch(r"-?\d{1,9}(\.0*)?", text):
            return int(float(text))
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
