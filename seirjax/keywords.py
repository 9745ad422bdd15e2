"""A message names the flag on the command line, and the keyword in Python.

Write every message with flags, as in "Give --column date=HEADER." Outside a command, `for_caller`
rewrites that as "Give columns={"date": HEADER}." Errors do so themselves, and so do notes that are
announced. A result's `notes` and `warnings` go through it when the result is made.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

Result = TypeVar("Result")

# Any other flag's keyword is its own name, with underscores.
RENAMED = {
    "column": "columns",
    "prior": "priors",
    "set": "parameters",
    "no-priors": "default_priors",
    "out": "folder",
}
# The flags that take no value. One that starts with no- stands for False.
SWITCHES = {
    *("absent-zero", "all-regions", "complete-rows", "diagnostics", "line-list", "sum-rows"),
    *("stochastic", "trajectories", "no-line-list", "no-priors", "no-retries"),
}
# Their values are text in Python too, though they look like NAME=VALUE.
_TEXTS = {"scale"}
# After a flag, these go on with the sentence and are not its value.
_PROSE = frozenset(
    """
    a also an and are as at be before but by can cannot describe does each for from has have if in
    into is it may must needs not of on one only or so than that the then there this to too what
    when where which will with without would
    """.split()  # noqa: SIM905
)
_FLAG = re.compile(r"`[^`]*`|(?<![^\s(])--([a-z]+(?:-[a-z]+)*)(?![\w-])")
_VALUE = re.compile(
    r""" (?:"([^"]*)"|('[^']*')|([.,])(?= |$)|(\w\S*?(?:="")?)(?=[.,;:)]*(?: |$)))"""
)
# Any other single capital is a compartment.
_BARE = re.compile(r"[A-Z]{2,}|[NX]|-?\d+(\.\d+)?(e-?\d+)?(/\d+(\.\d+)?)?|\"\"")
# A list, since threads may enter and leave in any order.
_commands: list[None] = []


@contextmanager
def on_the_command_line() -> Iterator[None]:
    """Within this, messages keep their flags."""
    _commands.append(None)
    try:
        yield
    finally:
        _commands.pop()


def either(flags: str, keywords: str) -> str:
    """For a remedy that is another thing in Python, such as another function."""
    return flags if _commands else keywords


def for_this_caller(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function`, such that another process words its messages as this one would."""
    return partial(_as_a_command, function) if _commands else function


def _as_a_command(function: Callable[..., Result], *arguments: Any) -> Result:
    with on_the_command_line():
        return function(*arguments)


def keyword_of(flag: str) -> str:
    return RENAMED.get(flag, flag.removeprefix("no-").replace("-", "_"))


def for_caller(message: str) -> str:
    """The message as it is within a command, and else with keywords for its flags."""
    if _commands or "--" not in message:
        return message
    pieces, done = [], 0
    for match in _FLAG.finditer(message):
        # What stands in backticks is a whole command.
        if (flag := match[1]) and match.start() >= done:
            pieces.append(message[done : match.start()])
            values, done = _values(message, flag, match.start())
            pieces.append(f"{keyword_of(flag)}={_in_python(flag, values)}")
    return "".join([*pieces, message[done:]])


def _values(message: str, flag: str, start: int) -> tuple[list[str], int]:
    """The values of a flag and of its repeats, and where they end."""
    values: list[str] = []
    end = start + len(flag) + 2
    opens_sentence = start == 0 or message[:start].endswith(". ")
    while flag not in SWITCHES and (match := _VALUE.match(message, end)):
        value, word, end_of_value = match[match.lastindex or 0], match[4] or "", match.end()
        if word in _PROSE or (opens_sentence and not values and re.fullmatch("[a-z]+s", word)):
            break
        if word.count("(") > word.count(")") and message[end_of_value:].startswith(")"):
            value, end_of_value = f"{value})", end_of_value + 1
        values.append(value)
        end = end_of_value
        if not message.startswith(f" --{flag} ", end):
            break
        end += len(flag) + 3
    return values, end


def _in_python(flag: str, values: list[str]) -> str:
    if flag in SWITCHES:
        return str(not flag.startswith("no-"))
    if values and flag not in _TEXTS and all("=" in value for value in values):
        pairs = (value.split("=", 1) for value in values)
        return "{" + ", ".join(f"{_key(k)}: {_literal(v)}" for k, v in pairs) + "}"
    listed = ", ".join(map(_literal, values))
    return f"[{listed}]" if values[1:] else listed


def _key(name: str) -> str:
    return _literal(name) if name[1:] else f'"{name}"'


def _literal(text: str) -> str:
    """Numbers and placeholders stay bare, a pair of them is a tuple, and other text is quoted."""
    parts = re.split("[,:]", text)
    if all(map(_BARE.fullmatch, parts)) or text.startswith("'"):
        return f"({', '.join(parts)})" if parts[1:] and text[0] != "'" else text
    return f'"{text}"'
