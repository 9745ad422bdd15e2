"""What ordinary headers mean.

A header is known only if every word in it is. So `new_cases` is a count, and `new_cases_smoothed`
and `cases_per_million` are not.
"""

import re
from functools import cache, lru_cache
from typing import NamedTuple

from seirjax.data.roles import LEVELS, SERIES, Role, parse_role
from seirjax.data.words import fold, words
from seirjax.errors import InputError


def _vocabulary(**meanings: str) -> dict[str, str]:
    return {word: meaning for meaning, text in meanings.items() for word in text.split()}


_COUNT_WORDS = _vocabulary(
    cases="cases case confirmed confirm positive positives infections onsets onset incidence casos "
    "confirmados positivos contagios casi cas confirmes falle faelle fallzahl infektionen gevallen "
    "fall",
    infected="infected infectious infectados infizierte",
    deaths="deaths death dead died deceased fatalities muertes muertos fallecidos defunciones "
    "obitos mortes morts mort deces morti deceduti decessi todesfalle todesfaelle tote verstorbene "
    "todesfall",
    recovered="recovered recoveries recovery cured recuperados curados guariti gueris genesene "
    "genesen geheilt",
    active="active activos ativos attivi actifs aktive",
    hospitalized="hospitalized hospitalised hospital hosp hospitalises hospitalizados",
    icu="icu intensive uci reanimation",
    admissions="admissions admission admitted hospitalizations hospitalisations ingresos "
    "hospitalizaciones internacoes",
    imported="imported imports importados importes importati",
    local="local locally indigenous autochthonous domestic locales autoctonos autochtones",
    new="new newly daily weekly incident inc nuevos novos diarios nuovi nouveaux neue taglich "
    "taeglich nieuwe wk",
    cumulative="cumulative cumul cum accumulated acumulado acumulados acumuladas acum cumules "
    "kumuliert kumulativ cumulativi",
    total="total totals tot totales totale totali sum summe gesamt",
    filler="number num no n nb of count counts reported covid 19 covid19 people persons patients "
    "dengue cholera measles malaria influenza flu rsv ebola mpox pertussis ili acquired "
    "in care current currently due to de anzahl numero nombre",
)
_TIME_WORDS = _vocabulary(
    date="date dates period datum fecha data dt t time timestamp datetime meldedatum berichtsdatum "
    "日付 日期",
    hour="hour hours hr hrs",
    day="day days dia dias tag jour giorno dag",
    week="week weeks wk isoweek yearweek woche meldewoche kalenderwoche kw semana semaine "
    "settimana weekofyear weeknum epiweek epiwk mmwrweek se ew",
    fortnight="fortnight fortnights biweek biweeks",
    month="month months monat mes mois mese",
    quarter="quarter trimestre quartal",
    year="year years yr jahr jaar ano anio anho annee anno tahun meldejahr season",
    filler="of report reported reporting rep onset end ending number no num iso index since "
    "observation first case outbreak the in elapsed start starting beginning begin commencing "
    "epi mmwr cdc epidemiological epidemiologica calendar ini inise inicio decimal "
    "target reference",
)
_PLACE_WORDS = _vocabulary(
    country="country countries nation pais pays paese iso iso2 iso3",
    place="region regione location area place territory territories entity geography land geo "
    "jurisdiction",
    district="state province county district city canton prefecture municipality department "
    "bundesland landkreis kanton provincia estado departement departamento comuna ccaa "
    "states provinces counties districts admin1 admin2 adm1 adm2",
    code="code codigo id abbreviation",
    filler="name and or value",
)
_POPULATION_WORDS = _vocabulary(
    population="population pop inhabitants poblacion populacao popolazione einwohner bevolkerung",
    filler="total size anz anzahl",
)
_GROUP_WORDS = _vocabulary(
    group="age ages agegroup ageband agegrp altersgruppe edad etario etaria idade leeftijd group "
    "stratum strata strain variant serotype subtype lineage sex gender sexo geschlecht",
    filler="band class range category cat grp bracket years name grupo faixa classe de d",
)
_TEST_WORDS = _vocabulary(
    tested="tested tests samples sampled specimens examined sample denominator",
    positive="positive positives pos seropositive reactive",
    share="positivity prevalence seroprevalence",
    filler="number num no n of total people size",
)
# By a header's words run together: what says when a row became known.
_KNOWLEDGE = {
    "version": r"(data|date(of)?)?(asof|issued?|posted|version|vintage|snapshot|released?|"
    r"published|publication|extract(ed|ion)?|export(ed)?|download(ed)?|(last)?updated?)"
    r"(date|on|at|week)?|(daten)?stand|pubdate",
    "report": r"(date|day|week|dt)?(of)?(report(ed|ing)?|notif(ied|ication|ic))(date|day|week|on)?|"
    r"meldedatum|berichtsdatum",
    "delay": r"(report(ing)?)?(delay|lag)(in)?(days?|weeks?)?",
}
_UNITS = {
    "fortnight": r"bi ?week|fortnight|quincena",
    "week": r"week|wk|woche|semana|semaine|settimana|\b(se|sem|ew|kw)\b|[週周][別别次]?$",
    "month": r"month|monat|\b(mes|mois|mese)\b|(?<!年)月份?$",
    "quarter": r"quarter|trimestre",
    "year": r"year|jahr|\b(ano|anio|annee|anno)\b|年[份別度]?$",
}
_START = r"start|begin|commenc|first ?day|^w ?c$|\b(from|ini|inise|inicio|debut|sdate|week of)\b"
_END = r"\b(week)?end|last ?day|^w ?e$|\b(to|until|fin|fim|edate)\b"
_DERIVED_WORDS = {"per", "rate", "smoothed", "avg", "average", "mean", "pct", "percent", "ratio"}
_PART_WORDS = set(
    _vocabulary(
        part="facility hospital clinic site ward lab laboratory trust centre center school "
        "village town zone zip postcode fips plant sewershed age sex gender race ethnicity"
    )
)
_BOUND_WORDS = {"low", "lower", "high", "upper"}
# As in "cases by date of onset" and "newCasesBySpecimenDate".
_BY_DATE = re.compile(r"(?:[ _]by|By)(?:[ _]?[A-Za-z]+)?[ _]?[Dd]ate(?: of [a-z]+)?$")
_VALUE_HEADERS = {"value", "values", "count", "counts", "n", "number", "observation", "total"}
_VALUE_HEADERS |= {"countvalue"}


