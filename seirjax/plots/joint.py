"""The figure of a joint fit: each region's R0 and pooled parameters, side by side."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from seirjax.plots.fit_panels import FitLike
from seirjax.plots.style import COLORS, new_figure, styled

_MOST_PANELS, _MOST_NAMED, _LONGEST_NAME = 5, 80, 30  # What one page holds legibly.
_NUMBERS = ["estimate", "lower", "upper"]


@styled()
def regions_figure(fits: Mapping[str, FitLike], joint: pd.DataFrame) -> Figure:
    """Draw each region's R0 and pooled parameters. `joint` has what the regions share."""
    tables = {
        region: pd.concat([fits[region].parameters, fits[region].derived])[_NUMBERS]
        for region in sorted(fits, key=str.casefold)
    }
    table = pd.concat(tables)
    known = set(table.index.get_level_values(1))
    pooled = [name.removesuffix(".mean") for name in joint.index if name not in known]
    # With no R0 and nothing pooled, there is still what is shared.
    names = [n for n in dict.fromkeys(["R0", *pooled]) if n in known] or list(joint.index)
    names, rows = names[:_MOST_PANELS], np.arange(len(tables))
    figure = new_figure(max(2 + 2.3 * len(names), 6), 1.5 + 0.22 * min(len(rows), _MOST_NAMED))
    figure.suptitle(f"A joint fit of {len(rows):,} regions, with 95% intervals")
    panels = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
    for axes, name in zip(panels, names, strict=True):
        own = table.xs(name, level=1).groupby(level=0).first().reindex(list(tables))
        axes.hlines(rows, own["lower"], own["upper"], color=COLORS[0])
        axes.plot(own["estimate"], rows, "o", color=COLORS[0], markersize=4)
        axes.set_title(name)
        if f"{name}.mean" in joint.index:
            mean, lower, upper = joint.loc[f"{name}.mean", _NUMBERS]
            line = axes.axvline(mean, color=COLORS[1], linewidth=1.2, zorder=1)
            axes.axvspan(lower, upper, color=COLORS[1], alpha=0.12, linewidth=0)
            if not figure.legends:
                figure.legend([line], ["The pooled mean"], loc="outside lower center")
    named = rows[:: -(-len(rows) // _MOST_NAMED)]
    panels[0].set_yticks(named, [list(tables)[row][:_LONGEST_NAME] for row in named])
    panels[0].set_ylim(len(rows) - 0.5, -0.5)
    return figure
