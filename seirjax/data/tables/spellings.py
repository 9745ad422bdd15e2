"""One cell's date or period, in any common spelling. What takes a whole column is in `dates`."""

import re
from functools import cache, lru_cache

from seirjax.data.tables import periods
from seirjax.data.tables.periods import Period, day_of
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
_WEEK_WORD = r"(?:w|wk|week|kw|cw|s|se|ew|epi ?week|semana|semaine)"
_YEAR_WEEK = re.compile(rf"(\d{{4}})[-/_, ]*{_WEEK_WORD}[-. ]?(\d\d?)(?:-?([1-7]))?", re.I)
_WEEK_YEAR = re.compile(rf"{_WEEK_WORD}[-. ]?(\d\d?)[-/_, ]+(\d{{4}})", re.I)
# DHIS2 writes weeks that start on another day as 2023SunW5, and pairs of ISO weeks as 2023BiW3.
_OTHER_WEEK = re.compile(r"(\d{4})(Wed|Thu|Sat|Sun|Bi)W(\d\d?)")
_QUARTER = re.compile(r"(\d{4})[-/_ ]?Q([1-4])|Q([1-4])[-/_ ]+(\d{4})", re.I)
_RANGE_MARK = re.compile(r" (?:to|a|al|au|bis) | ?(?:--|\.\.|[-—/_~]) ?", re.I)


@lru_cache(maxsize=2**13)
def bare(cell: str) -> str:
    """Strip a date of its time of day, its footnote mark and a spreadsheet's quoting."""
    text = tidy(cell).lstrip("'=").strip('"').rstrip("*†‡ ").replace("–", "-").replace("‑", "-")
    return _CLOCK.sub("", text).strip() if ":" in text else text


@lru_cache(maxsize=2**13)
def readings(cell: str) -> Readings:
    """List a cell's possible days, which is none if it is no date.

    A period gives its last day, and a week that of ISO's.
    """
    text = bare(cell)
    if found := _date(text):
        return found
    if period := named_period(text):
        return {CERTAIN: period[1]}
    if week := year_and_week(text):
        ends = (periods.week(week[0], week[1], system) for system in periods.WEEK_SYSTEMS)
        return _certain(next((period[1] for period in ends if period), None))
    ends_of_range = date_range(text)
    return ends_of_range[1] if ends_of_range else {}


def year_and_week(text: str) -> tuple[int, int] | None:
    """Parse the likes of 2023-W05 and week 5, 2023. The column decides which days those are."""
    if (match := _YEAR_WEEK.fullmatch(text)) and not match[3]:
        return int(match[1]), int(match[2])
    match = _WEEK_YEAR.fullmatch(text)
    return (int(match[2]), int(match[1])) if match else None


def named_period(text: str) -> Period | None:
    """Parse a period whose days are certain, such as March 2023 or 2023Q1."""
    if match := _QUARTER.fullmatch(text):
        return periods.months(int(match[1] or match[4]), 3 * int(match[2] or match[3]) - 2, 3)
    if match := _OTHER_WEEK.fullmatch(text):
        year, number = int(match[1]), int(match[3])
        if match[2] == "Bi":
            first = periods.week(year, 2 * number - 1, "iso")
            return first and (first[0], (periods.week(year, 2 * number, "iso") or first)[1])
        return periods.week_from(
            year, number, [day[:3] for day in periods.WEEKDAYS].index(match[2])
        )
    match = re.fullmatch(r"([^\W\d_]{3,})(?: de)?\W*(\d{4})|(\d{4})\W*([^\W\d_]{3,})\.?", text)
    month = match and _month(fold(match[1] or match[4]))
    return periods.months(int(match[2] or match[3]), month) if match and month else None


@lru_cache(maxsize=2**13)
def date_range(text: str) -> tuple[Readings, Readings] | None:
    """Parse both ends of a range like 2023-03-06/2023-03-12, 6-12 March 2023 or Mar 6-12, 2023."""
    if len(text) > 70 or len(re.findall(r"\d+", text)) < 3:
        return None
    text = re.sub(rf"^{_WEEK_WORD} ?\d\d?[ :(]+|\)$", "", text, flags=re.I)
    for mark in _RANGE_MARK.finditer(text):
        left, right = text[: mark.start()], text[mark.end() :]
        # The month may be written once, on the left.
        last = _date(right) or _date(re.sub(r"\d.*", "", left) + right)
        if not last:
            continue
        if first := _date(left):
            return first, last
        if CERTAIN in last and re.search(r"[^\W\d_]{3}", text):
            year = re.findall(r"\d{4}", right)[:1]
            month = re.findall(r"[^\W\d_]{3,}", right)[-1:] if left.isdigit() else []
            for back in (0, 1) if year else ():
                first = _date(" ".join([left, *month, str(int(year[0]) - back)]))
                if first and first[CERTAIN] <= last[CERTAIN]:
                    return first, last
    return None


def _date(text: str) -> Readings:
    if len(text) > 50 or not re.search(r"\d\D+\d|[^\W\d_]{3}\W*\d{4}", text):
        return {}
    if match := _THREE.fullmatch(text) or _THREE.fullmatch(_WEEKDAY.sub("", text).strip(" ()")):
        return _from_numbers(*match.groups())
    if (match := _YEAR_WEEK.fullmatch(text)) and match[3]:
        week = periods.week(int(match[1]), int(match[2]), "iso")
        return _certain(week and week[0] + int(match[3]) - 1)
    return _from_month_name(_WEEKDAY.sub("", text))


def _certain(day: int | None) -> Readings:
    return {} if day is None else {CERTAIN: day}


def full_year(text: str) -> int:
    if len(text) != 2:
        return int(text)
    return int(text) + (2000 if int(text) < 69 else 1900)


def _from_numbers(first: str, second: str, third: str) -> Readings:
    if len(first) == 4:
        return _certain(day_of(int(first), int(second), int(third)))
    days = {
        "dmy": day_of(full_year(third), int(second), int(first)),
        "mdy": day_of(full_year(third), int(first), int(second)),
        "ymd": day_of(full_year(first), int(second), int(third)),
    }
    return {order: day for order, day in days.items() if day is not None}


def _from_month_name(text: str) -> Readings:
    numbers = re.findall(r"\d+", text)
    names = [word for word in words(re.sub(r"\d+(st|nd|rd|th|er)?", " ", text)) if len(word) > 2]
    if not 1 <= len(names) <= 2 or len(numbers) != 2 or max(map(len, numbers)) > 4:
        return {}
    # Two names are a weekday and a month. More words make a sentence, such as a footnote.
    month = _month(names[-1])
    # Mar 6-12 is a range with no year, and no day of 2012.
    if re.fullmatch(r"\D+ \d\d? ?- ?\d\d?|\d\d? ?- ?\d\d? \D+", text):
        return {}
    if month is None or (len(names) == 2 and names[0] not in _weekdays()):
        return {}
    day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
    return _certain(day_of(full_year(year), month, int(day)))


def month_number(text: str) -> int | None:
    """Parse a month's name alone, like Jan or février."""
    return _month(fold(text)) if re.fullmatch(r"[^\W\d_]{3,10}\.?", text) else None


def week_number(text: str) -> int | None:
    """Parse a week's number alone, like W05 or Week 5."""
    match = re.fullmatch(rf"{_WEEK_WORD}[-._ ]?(\d\d?)", text, re.IGNORECASE)
    return int(match[1]) if match else None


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
