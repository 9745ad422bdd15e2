"""What a series measures."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

SeriesKind: TypeAlias = Literal[
    "incidence", "cumulative", "prevalence", "proportion", "measurement"
]


@dataclass(frozen=True)
class Series:
    """One column of a region's table: a series, or one group's part of it.

    Incidence is kept as its running total, as a cumulative series is, so that reports can cover
    intervals of any length.
    """

    name: str
    kind: SeriesKind
    group: str | None = None

    @property
    def column(self) -> str:
        """The column's name, formed as a model names a stratum's part: `cases_0-4`."""
        return self.name if self.group is None else f"{self.name}_{self.group}"

    @property
    def accumulates(self) -> bool:
        return self.kind in ("incidence", "cumulative")

    @property
    def is_count(self) -> bool:
        return self.kind not in ("proportion", "measurement")
