"""What a fit has to say of itself: texts that also carry a code and a severity."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, Literal, Self

from seirjax.keywords import for_caller

Severity = Literal["note", "warning"]
# The code of a text that was saved before findings had codes.
UNCODED = "uncoded"
_MOST_SHARED, _MOST_NAMED = 6, 3


class Finding(str):
    """A note or a warning. It is a `str`, so it prints, compares and joins as its text does.

    Attributes:
        code: The kind of finding, such as `misfit`. Scripts can rely on it, and not on the words.
        severity: `warning` if the results may mislead, and `note` if it tells how they were made.
    """

    code: str
    severity: Severity

    def __new__(cls, text: str, code: str = UNCODED, severity: Severity = "warning") -> Self:
        finding = super().__new__(cls, text)
        finding.code, finding.severity = code, severity
        return finding


def warning(code: str, text: str) -> Finding:
    return Finding(text, code, "warning")


def note(code: str, text: str) -> Finding:
    return Finding(text, code, "note")


def code_of(text: str) -> str:
    return getattr(text, "code", UNCODED)


def reworded(text: str) -> str:
    """Word a text with flags or with keywords, as suits the caller. A finding keeps its code."""
    said = for_caller(text)
    return Finding(said, text.code, text.severity) if isinstance(text, Finding) else said


def worded(findings: Iterable[Finding], severity: Severity) -> list[Any]:
    """Pick the findings of one severity, and word them for the caller."""
    return [reworded(each) for each in findings if each.severity == severity]


def shared(by_region: Mapping[str, Iterable[str]]) -> list[str]:
    """Sum up many regions' notes: one line for each code, and the commonest first.

    A text with no code is a kind of its own. A line says whose it is, unless that is everyone.
    """
    kinds: dict[tuple[str, int], dict[str, str]] = {}
    for region, texts in by_region.items():
        seen: Counter[str] = Counter()
        for text in dict.fromkeys(texts):
            kind = text if code_of(text) == UNCODED else code_of(text)
            seen[kind] += 1
            kinds.setdefault((kind, seen[kind]), {})[region] = text
    lines = []
    for own in sorted(kinds.values(), key=len, reverse=True):
        text = next(iter(own.values()))
        same = [region for region in own if own[region] == text]
        whose = ", ".join(same[:_MOST_NAMED])
        whose += f" and {len(same) - _MOST_NAMED} more" * (len(same) > _MOST_NAMED)
        whose += f" (and likewise in {len(own) - len(same)} more)" * (len(own) > len(same))
        line = text if len(same) == len(by_region) else f"In {whose}: {text}"
        lines.append(Finding(line, code_of(text), "note"))
    if (more := len(lines) - _MOST_SHARED) > 1:
        rest = f"{more} more notes are of fewer regions. Run one alone to see its own."
        lines[_MOST_SHARED:] = [note(UNCODED, rest)]
    return list(lines)