class Count(NamedTuple):
    """What a header says that its column counts."""

    series: str
    new: bool | None
    """Whether each row counts only its own interval, or None if the header does not say."""

    @property
    def may_be_level(self) -> bool:
        """Whether the header, as "infected" does, may mean either cases or the people ill now."""
        return self.series == "infected"


def _meanings(header: str, vocabulary: dict[str, str]) -> set[str]:
    """The meanings of a header's words, or nothing if any word is unknown."""
    for parts in (
        words(header[:100]),
        _spaced(header[:100]).split(),
        _run_together(fold(header), vocabulary),
    ):
        if parts and all(part in vocabulary for part in parts):
            return {vocabulary[part] for part in parts} - {"filler"}
    return set()


def _run_together(text: str, vocabulary: dict[str, str]) -> list[str]:
    """Split a header like NEWCASES into its two words."""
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
    if "admissions" in subjects or ("new" in meanings and subjects in ({"hospitalized"}, {"icu"})):
        # Admissions are not the number of people in hospital.
        if subjects - {"admissions", "hospitalized", "icu"} or "current" in fold(text):
            return None
        name = "icu_admissions" if "icu" in subjects else "admissions"
        said = "new" in meanings or any(word.startswith("admiss") for word in words(text))
        if "cumulative" in meanings or ("total" in meanings and not said):
            return Count(name, False)
        # "Hospitalizations" are often the people in hospital.
        return Count(name, None if "total" in meanings else True) if said else None
    if len(subjects) != 1:
        return None
    series = subjects.pop()
    if series in LEVELS:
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
    # A file of running totals is often called daily or weekly, after how often it is updated.
    known = [
        w for w in _spaced(title).split() if w in _COUNT_WORDS and w not in ("daily", "weekly")
    ]
    meanings = {_COUNT_WORDS[word] for word in known} - {"filler", "infected"}
    if {"cases", "case"}.intersection(known) and meanings & {"deaths", "recovered"}:
        return None
    return _count_of(meanings, title)


