"""What the results of simulations share."""

import html
from abc import ABC, abstractmethod
from pathlib import Path

import pandas as pd

from seirjax.findings import reworded
from seirjax.io.files import staged
from seirjax.io.readable import readable


class Shown(ABC):
    """A result that prints its headline figures, and saves itself whole or not at all."""

    notes: tuple[str, ...]

    def __post_init__(self) -> None:
        for name in {"notes", "warnings"} & vars(self).keys():
            lines = vars(self)[name]
            object.__setattr__(self, name, type(lines)(map(reworded, lines)))

    @property
    @abstractmethod
    def title(self) -> str: ...

    @abstractmethod
    def headlines(self) -> pd.DataFrame:
        """The figures that the result prints."""

    @abstractmethod
    def write(self, folder: Path) -> None:
        """Write the result's files into a folder that exists."""

    def save(self, folder: str | Path) -> Path:
        """Write the result's tables and figure into `folder`."""
        with staged(folder) as scratch:
            self.write(scratch)
        return Path(folder)

    def _answers(self) -> list[str]:
        """The sentences that open the result, if it answers a question."""
        return getattr(self, "answers", [])

    def _remarks(self) -> list[tuple[str, str]]:
        """The result's notes, and its warnings if it is of a kind that has them."""
        warnings = getattr(self, "warnings", ())
        return [*(("note", line) for line in self.notes), *(("warning", x) for x in warnings)]

    def __repr__(self) -> str:
        table = self.headlines().map(readable).to_string()
        remarks = [f"{kind}: {x}" for kind, x in self._remarks()]
        return "\n".join([self.title, *self._answers(), table, *remarks])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{kind.title()}: {html.escape(x)}</p>" for kind, x in self._remarks())
        table = self.headlines().map(readable).to_html()
        answers = "".join(f"<p>{html.escape(line)}</p>" for line in self._answers())
        return f"<p><strong>{html.escape(self.title)}</strong></p>{answers}{table}{notes}"
