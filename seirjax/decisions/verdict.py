"""What fresh draws and the exact solver say of a plan that a search has found."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from seirjax.decisions.aims import Aim, Sample
from seirjax.decisions.search import Found
from seirjax.decisions.surface import Surface
from seirjax.projection.sources import Pairing


@dataclass(frozen=True, eq=False)
class Verdict:
    """A plan, with each aim's term in each fresh draw.

    Args:
        aims: The objective, the `stated` constraints of the user, and then the model's own.
    """

    aims: Sequence[Aim]
    found: Found
    fresh: Sequence[Sample]
    stated: int

    @classmethod
    def of(
        cls, surface: Surface, aims: Sequence[Aim], found: Found, fresh: Pairing, stated: int
    ) -> "Verdict":
        values = found.values if fresh is surface.pairing else surface.exact(found.levers, fresh)
        return cls(aims, found, values, stated)

    @property
    def objective(self) -> float:
        return self.aims[0].value(self.fresh[0])

    @cached_property
    def _held_in_search(self) -> list[bool]:
        return [aim.holds(x) for aim, x in zip(self.aims[1:], self.found.values[1:], strict=True)]

    @cached_property
    def holds(self) -> list[bool]:
        """Whether each constraint held in the search's draws, and fresh ones did not refute it."""
        rows = zip(self._held_in_search, self.aims[1:], self.fresh[1:], strict=True)
        return [held and aim.holds(x, within_error=True) for held, aim, x in rows]

    @property
    def feasible(self) -> bool:
        return all(self.holds)

    @property
    def is_refuted(self) -> bool:
        """Whether it was only the fresh draws that broke a constraint."""
        return all(self._held_in_search) and not self.feasible

    @property
    def rank(self) -> tuple[bool, float]:
        """Orders plans by the search's own draws, so that the fresh ones choose nothing."""
        aim, feasible = self.aims[0], all(self._held_in_search)
        return not feasible, aim.sign * aim.value(self.found.values[0]) if feasible else 0.0

    def table(self) -> pd.DataFrame:
        """A row for the objective, and one for each constraint that was stated."""
        found, objective = self.found, self.aims[0]
        rows = [{"aim": objective.text, "value": self.objective}]
        for place, aim in enumerate(self.aims[1 : self.stated + 1]):
            binds = self.feasible and bool(found.binds[place])
            gain = found.prices[place] * aim.slope(found.values[place + 1]) if binds else 0.0
            rows.append(
                {
                    "aim": aim.text,
                    "value": aim.value(self.fresh[place + 1]),
                    "limit": aim.bound,
                    "holds": self.holds[place],
                    "binds": binds,
                    "gain": gain if self.feasible else np.nan,
                }
            )
        return pd.DataFrame(rows, columns=["aim", "value", "limit", "holds", "binds", "gain"])
