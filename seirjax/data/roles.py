"""What a column can stand for."""

CUMULATIVE = ("cases", "deaths", "recovered")
LEVELS = ("active", "hospitalized", "icu")
SERIES = (*CUMULATIVE, *LEVELS)
COUNT_ROLES = (*CUMULATIVE, *(f"new_{name}" for name in CUMULATIVE), *LEVELS)
ROLES = ("date", "region", "population", *COUNT_ROLES)


def series_of(role: str) -> str:
    return role.removeprefix("new_")
