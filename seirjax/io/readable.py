"""Numbers and lists as people read them."""

import datetime
import math
from collections.abc import Sequence


def readable(value: object) -> str:
    """Write a value for people: four significant digits, or whole thousands with separators."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"


def rounded(value: float) -> str:
    """Write a number to three significant digits."""
    return readable(float(f"{value:.3g}"))


def some_of(names: Sequence[str], most: int = 4) -> str:
    """List the names in at most so many items, of which the last may count the rest."""
    return listed([*names[: most - 1], f"{len(names) - most + 1} more"] if names[most:] else names)


def listed(names: Sequence[str], word: str = "and") -> str:
    return f" {word} ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
