"""A model's compartments and flows as a picture: on axes, as SVG, or in plain text."""

import html
import io
import re
from collections import Counter
from itertools import count

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from seirjax.model.flow import Flow
from seirjax.model.model import Model
from seirjax.plots.scripts import AnyScriptFigure
from seirjax.plots.style import styled

# Lengths are in inches.
_LETTER, _ROW, _HALF_HEIGHT, _STUB = 0.068, 1.15, 0.2, 0.36
_INK, _INFECTED, _OTHER = "#444444", "#FBD9C3", "#D6E8F4"
_BENDS = (0, 0.7, -0.7, 1.2, -1.2, 1.8, -1.8)


def _links(model: Model) -> list[Flow]:
    return [flow for flow in model.flows if flow.source and flow.target]


def _grid(model: Model) -> dict[str, tuple[int, int]]:
    """Place each compartment in a column and a row, with the longest chain of flows in row 0."""
    parents: dict[str, list[str]] = {name: [] for name in model.compartments}
    finished: list[str] = []

    def visit(name: str, trail: tuple[str, ...]) -> None:
        for flow in _links(model):
            # A flow back along the trail closes a cycle, and has no say in the order.
            if flow.source == name and flow.target and flow.target not in trail:
                parents[flow.target].append(name)
                if flow.target not in finished:
                    visit(flow.target, (*trail, flow.target))
        finished.append(name)

    for name in model.compartments:
        if name not in finished:
            visit(name, (name,))
    column: dict[str, int] = {}
    for name in reversed(finished):
        column[name] = max((column[parent] + 1 for parent in parents[name]), default=0)
    if not model.flows:
        column = {name: index for index, name in enumerate(model.compartments)}

    chain = [max(model.compartments, key=lambda name: (column[name], -len(parents[name])))]
    while parents[chain[-1]]:
        chain.append(max(parents[chain[-1]], key=column.__getitem__))
    places = {name: (column[name], 0) for name in chain}
    for name in sorted(model.compartments, key=column.__getitem__):
        if name not in places:
            least = max((places[parent][1] for parent in parents[name]), default=0)
            free = (row for row in count(least) if (column[name], row) not in places.values())
            places[name] = (column[name], next(free))
    return places


def _label(model: Model, name: str) -> str:
    return f"{name} ×{model.stages[name]}" if model.stages.get(name, 1) > 1 else name


