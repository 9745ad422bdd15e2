"""Publishers' formats, as data. To add one, add an entry to FORMATS.

Headers match whatever their case, spacing and punctuation. Where a tuple of headers is given, the
first that the file has is used.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from seirjax.data.tables.spellings import readings
from seirjax.data.words import fold, words


@dataclass(frozen=True)
class Format:
    """A publisher's table: the headers that identify it, and what its columns mean."""

    name: str
    signature: tuple[str, ...]
    """Headers that together identify the format."""
    columns: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The headers of each role. With no count among them, ordinary headers are looked for."""
    codes: tuple[str, ...] = ()
    """Headers of other names for the region."""
    part: str | None = None
    """The header of a region's parts, which add up to it."""
    whole: str | None = None
    """What all the regions add up to."""
    countries: bool = False
    """Whether the regions are countries."""
    date_order: str | None = None
    cumulative: bool = False
    """Whether counts are running totals where their header does not say."""
    verbatim: bool = False
    """Whether totals that stand still or dip to 0 are kept, as published fits to them do."""
    disease: str | None = None
    marks: str = ""
    """Where other diseases share the layout, a pattern of the headers or names that are its own."""
    counted: str | None = None
    """The role of the values, where nothing else gives one. All of its counts are then new."""
    weeks: str | None = None
    """The system of its numbered weeks."""
    sum_rows: bool = False
    """Whether a region's rows for one date add up to its count."""
    cells: Mapping[str, str] = field(default_factory=dict)
    """Patterns that some columns' cells match, where the headers are another format's too."""
    sums: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """For a count, the columns that add up to it where its own cell is empty."""
    out_of: Mapping[str, str] = field(default_factory=dict)
    """For a count, the column whose 0 shows that nobody reported."""
    lookup_table: bool = False
    """Whether JHU's table of populations may lie beside it."""

    @property
    def headers(self) -> list[str]:
        """Every header that has a use."""
        roles = [header for choices in self.columns.values() for header in choices]
        parts = [*self.out_of.values(), *(each for some in self.sums.values() for each in some)]
        return [*roles, *parts, *self.codes, *([self.part] if self.part else [])]


_ITALY = {
    "date": ("data",),
    "region": ("denominazione_regione", "stato"),
    "cases": ("totale_casi",),
    "deaths": ("deceduti",),
    "recovered": ("dimessi_guariti",),
    "active": ("totale_positivi", "totale_attualmente_positivi"),
    "hospitalized": ("totale_ospedalizzati",),
    "icu": ("terapia_intensiva",),
}
_OWID = {
    "date": ("date",),
    "region": ("location", "country"),
    "population": ("population",),
    "cases": ("total_cases",),
    "deaths": ("total_deaths",),
    "hospitalized": ("hosp_patients",),
    "icu": ("icu_patients",),
}

_COVID = (
    Format(
        "JHU's US series",
        ("Admin2", "Province_State", "Country_Region"),
        {"region": ("Province_State",), "population": ("Population",)},
        part="Admin2",
        whole="US",
        lookup_table=True,
        date_order="mdy",
        cumulative=True,
    ),
    Format(
        "JHU's global series",
        ("Province/State", "Country/Region"),
        {"region": ("Country/Region",)},
        part="Province/State",
        whole="World",
        countries=True,
        date_order="mdy",
        cumulative=True,
        verbatim=True,
        lookup_table=True,
    ),
    *(
        Format(
            "Our World in Data's table",
            (place, "date", "total_cases", "new_cases", "total_deaths", "new_deaths"),
            _OWID,
            codes=("iso_code", "code"),
            marks="continent|tests|stringency",
            countries=True,
        )
        for place in ("iso_code", "continent")
    ),
    Format(
        "WHO's table",
        ("Date_reported", "Country", "Cumulative_cases"),
        {
            "date": ("Date_reported",),
            "region": ("Country",),
            "cases": ("Cumulative_cases",),
            "deaths": ("Cumulative_deaths",),
        },
        codes=("Country_code",),
        countries=True,
    ),
    Format(
        "ECDC's table by country",
        ("dateRep", "countriesAndTerritories"),
        {
            "date": ("year_week", "dateRep"),
            "region": ("countriesAndTerritories",),
            "population": ("popData2020", "popData2019", "popData2018", "Pop_Data.2018"),
            "new_cases": ("cases", "cases_weekly"),
            "new_deaths": ("deaths", "deaths_weekly"),
        },
        codes=("geoId", "countryterritoryCode"),
        countries=True,
        date_order="dmy",
    ),
    Format(
        "ECDC's weekly table",
        ("country", "indicator", "weekly_count", "year_week", "cumulative_count"),
        {
            "date": ("year_week",),
            "region": ("country",),
            "population": ("population",),
            "value": ("cumulative_count",),
        },
        codes=("country_code",),
        countries=True,
        cumulative=True,
    ),
    Format(
        "The New York Times's table",
        ("date", "state", "fips", "cases", "deaths"),
        {"date": ("date",), "region": ("state",), "cases": ("cases",), "deaths": ("deaths",)},
        part="county",
        whole="US",
        cumulative=True,
    ),
    Format(
        "Protezione Civile's regional table",
        ("data", "denominazione_regione", "totale_casi"),
        _ITALY,
        part="denominazione_provincia",
        whole="Italy",
    ),
    Format(
        "Protezione Civile's national table",
        ("data", "stato", "totale_casi"),
        _ITALY,
        countries=True,
    ),
)
_HUB = {"region": ("location_name",), "value": ("value",), "date": ("date", "target_end_date")}
_FLUVIEW = {
    "date": ("WEEK",),
    "new_cases": ("ILITOTAL",),
    "share_positivity": ("PERCENT POSITIVE",),
}

