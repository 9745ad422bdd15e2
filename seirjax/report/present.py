"""`Present`: where an epidemic stands at its last report."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from scipy.special import ndtr, ndtri

from seirjax.findings import Finding

R_NOW, GROWTH_NOW = "R_now", "growth_rate_now"
# The code of the warning that the last reports contradict a model's last R.
END_IS_OFF = "end-is-off"
# The chances of growth, or of decline, from which that is called sure and probable.
_SURE, _PROBABLE = 0.975, 0.8


class Estimate(NamedTuple):
    """A value with its 95% interval."""

    estimate: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Present:
    """R and growth at the last report.

    Attributes:
        growth_rate: A day, or None if the generation interval is unknown.
        status: `determined`, or what else R rests on.
        series: The counts whose trend gives these, or None if they are the model's own.
        free: Whether transmission could vary. If not, the model's shape has set these.
        contradiction: The warning that these contradict the model's last R, if they do.
    """

    r: Estimate
    growth_rate: Estimate | None
    status: str
    series: str | None = None
    free: bool = True
    contradiction: Finding | None = None

    @property
    def probability_growing(self) -> float:
        """The probability that R is over 1, or NaN if R has no interval."""
        middle, lower, upper = self.growth_rate or (math.log(max(x, 1e-300)) for x in self.r)
        half_width = middle - lower if middle > 0 else upper - middle
        return float(ndtr(ndtri(0.975) * middle / half_width)) if half_width > 0 else math.nan

    @property
    def direction(self) -> str:
        """`growing` or `shrinking`, with `probably` if that is not sure, or else `unclear`."""
        chance, way = self.probability_growing, "growing" if self.r.estimate > 1 else "shrinking"
        sureness = max(chance, 1 - chance)
        if math.isnan(chance) or sureness >= _SURE:
            return way if self.r.lower < self.r.upper or self.status == "fixed" else "unclear"
        return f"probably {way}" if sureness >= _PROBABLE else "unclear"


def percent(chance: float) -> str:
    """Write a probability, and never as a certainty."""
    return "over 99%" if chance > 0.99 else "under 1%" if chance < 0.01 else f"{chance:.0%}"
