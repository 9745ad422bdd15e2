"""What ordinary headers mean.

A header is known only if every word in it is. So `new_cases` is a count, and `new_cases_smoothed`
and `cases_per_million` are not.
"""

import re
from functools import cache, lru_cache
from typing import NamedTuple

from seirjax.data.roles import LEVELS, SERIES
from seirjax.data.words import fold, words


def _vocabulary(**meanings: str) -> dict[str, str]:
    return {word: meaning for meaning, text in meanings.items() for word in text.split()}


_COUNT_WORDS = _vocabulary(
    cases="cases case confirmed confirm positive positives infections onsets onset incidence casos "
    "confirmados positivos contagios casi cas confirmes falle faelle fallzahl infektionen gevallen",
    infected="infected infectious infectados infizierte",
    deaths="deaths death dead died deceased fatalities muertes muertos fallecidos defunciones "
    "obitos mortes morts mort deces morti deceduti decessi todesfalle todesfaelle tote verstorbene",
    recovered="recovered recoveries recovery cured recuperados curados guariti gueris genesene "
    "genesen geheilt",
    active="active activos ativos attivi actifs aktive",
    hospitalized="hospitalized hospitalised hospital hosp hospitalises hospitalizados",
    icu="icu intensive uci reanimation",
    new="new newly daily weekly incident inc nuevos novos diarios nuovi nouveaux neue taglich "
    "taeglich nieuwe wk admissions admitted",
    cumulative="cumulative cumul cum accumulated acumulado acumulados acumuladas acum cumules "
    "kumuliert kumulativ cumulativi",
    total="total totals tot totales totale totali sum summe gesamt",
    filler="number num no n nb of count counts reported covid 19 covid19 people persons patients "
    "in care current currently due to de anzahl numero nombre",
)
_TIME_WORDS = _vocabulary(
    date="date dates datum fecha data dt time timestamp datetime meldedatum berichtsdatum "
    "日付 日期",
    day="day days t dia dias tag jour giorno dag",
    week="week weeks wk isoweek yearweek woche meldewoche kalenderwoche kw semana semaine "
    "settimana",
    epiweek="epiweek mmwr epi",
    month="month monat mes mois mese",
    year="year jahr ano annee anno meldejahr",
    start="start starting beginning begin commencing",
    filler="of report reported reporting rep onset end ending number no num iso index since "
    "observation first case outbreak the",
)
_PLACE_WORDS = _vocabulary(
    country="country countries nation pais pays paese iso iso2 iso3",
    place="region regione location area place territory territories entity geography land",
    district="state province county district city canton prefecture municipality department "
    "bundesland landkreis kanton provincia estado departement departamento comuna ccaa",
    code="code codigo id abbreviation",
    filler="name and or",
)
_POPULATION_WORDS = _vocabulary(
    population="population pop inhabitants poblacion populacao popolazione einwohner bevolkerung",
    filler="total size anz anzahl",
)
# As in "cases by date of onset" and "newCasesBySpecimenDate".
_BY_DATE = re.compile(r"(?:[ _]by|By)(?:[ _]?[A-Za-z]+)?[ _]?[Dd]ate(?: of [a-z]+)?$")
_VALUE_HEADERS = {"value", "values", "count", "counts", "n", "number", "observation", "total"}


class Count(NamedTuple):
    series: str
    new: bool | None
    """Whether each row counts only its own interval, or None if the header does not say."""


def _meanings(header: str, vocabulary: dict[str, str]) -> set[str]:
    """The meanings of a header's words, or nothing if any word is unknown."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z0-9])", " ", header[:100])
    for parts in (words(header[:100]), words(spaced), _run_together(fold(header), vocabulary)):
        if parts and all(part in vocabulary for part in parts):
            return {vocabulary[part] for part in parts} - {"filler"}
    return set()


def _run_together(text: str, vocabulary: dict[str, str]) -> list[str]:
    """The two words in the likes of NEWCASES."""
    cuts = ([text[:at], text[at:]] for at in range(3, min(len(text) - 2, 15)))
    return next((cut for cut in cuts if cut[0] in vocabulary and cut[1] in vocabulary), [])


@lru_cache(maxsize=4096)
def count_meaning(header: str) -> Count | None:
    if "%" in header:
        return None
    return _count_of(_meanings(_BY_DATE.sub("", header), _COUNT_WORDS), header)


def _count_of(meanings: set[str], text: str) -> Count | None:
    subjects = meanings - {"new", "cumulative", "total"}
    # "Confirmed deaths" and "active cases" are not counts of cases.
    subjects = subjects - {"cases", "infected"} or subjects - {"infected"} or subjects
    if len(subjects) != 1:
        return None
    series = subjects.pop()
    if series in LEVELS:
        # New admissions and their running total are not the number of people in hospital.
        return None if meanings & {"new", "cumulative"} else Count(series, False)
    new: bool | None
    if "cumulative" in meanings:
        new = False
    elif "new" in meanings or "incidence" in words(text):
        new = True
    else:
        new = False if "total" in meanings else None
    if series == "infected" and (new is not None or "current" not in fold(text)):
        return Count("infected" if new is None else "cases", new)
    return Count("active", False) if series == "infected" else Count(series, new)


def count_in_title(title: str) -> Count | None:
    """What a file's or a sheet's name says that it counts. Other words in it do not matter."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z0-9])", " ", title)
    # A file of running totals is often called daily or weekly, after how often it is updated.
    known = [w for w in words(spaced) if w in _COUNT_WORDS and w not in ("daily", "weekly")]
    meanings = {_COUNT_WORDS[word] for word in known} - {"filler", "infected"}
    if {"cases", "case"}.intersection(known) and meanings & {"deaths", "recovered"}:
        return None
    return _count_of(meanings, title)


def series_named_in(header: str) -> set[str]:
    """The series that any word of a header names, whatever else it says."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z0-9])", " ", header)
    return {_COUNT_WORDS.get(word, "") for word in words(spaced)} & set(SERIES)


def is_value_header(header: str) -> bool:
    return fold(header) in _VALUE_HEADERS


@lru_cache(maxsize=4096)
def time_meaning(header: str) -> str | None:
    """One of date, day, week, week start, epiweek, month and year."""
    meanings = _meanings(header, _TIME_WORDS)
    if {"week", "start"} <= meanings:
        return "week start"
    ranked = ("epiweek", "week", "day", "date", "month", "year")
    return next((meaning for meaning in ranked if meaning in meanings), None)


def place_meaning(header: str) -> str | None:
    """One of country, district (a part of a country) and place (either)."""
    meanings = _meanings(header, _PLACE_WORDS)
    return next((kind for kind in ("district", "country", "place") if kind in meanings), None)


def is_code_header(header: str) -> bool:
    return "code" in _meanings(header, _PLACE_WORDS) or fold(header).startswith("iso")


@cache
def is_population_header(header: str) -> bool:
    return bool(_meanings(re.sub(r"(19|20)\d\d", "", header), _POPULATION_WORDS))