FORMATS = (
    *(
        Format(
            "CDC's FluView",
            ("REGION TYPE", "REGION", "YEAR", "WEEK"),
            _FLUVIEW | {"region": (region,)},
            disease="influenza",
            weeks="mmwr",
            cells=cells,
            out_of={"ILITOTAL": "TOTAL PATIENTS"},
        )
        # The nation's rows have an X for their region.
        for region, cells in (("REGION TYPE", {"REGION": "X"}), ("REGION", {}))
    ),
    *(
        Format(
            "WHO's FluNet",
            (date, count),
            {
                "date": (date,),
                "region": (
                    "COUNTRY_AREA_TERRITORY",
                    "Country area or territory",
                    "Country",
                    "COUNTRY_CODE",
                ),
                "new_cases": (count,),
            },
            codes=("COUNTRY_CODE", "ISO2"),
            countries=True,
            disease="influenza",
            # Sentinel sites and others have a row each.
            sum_rows=True,
            sums={count: ("INF_A", "INF_B")},
        )
        for date, count in (
            ("ISO_WEEKSTARTDATE", "INF_ALL"),
            ("EDATE", "ALL_INF"),
            ("Week start date (ISO 8601 calendar)", "Influenza positive"),
        )
    ),
    Format(
        "OpenDengue's table",
        ("adm_0_name", "calendar_start_date", "calendar_end_date", "dengue_total"),
        {"date": ("calendar_end_date",), "region": ("adm_0_name",), "new_cases": ("dengue_total",)},
        codes=("ISO_A0",),
        countries=True,
        disease="dengue",
    ),
    Format(
        "InfoDengue's table",
        ("data_iniSE", "SE", "casos"),
        {"date": ("data_iniSE",), "population": ("pop",), "new_cases": ("casos",)},
    ),
    *(
        Format(
            "a DHIS2 export",
            signature,
            {
                "date": ("periodid", "period", "periodname"),
                "region": ("organisationunitname", "Organisation unit", "orgunit", "region"),
            },
            codes=("organisationunitid", "organisationunitcode"),
            counted="new_cases",
            weeks="iso",
        )
        for signature in (
            ("periodid", "periodname"),
            ("periodname", "organisationunitname"),
            ("organisationunitid", "organisationunitname"),
            ("dataelement", "period", "orgunit", "value"),
            ("Data", "Period", "Organisation unit", "Value"),
        )
    ),
    *(replace(known, disease="covid-19") for known in _COVID),
    *(
        known
        for date in _HUB["date"]
        for known in (
            Format(
                "FluSight's target data",
                ("location", "location_name", date, "value"),
                _HUB,
                codes=("location",),
                disease="influenza",
                marks="weekly rate",
                counted="new_admissions",
                # States by FIPS code, in weeks that end on Saturdays.
                cells={"location": r"\d\d?|US", date: "Saturday"},
            ),
            Format(
                "a forecast hub's truth file",
                ("location", "location_name", date, "value"),
                _HUB,
                codes=("location",),
                disease="covid-19",
                marks="truth|incident",
            ),
        )
    ),
)

PLAIN = Format("a plain table", ())


# The words by which a file's name or a hub's target names a disease.
_DISEASES = {
    "covid-19": r"covid(19)?|coronavirus|sars cov 2",
    "influenza": r"flu|influenza|flusight",
    "mpox": r"mpox|monkeypox",
    **{name: name for name in ("rsv", "measles", "ebola", "cholera", "dengue", "pertussis")},
}


def _named(text: str) -> str | None:
    spaced = " ".join(words(text))
    found = [name for name, form in _DISEASES.items() if re.search(rf"\b({form})\b", spaced)]
    return found[0] if len(found) == 1 else None


def disease_of(known: Format, path: Path, headers: Sequence[str], counts: list[str]) -> str | None:
    """Find a table's disease. A layout that several share says nothing of it."""
    targets = " ".join(header for header in counts if re.match(r"(wk|day) (inc|cum) ", header))
    if not known.disease:
        return _named(targets)
    if named := _named(path.name):
        return named
    if re.search(known.marks, " ".join(words(" ".join([path.name, *headers])))):
        return known.disease
    return next(filter(None, map(_named, path.absolute().parts[-2:-4:-1])), None)


def recognize(headers: Iterable[str], rows: Sequence[Sequence[str]] = ()) -> Format:
    """Find the format that has these headers, and these first rows if they are given."""
    positions = {fold(header): at for at, header in enumerate(headers)}

    def fits(known: Format) -> bool:
        return positions.keys() >= set(map(fold, known.signature)) and all(
            _matches(pattern, row[positions[fold(header)]].strip())
            for header, pattern in known.cells.items()
            for row in rows
            if any(row)
        )

    return next(filter(fits, FORMATS), PLAIN)


def _matches(pattern: str, cell: str) -> bool:
    """Whether a cell matches a pattern. A date matches by its weekday."""
    days = [pd.Timestamp(day, unit="D").day_name() for day in readings(cell).values()]
    return any(re.fullmatch(pattern, text) for text in days or [cell])


def present(wanted: Iterable[str], headers: Iterable[str]) -> list[str]:
    """List the `wanted` headers that a file has, as the file spells them."""
    spelled = {fold(header): header for header in reversed(list(headers))}
    return [spelled[fold(header)] for header in wanted if fold(header) in spelled]
