"""Names in any script: a font that has their letters, and no reordering of the text around them."""

import logging
import re
import warnings
from contextlib import suppress
from functools import cache
from typing import Any

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

_LEFT_TO_RIGHT = "\u200e"
_HEBREW_OR_ARABIC = "[\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc]"
_RIGHT_TO_LEFT = re.compile(f"{_HEBREW_OR_ARABIC}+(?: +{_HEBREW_OR_ARABIC}+)*")


class AnyScriptFigure(Figure):
    """A figure that finds fonts for its texts when it is drawn, so for a user's texts too."""

    def draw(self, renderer: Any) -> None:
        for text in self.findobj(Text):
            _fit_to_script(text)
        with warnings.catch_warnings():
            # matplotlib would warn of each letter, where `_warn_of_boxes` has warned once.
            warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
            super().draw(renderer)


def _fit_to_script(text: Text) -> None:
    """Give a text the further fonts that it needs. Doing so again changes nothing."""
    words = text.get_text()
    if words.isascii():
        return
    if _LEFT_TO_RIGHT not in words and _RIGHT_TO_LEFT.search(words):
        # Dates after an Arabic name would be laid out from the right too.
        text.set_text(_LEFT_TO_RIGHT + _RIGHT_TO_LEFT.sub(rf"\g<0>{_LEFT_TO_RIGHT}", words))
    font = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
    lacking = [each for each in words if each.isprintable() and not font.get_char_index(ord(each))]
    if lacking:
        found = _families_with("".join(sorted(set(lacking))))
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *found])))


@cache
def _families_with(letters: str) -> list[str]:
    families, lacking = [], set(map(ord, letters))
    for path in _installed():
        # Some fonts, such as those of coloured emoji, cannot be drawn.
        with suppress(OSError, RuntimeError, ValueError):
            font = FT2Font(path)
            if found := set(filter(font.get_char_index, lacking)):
                if path not in {known.fname for known in font_manager.fontManager.ttflist}:
                    font_manager.fontManager.addfont(path)
                families.append(font_manager.ttfFontProperty(font).name)
                lacking -= found
        if not lacking:
            return families
    _warn_of_boxes()
    return families


@cache
def _installed() -> list[str]:
    """List the system's fonts, since matplotlib's list lacks any installed after it was made."""
    paths = font_manager.findSystemFonts()
    return sorted(
        paths, key=lambda path: ("sans" not in path.lower(), "bold" in path.lower(), path)
    )


@cache
def _warn_of_boxes() -> None:
    logging.getLogger("seirjax").warning(
        "No installed font has all the letters of these names, so figures show boxes for some. "
        "Install a font for that script, such as one of the Noto family."
    )
