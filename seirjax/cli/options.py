"""Flags that several commands share, and the parsers of their values."""

import argparse
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from seirjax.errors import InputError

if TYPE_CHECKING:
    from seirjax.model.scenarios.scenario import Scenario

T = TypeVar("T")
SOURCE_HELP = "a scenario or model (see `seirjax models`), a TOML file, or a saved fit's folder"


def add_common(parser: argparse.ArgumentParser, *, seed: bool = True, device: bool = True) -> None:
    group = parser.add_argument_group("running")
    group.add_argument(
        "--out", type=Path, default=Path("out"), metavar="DIR", help="where to write (default: out)"
    )
    if device:
        group.add_argument("--device", choices=["auto", "cpu", "gpu"], default="auto")
    if seed:
        group.add_argument("--seed", type=int, help="makes random choices repeatable (default: 0)")
    group.add_argument("--quiet", action="store_true", help="show no notes and no progress")


def number(text: str) -> float:
    """A number, or arithmetic such as 1/5.2."""
    if re.fullmatch(r"-?[0-9]{1,15}(\.[0-9]+)?(e[0-9][0-9]?)?", text):
        # The parser loads JAX, which `seirjax data` does without.
        return float(text)
    from seirjax.model.formulas.formula import constant

    return constant(text)


def count(text: str) -> float:
    """A number that is never a small fraction, so that commas in it are for thousands."""
    return number(text.replace(",", "") if re.fullmatch(r"\d{1,3}(,\d{3})+", text) else text)


def read_numbers_alike(parser: argparse.ArgumentParser) -> None:
    """Make `type=int` and `type=float` take what any other number does, such as 1e4."""

    def reader(kind: type) -> Callable[[str], Any]:
        def read(text: str) -> Any:
            try:
                value = (count if kind is int else number)(text)
            except InputError as error:
                raise argparse.ArgumentTypeError(str(error)) from None
            if kind(value) != value:
                raise argparse.ArgumentTypeError(f"{text!r} is not a whole number.")
            return int(text) if kind is int and text.isdecimal() else kind(value)

        return read

    for kind in (int, float):
        parser.register("type", kind, reader(kind))


def interval(text: str) -> tuple[float, float]:
    """LOW:HIGH."""
    parts = text.split(":")
    if len(parts) != 2:
        raise InputError(f"{text!r} is not a range. Write it as LOW:HIGH, like 0.1:0.5.")
    return number(parts[0]), number(parts[1])


def assignments(flag: str, texts: Iterable[str] | None, parse: Callable[[str], T]) -> dict[str, T]:
    """The values of a repeated NAME=VALUE flag."""
    values: dict[str, T] = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals):
            raise InputError(f"{flag} takes NAME=VALUE, not {text!r}.")
        if name in values:
            raise InputError(f"{flag} names {name} twice. Give it once.")
        try:
            values[name] = parse(value)
        except InputError as error:
            raise InputError(f"{flag} {text}: {error}") from None
    return values


def add_scenario_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help=SOURCE_HELP)
    group = parser.add_argument_group("scenario")
    group.add_argument(
        "--set",
        action="append",
        metavar="NAME=VALUE",
        help="a parameter (beta=0.3), an initial value (initial.E=10), or R0; may repeat",
    )
    group.add_argument(
        "--scale",
        action="append",
        metavar="NAME=FACTOR@DAY",
        help="multiply a parameter from a day or date on (beta=2/3@30), or for a time "
        "(beta=2/3@30..60); may repeat",
    )
    group.add_argument(
        "--policy",
        action="append",
        metavar="KIND(...)",
        help='add "vaccinate(doses=2000, start=30)", "measure(watch=I, on=500, off=200, '
        'factor=0.4)", "repeat(during=07-01..09-01, factor=0.8)" or "weekly(weeks=26)"; may repeat',
    )
    group.add_argument("--days", type=int, metavar="N", help="how long to run")


def scenario_from(arguments: argparse.Namespace, **more: Any) -> "Scenario":
    """The scenario that the flags describe. `more` goes to `as_scenario`."""
    from seirjax.simulation.sources import as_scenario

    return as_scenario(**scenario_keywords(arguments), **more)


def scenario_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    plain = {name: getattr(arguments, name) for name in ("source", "scale", "days", "policy")}
    return plain | {"parameters": assignments("--set", arguments.set, str)}
