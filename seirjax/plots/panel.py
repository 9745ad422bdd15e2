"""A panel of curves over time, as plain data.

`plots.draw` draws one with matplotlib, `report.chart` as SVG, and `explorer.page` with Bokeh.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import pandas as pd
from matplotlib.ticker import MaxNLocator

# More labels than this crowd the axis of a small panel.
_MOST_TICKS = 7
# A panel with more points than this draws them smaller.
_CROWDED = 150


class Layer(NamedTuple):
    """Values indexed by date or day. A band or bars reach from `values` to `upper`.

    `crosses` are points that are set apart, and a `rule` is a thin line of reference.
    """

    kind: Literal["band", "bars", "line", "dashed", "rule", "points", "crosses"]
    values: pd.Series
    color: str
    label: str = ""
    upper: pd.Series | None = None
    opacity: float = 1.0

    @property
    def crowded(self) -> bool:
        return self.values.count() > _CROWDED


@dataclass(frozen=True)
class Panel:
    """Layers, from back to front, on an axis of values that runs between `limits`."""

    title: str
    unit: str
    layers: list[Layer]
    limits: tuple[float, float]
    scale: Literal["linear", "log", "percent"] = "linear"
    # Whether its labels name curves of its own, which a legend shared with others would confuse.
    own_legend: bool = False
    # What the other axis holds, unless that is dates.
    across: str = "Day"

    @property
    def times(self) -> pd.Index:
        """The times of all layers, in order."""
        first, *rest = (layer.values.index for layer in self.layers)
        return first.append(rest).unique().sort_values()

    @property
    def ticks(self) -> list[float]:
        return (log_ticks if self.scale == "log" else round_numbers)(*self.limits)

    def label(self, value: float, _position: int | None = None) -> str:
        """Format a tick's value."""
        if self.scale == "percent":
            return f"{100 * value + 0.0:.6g}%"
        if 1e7 <= abs(value) < 1e12:
            return f"{value / 1e6:,.6g}M"
        return f"{value + 0.0:,.12g}"


def rule(value: float, times: pd.Index, label: str = "") -> Layer:
    return Layer("rule", pd.Series(value, times[[0, -1]]), "#000000", label)


def round_numbers(low: float, high: float) -> list[float]:
    numbers = MaxNLocator(_MOST_TICKS - 1, steps=[1, 2, 5, 10]).tick_values(low, high)
    return [float(number) + 0.0 for number in numbers if low <= number <= high]


def log_ticks(low: float, high: float) -> list[float]:
    """Choose round numbers for a log axis: as many to a decade as there is room for."""
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for digits in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
        ticks = [float(f"{digit}e{power}") for power in powers for digit in digits]
        if len(ticks := [tick for tick in ticks if low <= tick <= high]) <= _MOST_TICKS:
            break
    return ticks[:: math.ceil(len(ticks) / _MOST_TICKS) or 1]