def series_named_in(header: str) -> set[str]:
    """The series that any word of a header names, unless it holds their rates or bounds."""
    parts = _spaced(header).split()
    named = {_COUNT_WORDS.get(word, "") for word in parts} & set(SERIES)
    return named if (_DERIVED_WORDS | _BOUND_WORDS).isdisjoint(parts) else set()


def role_in(header: str) -> Role | None:
    """Parse the role that a header spells out, as `new_vaccinations` does."""
    parts = words(header)
    if "%" in header or any(p in _DERIVED_WORDS or p[0].isdigit() for p in parts):
        return None
    # As in "current week".
    if unit_named_in(header):
        return None
    try:
        return parse_role("_".join(parts))
    except InputError:
        return None


def testing_meaning(header: str) -> str | None:
    """Classify a header of a survey as tested, positive or share."""
    meanings = _meanings(header, _TEST_WORDS)
    return next((each for each in ("share", "positive", "tested") if each in meanings), None)


def is_group_header(header: str) -> bool:
    return bool(_meanings(header, _GROUP_WORDS))


def is_part_header(header: str) -> bool:
    """Whether a column's labels divide the people, so that its rows are parts of one whole."""
    named = not _PART_WORDS.isdisjoint(_spaced(header).split())
    return named or is_group_header(header) or bool(place_meaning(header))


def is_replicate_header(header: str) -> bool:
    return bool(
        re.fullmatch(r"(rep|replicate|aliquot|well|run|sample)(id|no|num|number)?", fold(header))
    )


def knowledge_meaning(header: str) -> str | None:
    """Classify a header as a table's version, the date of a report, or a report's delay."""
    return next((k for k, form in _KNOWLEDGE.items() if re.fullmatch(form, fold(header))), None)


def is_known(header: str) -> bool:
    """Whether a column of numbers under this header may have a use."""
    tests = (count_meaning, time_meaning, testing_meaning, place_meaning, is_population_header)
    return any(test(header) for test in (*tests, is_value_header, is_group_header))


def is_value_header(header: str) -> bool:
    return fold(header) in _VALUE_HEADERS


@lru_cache(maxsize=4096)
def time_meaning(header: str) -> str | None:
    """Classify a header as date, hour, day, week, fortnight, month, quarter or year."""
    meanings = _meanings(header, _TIME_WORDS)
    if {"day", "week"} <= meanings and not period_edge(header):
        return None
    # In "time (years)", time says nothing more.
    if len(meanings) > 1 and {"t", "time", "period"} & set(words(header)):
        meanings -= {"date"}
    ranked = ("fortnight", "week", "day", "date", "month", "quarter", "year", "hour")
    return next((meaning for meaning in ranked if meaning in meanings), None)


def unit_named_in(header: str) -> str | None:
    """The period that any part of a header names, so that weeks are never taken for days."""
    return next((unit for unit, part in _UNITS.items() if re.search(part, _spaced(header))), None)


def week_system_in(header: str) -> str | None:
    text = _spaced(header)
    if re.search(r"\biso|\bkw\b|woche", text):
        return "iso"
    return "mmwr" if re.search(r"mmwr|\bepi|\bcdc|\b(se|ew)\b", text) else None


def period_edge(header: str) -> str | None:
    """Tell whether a header names the `start` or the `end` of each period."""
    text = _spaced(header)
    if re.search(_START, text):
        return "start"
    return "end" if re.search(_END, text) else None


def _spaced(header: str) -> str:
    return " ".join(words(re.sub(r"(?<=[a-z])(?=[A-Z0-9])", " ", header)))


def place_meaning(header: str) -> str | None:
    """Classify a header as country, district (a part of a country) or place (either)."""
    meanings = _meanings(re.sub(r"(?i)^(adm(?:in)?)_?([12])_?", r"\1\2 ", header), _PLACE_WORDS)
    return next((kind for kind in ("district", "country", "place") if kind in meanings), None)


def is_code_header(header: str) -> bool:
    return "code" in _meanings(header, _PLACE_WORDS) or fold(header).startswith("iso")


@cache
def is_population_header(header: str) -> bool:
    return bool(_meanings(re.sub(r"(19|20)\d\d", "", header), _POPULATION_WORDS))
