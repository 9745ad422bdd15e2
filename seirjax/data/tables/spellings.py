"""One cell's date, in any common spelling. What only the whole column can tell is in `dates`."""

import datetime as dt
import re
from functools import cache, lru_cache

from seirjax.data.timeline import EPOCH
from seirjax.data.words import LANGUAGES, fold, tidy, words

# A cell's readings: its day since 1970 under each order of day, month and year that fits it.
Readings = dict[str, int]
CERTAIN = "certain"

_ENGLISH = "january february march april may june july august september october november december"
_CLOCK = re.compile(
    r"(?:T|,? (?:at )?|(?<=\d{4}):)\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?)?"
    r" ?(?:Z|[A-Z]{3,4})? ?(?:[-+]\d\d:?\d{0,2})?",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b[.,]?", re.IGNORECASE)
_THREE = re.compile(r"x?(\d{1,4}) ?[-/.,_ 年년] ?(\d\d?) ?[-/.,_ 月월] ?(\d{1,4})[.日일]?", re.I)
_WEEK_WORD = r"(?:w|wk|week|kw|cw|s|se)"
_YEAR_WEEK = re.compile(rf"(\d{{4}})[-/_, ]*{_WEEK_WORD}[-. ]?(\d\d?)(?:-?([1-7]))?", re.I)
_WEEK_YEAR = re.compile(rf"{_WEEK_WORD}[-. ]?(\d\d?)[-/_, ]+(\d{{4}})", re.I)


def day_of(year: int, month: int, day: int) -> int | None:
    try:
        return dt.date(year, month, day).toordinal() - EPOCH if 1000 <= year < 2260 else None
    except (ValueError, OverflowError):
        return None


def month_end(year: int, month: int, /) -> int | None:
    following = day_of(year + month // 12, month % 12 + 1, 1) if 1 <= month <= 12 else None
    return None if following is None else following - 1


def iso_week_end(year: int, week: int, weekday: int = 7) -> int | None:
    try:
        return dt.date.fromisocalendar(year, week, weekday).toordinal() - EPOCH
    except (ValueError, OverflowError):
        return None


def epiweek_end(year: int, week: int, /) -> int | None:
    """The Saturday that ends an MMWR week. The first is the one with four days in the year."""
    fourth = day_of(year, 1, 4)
    if fourth is None or not 1 <= week <= 53:
        return None
    return fourth + (5 - dt.date(year, 1, 4).weekday()) % 7 + 7 * (week - 1)


@lru_cache(maxsize=2**13)
def bare(cell: str) -> str:
    """A date less its time of day, footnote mark and a spreadsheet's quoting."""
    text = tidy(cell).lstrip("'=").strip('"').rstrip("*†‡ ").replace("–", "-").replace("‑", "-")
    return _CLOCK.sub("", text).strip() if ":" in text else text


@lru_cache(maxsize=2**13)
def readings(cell: str) -> Readings:
    """Empty if the cell is no date."""
    text = bare(cell)
    if len(text) > 50 or not re.search(r"\d\D+\d|[^\W\d_]{3}\W*\d{4}", text):
        return {}
    if match := _THREE.fullmatch(text) or _THREE.fullmatch(_WEEKDAY.sub("", text).strip(" ()")):
        return _from_numbers(*match.groups())
    if match := _YEAR_WEEK.fullmatch(text):
        return _certain(iso_week_end(int(match[1]), int(match[2]), int(match[3] or 7)))
    if match := _WEEK_YEAR.fullmatch(text):
        return _certain(iso_week_end(int(match[2]), int(match[1])))
    return _from_month_name(_WEEKDAY.sub("", text))


def _certain(day: int | None) -> Readings:
    return {} if day is None else {CERTAIN: day}


def _year(text: str) -> int:
    if len(text) != 2:
        return int(text)
    return int(text) + (2000 if int(text) < 69 else 1900)


def _from_numbers(first: str, second: str, third: str) -> Readings:
    if len(first) == 4:
        return _certain(day_of(int(first), int(second), int(third)))
    days = {
        "dmy": day_of(_year(third), int(second), int(first)),
        "mdy": day_of(_year(third), int(first), int(second)),
        "ymd": day_of(_year(first), int(second), int(third)),
    }
    return {order: day for order, day in days.items() if day is not None}


def _from_month_name(text: str) -> Readings:
    numbers = re.findall(r"\d+", text)
    names = [word for word in words(re.sub(r"\d+(st|nd|rd|th|er)?", " ", text)) if len(word) > 2]
    if not 1 <= len(names) <= 2 or not 1 <= len(numbers) <= 2 or max(map(len, numbers)) > 4:
        return {}
    # Two names are a weekday and a month. More words make a sentence, such as a footnote.
    month = _month(names[-1])
    if month is None or (len(names) == 2 and names[0] not in _weekdays()):
        return {}
    if len(numbers) == 1:
        return _certain(month_end(int(numbers[0]), month))
    day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
    return _certain(day_of(_year(year), month, int(day)))


def _month(word: str) -> int | None:
    for number, name in enumerate(_ENGLISH.split(), 1):
        if name.startswith(word):
            return number
    return _foreign_months().get(word)


@cache
def _foreign_months() -> dict[str, int]:
    from babel.dates import get_month_names

    months = {"mrz": 3, "janner": 1}
    for language in LANGUAGES:
        for width in ("wide", "abbreviated"):
            for number, name in get_month_names(width, locale=language).items():
                months.setdefault(fold(name), number)
    return months


@cache
def _weekdays() -> set[str]:
    from babel.dates import get_day_names

    return {
        words(name)[0]
        for language in LANGUAGES
        for width in ("wide", "abbreviated")
        for name in get_day_names(width, locale=language).values()
    }
