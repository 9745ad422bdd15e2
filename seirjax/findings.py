"""What a fit has to say of itself: texts that also carry a code and a severity."""

from collections.abc import Iterable
from typing import Literal, Self

from seirjax.keywords import for_caller

Severity = Literal["note", "warning"]
# The code of a text that was saved before findings had codes.
UNCODED = "uncoded"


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


def worded(findings: Iterable[Finding], severity: Severity) -> list[Finding]:
    """Pick the findings of one severity, with flags or keywords as suits the caller."""
    return [
        Finding(for_caller(each), each.code, severity)
        for each in findings
        if each.severity == severity
    ]
