"""What the explorer shows for one position of its sliders, apart from how it is drawn."""

from typing import Literal, NamedTuple

import pandas as pd


class Curve(NamedTuple):
    """`values` are indexed by the model's day, and `color` is a place in the palette."""

    label: str
    values: pd.Series
    kind: Literal["line", "limit", "dots"] = "line"
    color: int = 0


class Panel(NamedTuple):
    title: str
    unit: str
    curves: list[Curve]


class View(NamedTuple):
    """Every view of one explorer has the same panels and curves, in the same order."""

    headlines: dict[str, str]
    panels: list[Panel]
    notes: tuple[str, ...]