class _Drawing:
    """A diagram in the making, which keeps arrows clear of boxes, and labels clear of both."""

    def __init__(self, model: Model, axes: Axes) -> None:
        self.axes = axes
        longest = max(len(_label(model, name)) for name in model.compartments)
        self.half = np.array([max(0.28, 0.06 * longest + 0.1), _HALF_HEIGHT])
        words = max((len(flow.name) for flow in model.flows), default=0)
        step = 2 * self.half[0] + max(0.6, _LETTER * words + 0.25)
        self.at = {n: np.array([step * x, -_ROW * y]) for n, (x, y) in _grid(model).items()}
        self.taken = [(centre, self.half) for centre in self.at.values()]
        self.curves: list[np.ndarray] = []

    def box(self, name: str, label: str, color: str) -> None:
        corner, (width, height) = self.at[name] - self.half, 2 * self.half
        shape = "round,pad=0,rounding_size=0.07"
        box = FancyBboxPatch(tuple(corner), width, height, shape, facecolor=color, edgecolor=_INK)
        self.axes.add_patch(box)
        x, y = self.at[name]
        self.axes.text(x, y, label, ha="center", va="center_baseline", fontsize=12)

    def inside(self, points: np.ndarray, name: str, margin: float) -> np.ndarray:
        return (np.abs(points - self.at[name]) < self.half + margin).all(axis=1)

    def route(self, source: str, target: str) -> np.ndarray:
        start, end = self.at[source], self.at[target]
        along = np.linspace(0, 1, 200)[:, None]
        # A flow that goes back arches over the top.
        across = (end - start)[::-1] * [1, -1] / np.hypot(*(end - start))

        def curve(bend: float) -> np.ndarray:
            points = start + along * (end - start) + 2 * along * (1 - along) * bend * across
            return points[~(self.inside(points, source, 0.03) | self.inside(points, target, 0.03))]

        def clashes(points: np.ndarray) -> float:
            boxes = sum(
                self.inside(points, n, 0.08).any() for n in self.at.keys() - {source, target}
            )
            middle = points[len(points) // 2]
            twins = sum(np.hypot(*(middle - c[len(c) // 2])) < 0.1 for c in self.curves)
            return float(boxes + twins)

        return min(map(curve, _BENDS), key=clashes)

    def stub(self, name: str, arriving: bool, nth: int) -> np.ndarray:
        """Trace a short arrow into a box from above, or out of it downwards."""
        side = 1 if arriving else -1
        edge = self.at[name] + [0.15 * nth, side * (self.half[1] + 0.03)]
        return np.linspace(edge, edge + np.array([0.3 * nth, side * _STUB]), 20)[::-side]

    def arrow(self, points: np.ndarray) -> None:
        self.curves.append(points)
        middle = 2 * points[len(points) // 2] - (points[0] + points[-1]) / 2
        path = Path([points[0], middle, points[-1]], [Path.MOVETO, Path.CURVE3, Path.CURVE3])
        arrow = FancyArrowPatch(path=path, arrowstyle="-|>", mutation_scale=12, color=_INK, lw=1)
        self.axes.add_patch(arrow)

    def name(self, text: str, points: np.ndarray, beyond: int) -> None:
        """Write beside an arrow, or past its outer end if `beyond` gives a direction."""
        half = np.array([_LETTER * len(text) / 2, 0.07])
        spots = [points[int(share * len(points))] for share in (0.5, 0.35, 0.65, 0.2, 0.8)]
        shifts = [np.array([0, side * 0.11]) for side in (1, -1)]
        shifts += [
            np.array([side * (half[0] + 0.05), side * up])
            for up in (0.07, -0.07)
            for side in (1, -1)
        ]
        places = [spot + shift for spot in spots for shift in shifts]
        if beyond:
            places.insert(0, points[0 if beyond > 0 else -1] + [0, beyond * 0.1])

        def clashes(centre: np.ndarray) -> float:
            covered = sum((np.abs(centre - at) < half + size).all() for at, size in self.taken)
            crossed = sum((np.abs(c - centre) < half).all(axis=1).any() for c in self.curves)
            return 3 * covered + crossed

        centre = min(places, key=clashes)
        self.taken.append((centre, half))
        self.axes.text(
            centre[0], centre[1], text, ha="center", va="center", fontsize=8.5, color=_INK
        )


@styled()
def plot_diagram(model: Model, axes: Axes) -> Axes:
    """Draw a box a compartment, with the infected in orange, and an arrow a flow."""
    drawing = _Drawing(model, axes)
    for name in model.compartments:
        drawing.box(name, _label(model, name), _INFECTED if name in model.infected else _OTHER)
    stubs: Counter = Counter()
    for flow in model.flows:
        if flow.source and flow.target:
            drawing.arrow(drawing.route(flow.source, flow.target))
        else:
            ends = (str(flow.source or flow.target), flow.source is None)
            drawing.arrow(drawing.stub(*ends, stubs[ends]))
            stubs[ends] += 1
    for flow, points in zip(model.flows, drawing.curves, strict=True):
        drawing.name(flow.name, points, (flow.source is None) - (flow.target is None))
    corners = [centre + side * half for centre, half in drawing.taken for side in (-1, 1)]
    everything = np.vstack([*corners, *drawing.curves])
    low, high = everything.min(axis=0) - 0.1, everything.max(axis=0) + 0.1
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    axes.set_axis_off()
    return axes


def fit_to_diagram(axes: Axes) -> Axes:
    """Size the figure to the diagram, at the scale that its labels were placed for."""
    figure = axes.get_figure(root=True)
    assert figure is not None
    figure.set_layout_engine("none")
    figure.set_size_inches(np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim()))
    axes.set_position((0, 0, 1, 1))
    return axes


def diagram_figure(model: Model) -> Figure:
    figure = AnyScriptFigure()
    fit_to_diagram(plot_diagram(model, figure.add_subplot()))
    return figure


def diagram_svg(model: Model) -> str:
    """Render the diagram as an `<svg>` element that needs no font, style or file from outside."""
    text = io.StringIO()
    nothing = dict.fromkeys(["Creator", "Date", "Format", "Type"])
    with styled(), mpl.rc_context({"svg.hashsalt": model.name, "svg.fonttype": "path"}):
        diagram_figure(model).savefig(text, format="svg", metadata=nothing)
    # matplotlib's one style rule would apply to the whole page.
    svg = re.sub(r"<style.*?</style>|<!--.*?-->", "", text.getvalue(), flags=re.DOTALL)
    about = html.escape(f"The flows of {model.name}: {'; '.join(diagram_lines(model))}")
    start = f'<svg role="img" aria-label="{about}" style="max-width:100%;height:auto" '
    return start + svg.partition("<svg ")[2]


def diagram_lines(model: Model) -> list[str]:
    """Write the flows as chains of text, such as `S --infection--> I --recovery--> R`."""
    places, left, lines = _grid(model), list(model.flows), []

    def detour(flow: Flow) -> tuple[bool, int]:
        """Keep to the row that the chain is on, and to the next column."""
        (x, y), (to_x, to_y) = places[str(flow.source)], places[str(flow.target)]
        return to_y != y, abs(to_x - x - 1)

    links = _links(model)
    while left:
        line = here = min(left, key=lambda flow: flow not in links).source or ""
        while onward := [flow for flow in left if flow in links and flow.source == here]:
            flow = min(onward, key=detour)
            left.remove(flow)
            line, here = f"{line} --{flow.name}--> {flow.target}", str(flow.target)
        if line == here:
            flow = left.pop(0)
            line = f"{flow.source or ''} --{flow.name}--> {flow.target or ''}".strip()
        lines.append(line)
    return lines
