"""A plan: its levers week by week, the curves beside the baseline's, and any trade-off."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from seirjax.errors import InputError
from seirjax.model.model import days_per_unit
from seirjax.model.varying.schedules import WEEK
from seirjax.plots.draw import grid_figure
from seirjax.plots.panel import Layer, Panel, rule
from seirjax.plots.projection import projection_panels
from seirjax.plots.style import COLORS

_MOST_CURVES, _LONGEST_TITLE = 4, 44


def _paths(result: Any) -> Iterator[Panel]:
    """A panel for each lever that has weeks, with a line for each of its groups."""
    name, ensemble = list(result.projection.ensembles.items())[1]
    strata, levers = ensemble.model.strata, result.actions.levers
    wholes: dict[str, dict[str, list[int]]] = {}
    for place, lever in enumerate(levers):
        group, _, week = lever.label.rpartition("_")
        starts = {f"{moved.rpartition('.')[0]}.start" for moved in lever.moves}
        is_group = strata and lever.label in strata.names
        if week.isdecimal() and starts & ensemble.values.keys() and not is_group:
            wholes.setdefault(lever.whole, {}).setdefault(group, []).append(place)

    def steps(values: Any, places: list[int]) -> pd.Series:
        lever = levers[places[0]]
        start = np.mean(ensemble.values[f"{lever.moves[0].rpartition('.')[0]}.start"])
        weeks = np.array([int(levers[place].label.rpartition("_")[2]) for place in places])
        edges = np.transpose([weeks - 1, weeks - 1e-6]).ravel()
        days = start * days_per_unit(ensemble.model) + WEEK * edges
        first = ensemble.scenario.start
        times = pd.Timestamp(first) + pd.to_timedelta(days, "D") if first else days
        return pd.Series(np.repeat(values[places], 2), times)

    for whole, groups in wholes.items():
        layers = [
            Layer(
                "line",
                steps(result.best.found.levers, own),
                COLORS[(1 + n) % len(COLORS)],
                group or name,
            )
            for n, (group, own) in enumerate(groups.items())
        ]
        if "" in groups and result.rule and result.rule.feasible:
            layers.append(
                Layer("line", steps(result.rule.found.levers, groups[""]), COLORS[2], "simple rule")
            )
        values = np.concatenate([each.values for each in layers])
        limits = min(values.min(), 0), 1.05 * values.max() if values.max() > 0 else 1.0
        yield Panel(f"{whole}, week by week", "", layers, limits, own_legend="" not in groups)


def _with_limits(result: Any, panel: Panel) -> Panel:
    """Rule off each limit on the peak of this panel's curve."""
    for aim in result.best.aims[1:]:
        series = aim.term.partition("@")[0].removeprefix("peak.")
        if aim.term.startswith("peak.") and series == panel.title:
            limits = panel.limits[0], max(panel.limits[1], 1.05 * aim.limit)
            layers = [*panel.layers, rule(aim.limit, panel.times, "Limit")._replace(kind="dashed")]
            panel = replace(panel, layers=layers, limits=limits)
    return panel


def _tradeoff(result: Any) -> Iterator[Panel]:
    table = result.tradeoff
    if table is None or table["feasible"].sum() < 2:
        return
    best = table[table["feasible"]].set_index("limit")["objective"].sort_index()
    layers = [Layer("line", best, COLORS[1]), Layer("points", best, COLORS[1])]
    margin = 0.08 * (np.ptp(best.to_numpy()) or abs(best.iloc[0]) or 1.0)
    first, last = table["constraint"].iloc[[0, -1]].str.split()
    words = [a if a == b else "x" + ")" * a.endswith(")") for a, b in zip(first, last, strict=True)]
    title = f"The best {result.best.aims[0].text}"[:_LONGEST_TITLE]
    limits = best.min() - margin, best.max() + margin
    yield Panel(title, "", layers, limits, across=f"x in {' '.join(words)}"[:60])


def plan_panels(result: Any) -> list[Panel]:
    curves = projection_panels(result.projection)[:_MOST_CURVES]
    return [*(_with_limits(result, each) for each in curves), *_paths(result), *_tradeoff(result)]


def plan_figure(result: Any, panels: list[Panel], *, shown: bool = False) -> Figure:
    return grid_figure([[panel] for panel in panels], result.title[:100], shown=shown)


def plot_plan(result: Any) -> Any:
    if not (panels := plan_panels(result)):
        raise InputError("These outputs have no curve to draw. Add one such as peak.I.")
    return np.array(plan_figure(result, panels, shown=True).axes)
