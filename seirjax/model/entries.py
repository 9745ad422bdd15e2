"""Checking the nested tables that TOML and JSON files hold."""

from collections.abc import Mapping
from typing import Any

from seirjax.errors import InputError, unknown
from seirjax.model.formulas.formula import constant

_SPOKEN = {
    str: "text in quotes",
    list: "a list in square brackets",
    dict: "a table",
    bool: "true or false",
}


def expect(value: Any, kind: type, where: str) -> Any:
    """Return a value if it is of this kind, and refuse it otherwise. Any is an `object`."""
    if not isinstance(value, {dict: Mapping, list: list | tuple}.get(kind, kind)):  # type: ignore[arg-type]
        raise InputError(f"{where} must be {_SPOKEN[kind]}, not {repr(value)[:80]}.")
    return value


def entries(
    table: Any, where: str, kinds: Mapping[str, type], required: tuple[str, ...] = ()
) -> dict[str, Any]:
    """A copy of a table whose keys are all among `kinds`, each with a value of its kind."""
    for key, value in expect(table, dict, where).items():
        if key not in kinds:
            raise InputError(f"In {where}: {unknown('key', str(key), kinds)}")
        expect(value, kinds[key], f"In {where}, {key}")
    for key in required:
        if key not in table:
            raise InputError(f"In {where}, {key} is missing. Add it.")
    return dict(table)


def numbers(value: Any, where: str) -> Any:
    """Work out text such as "1/7" as a number, also inside lists and tables."""
    if isinstance(value, list | tuple):
        return tuple(numbers(part, where) for part in value)
    if isinstance(value, Mapping):
        return {key: numbers(part, where) for key, part in value.items()}
    try:
        return constant(value) if isinstance(value, str) else value
    except InputError as error:
        raise InputError(f"In {where}: {error}") from None


def listed_numbers(given: Any, where: str) -> tuple[Any, ...]:
    """Read a tuple from one number, a sequence of them, or text such as "5,2"."""
    parts = given.split(",") if isinstance(given, str) else plain(given)
    return numbers(parts if isinstance(parts, list) else [parts], where)


def plain(value: Any) -> Any:
    """Convert a value to the types that JSON and TOML both have."""
    if isinstance(value, Mapping):
        return {key: plain(part) for key, part in value.items() if part is not None}
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    return value.tolist() if hasattr(value, "tolist") else value
