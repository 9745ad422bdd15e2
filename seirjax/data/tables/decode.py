"""Bytes of any common encoding, as UTF-8."""

import codecs
import re

from seirjax.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# An encoding shows in a file's first bytes, and a search of all would slow a large one.
_SAMPLE = 2**16
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# What Western text does not hold: rare signs, long runs of accents, a capital inside a word.
_NOT_WESTERN = re.compile(
    "[\ufffd¤¥¦¨¬¯¸¹³¼½¾ƒ†‡ˆ‰˜™]|[À-ÿ]{4}|[a-z][À-ÞŠŒŽŸ]|[A-Za-z][‚„…•›‹¡¢£§±¶”][a-z]"
)


def as_utf8(content: bytes, name: str, encoding: str | None) -> tuple[bytes, list[str]]:
    """Convert bytes of any common encoding to UTF-8, with a note if it had to be guessed."""
    notes = []
    encoding = encoding or _wide_encoding(content)
    if encoding is None:
        _refuse_binary(content, name)
        content = content.removeprefix(codecs.BOM_UTF8)
        try:
            if not content.isascii():
                content.decode()
        except UnicodeDecodeError:
            if mended := _mend_utf8(content):
                content, guess = mended, "UTF-8 with some cp1252"
            else:
                encoding = guess = _guess_code_page(content)
            notes.append(
                f"{name} is not UTF-8, and was read as {guess}. "
                "If names look wrong, give --encoding."
            )
    if encoding is not None:
        try:
            content = content.decode(encoding).removeprefix("\ufeff").encode()
        except UnicodeError:
            raise InputError(
                f"{name} is not text in {encoding}. If it is a table, give its --encoding."
            ) from None
        _refuse_binary(content, name)
    # DOS ends a file with Ctrl-Z.
    return content.rstrip(b"\x1a\x00"), notes


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in every other byte of digits and separators being zero.
    even, odd = content[:_SAMPLE:2], content[1:_SAMPLE:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 20:
            return encoding
    return None


def _refuse_binary(content: bytes, name: str) -> None:
    sample = content[:_SAMPLE]
    trimmed = sample.rstrip(b"\x00")
    if (sample and not trimmed) or len(_CONTROL.findall(trimmed)) > len(trimmed) / 100:
        raise InputError(
            f"{name} is binary data, not a table. Give a CSV, TSV, Excel or Parquet file."
        )
    if b"\x00" in content and b"\x00" in content.rstrip(b"\x00"):
        raise InputError(f"{name} has binary zeros among its text. Get a fresh copy.")


def _mend_utf8(content: bytes) -> bytes | None:
    """Mend UTF-8 that has a few bytes pasted in from a Windows file, or give None."""
    text = content.decode(errors="surrogateescape")
    strays = len(_STRAY_BYTE.findall(text))
    accents = len(text) - len(text.encode("ascii", errors="ignore")) - strays
    if accents < 4 * strays:
        return None
    return _STRAY_BYTE.sub(
        lambda stray: stray[0].encode(errors="surrogateescape").decode("cp1252", "replace"), text
    ).encode()


def _guess_code_page(content: bytes) -> str:
    # Detectors are led astray by tables of digits, so show them only the cells that have text.
    cells = re.split(rb"[\r\n,;\t]", content[: 2**23])
    sample = b" ".join(dict.fromkeys(cell for cell in cells if not cell.isascii()))[:_SAMPLE]
    if not _NOT_WESTERN.search(sample.decode("cp1252", errors="replace")):
        return "cp1252"
    from charset_normalizer import from_bytes

    common = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1256", "cp850", "mac_roman"]
    best = from_bytes(sample, cp_isolation=[*common, "cp932", "gb18030", "big5", "cp949"]).best()
    return best.encoding if best else "latin-1"
