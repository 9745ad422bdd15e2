"""The times that a fit solves for, and their split into segments from knot to knot."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int, Shaped

from seirjax.model.arrays import Array

# Arrays are padded to a multiple of so many steps or segments, so that fits share a program.
_STEPS, _SEGMENTS = 64, 256


@dataclass(frozen=True)
class Grid:
    """The days since the first report on which a fit's steps end.

    A step ends on each, and the first has no length.

    With no `knots` there is one segment. Otherwise a segment ends on each knot, after those that
    lead up to the first report, in which nothing drifts.
    """

    days: Float[Array, " points"]
    knots: tuple[float, ...] = ()

    @classmethod
    def over(
        cls, reports: Float[Array, " reports"], lead: float, spacing: int, knots: tuple[float, ...]
    ) -> "Grid":
        """Make a grid of the days of reports and knots, filled in to at most `spacing` apart."""
        first = -math.ceil(lead)
        regular = np.arange(-(-first // spacing * spacing), reports.max(), spacing)
        days = np.concatenate([[first], regular, reports, knots])
        return cls(np.unique(np.round(days.astype(float), 9)), knots)

    def at(self, days: Float[Array, "*some"]) -> Int[Array, "*some"]:
        return np.searchsorted(self.days, np.round(days, 9))

    @cached_property
    def segment(self) -> Int[Array, " points"]:
        if not self.knots:
            return np.zeros(len(self.days), int)
        later = np.searchsorted(np.round(self.knots, 9), self.days[self.days > 0])
        earlier = np.arange(np.sum(self.days <= 0)) // np.bincount(later).max()
        return np.concatenate([earlier, earlier[-1] + 1 + later])

    @property
    def count(self) -> int:
        return int(self.segment[-1]) + 1

    @cached_property
    def place(self) -> Int[Array, " points"]:
        """Each point's step within its segment."""
        return np.arange(len(self.days)) - np.searchsorted(self.segment, self.segment)

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The room for segments, and for the steps in each."""
        steps = int(self.place.max()) + 1
        if self.knots:
            return self.count + -self.count % _SEGMENTS, steps
        return 1, steps + -steps % _STEPS

    def split(
        self, points: Shaped[Array, "*rows points"], padding: float = 0
    ) -> Shaped[Array, "segments *rows steps"]:
        parts = np.full((self.shape[0], *points.shape[:-1], self.shape[1]), padding, points.dtype)
        parts[self.segment, ..., self.place] = np.moveaxis(points, -1, 0)
        return parts

    def joined(
        self, parts: Shaped[Array, "segments rows steps *more"]
    ) -> Shaped[Array, "rows points *more"]:
        return np.moveaxis(parts[self.segment, :, self.place], 0, 1)

    def segment_days(self) -> Float[Array, "segments steps+1"]:
        """Where each segment starts, and where its steps end. Padding repeats the last day."""
        ends = np.maximum.accumulate(self.split(self.days, -np.inf).ravel()).reshape(self.shape)
        return np.column_stack([np.append(self.days[0], ends[:-1, -1]), ends])
