"""Comparing and listing names whatever their case, accents, spacing and punctuation."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

LANGUAGES = ("de", "es", "fr", "it", "pt", "nl", "sv", "da", "tr", "id", "ru", "pl")
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff]")
_TYPESET = str.maketrans("‘’–‑", "''--")
_TOTALS = {"total", "totals", "totale", "totaal", "sum", "summe", "gesamt", "insgesamt", "all"}
_TOTALS |= {"overall", "both", "todos", "todas", "tous", "alle"}


def words(text: str) -> list[str]:
    """Split text into lower-case words without accents."""
    if not text.isascii():
        parts = unicodedata.normalize("NFKD", text)
        text = "".join(part for part in parts if not unicodedata.combining(part))
    return re.findall(r"[^\W_]+", text.casefold())


@lru_cache(maxsize=2**13)
def fold(text: str) -> str:
    """A key under which `New cases`, `NEW_CASES` and `newCases` are one name."""
    return "".join(words(text))


def tidy(text: str) -> str:
    """Remove invisible characters and stray white space."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return " ".join(text.split())


def same_label(text: str) -> str:
    """A key that forgives slips of typing. Unlike `fold`, it keeps A+ and A- apart."""
    plain = unicodedata.normalize("NFKC", text).casefold().translate(_TYPESET)
    return plain.rstrip(".") or plain


def find(name: str, choices: Iterable[str]) -> list[str]:
    """Find the choices that `name` means: the exact one, or else those spelled alike."""
    known = list(choices)
    for key in (tidy, lambda text: tidy(text).casefold(), lambda text: fold(text) or text):
        wanted = key(name)
        if found := [choice for choice in known if key(choice) == wanted]:
            return found
    return []


def columns_named(name: str, headers: Iterable[str]) -> list[str]:
    """Find the header that a formula's name stands for, or its groups' headers, as doses_old."""
    known = list(headers)
    return find(name, known) or [h for h in known if h.casefold().startswith(f"{name.casefold()}_")]


def items(text: str) -> list[str]:
    """Split a list of names, which has commas between them unless it has a line for each."""
    return [item.strip() for item in text.split("\n" if "\n" in text else ",")]


def is_total(label: str) -> bool:
    return not _TOTALS.isdisjoint(words(label)[:2])


def listing(names: Iterable[str], most: int = 30) -> str:
    """List names for a message: a bounded number of them, each short and safe to print."""
    known = list(names)
    shown = [
        name if name.isprintable() and "," not in name else repr(name)
        for name in (name[:60] for name in known[:most])
    ]
    more = len(known) - len(shown)
    return ", ".join(shown) + (f" and {more} more" if more else "")
