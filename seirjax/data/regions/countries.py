"""Countries by any common name or ISO code, and their populations."""

import re
from functools import cache

from seirjax.data.words import LANGUAGES, fold, words

# Names that people and publishers use, and ISO 3166 does not.
_OTHER_NAMES = {
    "ARE": "UAE",
    "BHS": "Bahamas",
    "BRN": "Brunei",
    "CIV": "Ivory Coast",
    "COD": "Congo (Kinshasa); Democratic Republic of Congo; DR Congo; DRC",
    "COG": "Congo (Brazzaville)",
    "CPV": "Cape Verde",
    "CHN": "Mainland China",
    "FLK": "Falkland Islands",
    "FRO": "Faeroe Islands",
    "FSM": "Micronesia; Micronesia (country)",
    "GBR": "UK; Great Britain; Britain",
    "GRC": "EL",
    "KOR": "Korea; S. Korea",
    "MAC": "Macau",
    "MKD": "Macedonia",
    "MMR": "Burma",
    "NLD": "Holland",
    "PSE": "Palestine; West Bank and Gaza; occupied Palestinian territory; "
    "occupied Palestinian territory, including east Jerusalem",
    "RUS": "Russia",
    "SWZ": "Swaziland",
    "SXM": "Sint Maarten",
    "TLS": "East Timor; Timor",
    "TUR": "Turkey",
    "USA": "America",
    "VAT": "Holy See; Vatican; Vatican City",
    "VIR": "United States Virgin Islands",
    "XKX": "Kosovo; XK; XKS; XKX",
}
# Those that the World Bank's table lacks, for 2020, from JHU CSSE's lookup table.
_OTHER_POPULATIONS = {"ESH": 597_330, "TWN": 23_816_775, "VAT": 809, "XKX": 1_810_366}


def _keys(name: str) -> tuple[str, str]:
    """Key a name by its letters run together and by its sorted words, to match `Korea, South`."""
    name = re.sub(r"\[\w*\]", "", name)
    telling = {"saint" if word == "st" else word for word in words(name)} - {"the", "of", "and"}
    return fold(name), " ".join(sorted(telling))


@cache
def _codes() -> dict[str, str]:
    import pycountry

    names = {code: text.split("; ") for code, text in _OTHER_NAMES.items()}
    for country in pycountry.countries:
        names.setdefault(country.alpha_3, []).extend(
            value for field, value in country if field not in ("flag", "numeric")
        )
    return {key: code for code in names for name in names[code] for key in _keys(name) if key}


def country_code(name: str) -> str | None:
    """The three-letter ISO code of the country that `name` means."""
    return next(filter(None, map(_codes().get, _keys(name))), None)


def country_name(code: str) -> str | None:
    import pycountry

    country = pycountry.countries.get(alpha_3=code)
    return country.name if country else None


def foreign_code(name: str) -> str | None:
    """The ISO code of a country named in another language, such as Deutschland or Alemania."""
    from babel import Locale

    for language in LANGUAGES:
        for code, local in Locale(language).territories.items():
            if fold(local) == fold(name) and code.isalpha():
                return country_code(code)
    return None


def are_countries(names: list[str]) -> bool:
    """Whether these are countries, rather than states among which one is called Georgia."""
    # Half of the two-letter codes of provinces and states are some country's code too.
    share = 0.9 if all(len(name) <= 2 for name in names) else 0.6
    sample = names[:300]
    # Bo is a district of Sierra Leone, and BO is Bolivia.
    known = [
        name for name in sample if country_code(name) and not (len(name) < 4 and name.istitle())
    ]
    return bool(sample) and len(known) >= share * len(sample)


def country_population(name: str) -> float | None:
    from pypopulation import get_population_a3

    code = country_code(name) or ""
    people = _OTHER_POPULATIONS.get(code) or get_population_a3(code)
    return float(people) if people else None
