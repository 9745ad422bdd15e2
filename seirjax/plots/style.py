"""The one style of every figure. It never touches the user's matplotlib settings."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from seirjax.plots.scripts import AnyScriptFigure

# Okabe and Ito's palette, which colour-blind readers can tell apart, less its pale yellow.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")

_SETTINGS: Any = {
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.prop_cycle": cycler(linestyle=["-", "--", ":"]) * cycler(color=COLORS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    # Left out, matplotlib measures every label again to place each title.
    "axes.titley": 1.0,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "font.size": 10,
    "grid.color": "#E6E6E6",
    "legend.frameon": False,
    "lines.linewidth": 1.8,
    # A region named "$x$" is text, not mathematics.
    "text.parse_math": False,
}


@contextmanager
def styled() -> Iterator[None]:
    """Apply the package's style, in a `with` block or as the decorator `@styled()`."""
    with mpl.rc_context(_SETTINGS):
        yield


def new_figure(width: float = 7.0, height: float = 4.2, *, shown: bool = False) -> Figure:
    """Make a figure to save, or if `shown` one that pyplot and notebooks display."""
    if not shown:
        return AnyScriptFigure(figsize=(width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained", FigureClass=AnyScriptFigure)


def time_axis(axes: Axes, index: pd.Index, most: int = 7) -> None:
    """Label the x axis with dates where `index` has them, and with day numbers otherwise."""
    if isinstance(index, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(minticks=most // 2, maxticks=most)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        axes.set_xlabel("Day")


def people_axis(axes: Axes, label: str = "People") -> None:
    axes.set_ylabel(label)
    axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.12g}"))


def write_figure(figure: Figure, path: Path) -> None:
    # Ticks are made when the figure is drawn, so the style must hold then too.
    with styled():
        figure.savefig(path, dpi=200, pil_kwargs={"compress_level": 3})


def own_axes(axes: Axes | None) -> Axes:
    """Give the user's axes, or those of a new figure that pyplot and notebooks display."""
    return axes or new_figure(shown=True).add_subplot()
