"""What a column or a file can stand for, and the catalogue of series that have a fixed meaning.

A role is a series' name behind a prefix that gives its kind, as in `new_admissions`. The
catalogue's series need no prefix.
"""

import keyword
import unicodedata
from dataclasses import dataclass
from difflib import SequenceMatcher, get_close_matches

from seirjax.data.series import Series, SeriesKind
from seirjax.errors import InputError

CASES, DEATHS, IMPORTED = "cases", "deaths", "imported"
CUMULATIVE = (CASES, DEATHS, "recovered")
LEVELS = ("active", "hospitalized", "icu")
SERIES = (*CUMULATIVE, *LEVELS)
# Publishers count these in lumps of any size, write 0 when they stop, or never count them at all.
# Each is given with the series that it follows from.
ERRATIC = {"recovered": "cases"}
# Each of these counts some of another's people.
PARTS = {IMPORTED: CASES}
# With its part, each of these makes up the whole.
REST = {IMPORTED: "local"}
# A first wave is taken to start at this count, or at 10 of anything rarer.
WAVE_THRESHOLDS = {"cases": 100, "recovered": 100, "active": 100}
TITLES = {"icu": "ICU"}

LAYOUT_ROLES = ("date", "region", "population", "group", "report_date")
COUNT_ROLES = (*CUMULATIVE, *(f"new_{name}" for name in CUMULATIVE), *LEVELS)
PREFIXES: dict[str, SeriesKind] = {
    "new": "incidence",
    "total": "cumulative",
    "current": "prevalence",
    "positive": "proportion",
    "share": "proportion",
    "tested": "proportion",
    "measured": "measurement",
}
ROLE_HELP = (
    "new_X (incidence), total_X (cumulative), current_X (prevalence), positive_X or share_X with "
    "tested_X (a proportion), or measured_X"
)
# A series' name becomes part of headers, parameters' names and titles.
_LONGEST_NAME = 40


@dataclass(frozen=True)
class Role:
    """What a column holds: a series' `name`, and the `prefix` that says how it is counted."""

    prefix: str
    name: str

    @property
    def kind(self) -> SeriesKind:
        return PREFIXES[self.prefix]

    @property
    def accumulates(self) -> bool:
        return Series(self.name, self.kind).accumulates

    @property
    def is_denominator(self) -> bool:
        return self.prefix == "tested"

    @property
    def is_share(self) -> bool:
        """Whether a proportion is given as such, and not as the number positive."""
        return self.prefix == "share"

    def __str__(self) -> str:
        bare = self.name in SERIES and self.kind == default_kind(self.name)
        return self.name if bare else f"{self.prefix}_{self.name}"


def default_kind(name: str) -> SeriesKind:
    """The kind of a column of which nothing is known but its name."""
    return "cumulative" if name in CUMULATIVE else "prevalence"


def rank(name: str) -> int:
    """Order series by name, with the catalogue's first."""
    return SERIES.index(name) if name in SERIES else len(SERIES)


def parse_role(text: str, others: tuple[str, ...] = ()) -> Role:
    """Parse a series' role. `others` are the roles that the caller takes too, for the error."""
    if text in SERIES:
        return Role("total" if text in CUMULATIVE else "current", text)
    prefix, _, name = str(text).partition("_")
    if prefix not in PREFIXES or not name:
        raise _unknown_role(str(text), others)
    role = Role(prefix, name)
    _check_name(role, text)
    return role


def _check_name(role: Role, text: str) -> None:
    name = role.name
    usable = name.isidentifier() and name[0] != "_" and name == unicodedata.normalize("NFKC", name)
    if not usable or len(name) > _LONGEST_NAME:
        raise InputError(
            f"{name[:60]!r} cannot name a series. Use up to {_LONGEST_NAME} letters, digits and "
            f"underscores, starting with a letter, like {role.prefix}_admissions."
        )
    prefix, _, rest = name.partition("_")
    if keyword.iskeyword(name) or name in (*LAYOUT_ROLES, "day") or (rest and prefix in PREFIXES):
        raise InputError(f"{name!r} has another use, and cannot name a series. Choose another.")
    if name in (*CUMULATIVE, *PARTS) and not role.accumulates:
        raise InputError(
            f"{name} are counted as they happen: write new_{name} or total_{name}. "
            f"For anything else, give {text} a name of its own."
        )
    if name in LEVELS and role.kind != "prevalence":
        raise InputError(
            f"{name} is the number of people in that state at one time. "
            f"Give {text} a name of its own, like {role.prefix}_{name}_admissions."
        )
    for known in CUMULATIVE:
        if role.accumulates and name != known and _is_typo(name.lower(), known):
            raise InputError(f"Unknown role {text!r}. Did you mean '{role.prefix}_{known}'?")


def _is_typo(name: str, known: str) -> bool:
    """Whether one letter is wrong, missing, added or out of place."""
    shared = sum(block.size for block in SequenceMatcher(None, name, known).get_matching_blocks())
    return name.isalpha() and name[0] == known[0] and max(len(name), len(known)) - shared <= 1


def _unknown_role(text: str, others: tuple[str, ...]) -> InputError:
    prefix, _, name = text.lower().partition("_")
    near = get_close_matches(text.lower(), [*others, *COUNT_ROLES], n=2, cutoff=0.75)
    if not near and name:
        near = [f"{each}_{name}" for each in get_close_matches(prefix, list(PREFIXES), n=1)]
    guess = f" Did you mean {' or '.join(map(repr, near))}?" if near else ""
    return InputError(
        f"Unknown role {text!r}.{guess} The roles are {', '.join((*others, *SERIES))}, and for "
        f"a series of any name X, {ROLE_HELP}."
    )
