"""The explorer's page: headlines and plots that follow the sliders."""

from typing import Any

import numpy as np
from bokeh.document import Document
from bokeh.models import (
    Column,
    ColumnDataSource,
    CustomJSTickFormatter,
    DataRange1d,
    DatetimeTickFormatter,
)
from bokeh.models.annotations.legends import Legend
from bokeh.plotting import figure

from seirjax.errors import SeirjaxError
from seirjax.explorer.sliders import Sliders, markup, text
from seirjax.explorer.view import Curve, Panel
from seirjax.plots.style import COLORS
from seirjax.report.pages import template

_DASHES = ("solid", "dashed", "dotted")
_LEGEND_COLUMNS = 4
# Changes that arrive while a run is under way are answered together.
_PAUSE_MILLISECONDS = 10


class Page:
    """One browser tab. Each has its own values."""

    def __init__(self, explorer: Any, document: Document) -> None:
        self.explorer, self.document, self.waiting = explorer, document, False
        self.sources: list[ColumnDataSource] = []
        first = explorer.first
        self.sliders = Sliders(explorer.controls, self._changed)
        self.headlines = text("headlines", first.headlines, "", name="headlines")
        self.notes = text("notes", first.notes, name="notes")
        self.plots = [self._plot(panel) for panel in first.panels]
        # One root a plot lets the page's own grid arrange them for the width of the screen.
        cells = [
            Column(children=[plot], sizing_mode="stretch_width", name=f"plot{place}")
            for place, plot in enumerate(self.plots)
        ]
        for root in (self.headlines, self.notes, self.sliders.layout, *cells):
            document.add_root(root)
        document.title = explorer.title
        document.template = template("explorer.html")
        document.template_variables.update(start=explorer.start, plots=len(cells))

    def _data(self, curve: Curve) -> dict[str, np.ndarray]:
        days, start = curve.values.index.to_numpy(int), self.explorer.start
        times = days if start is None else np.datetime64(start, "D") + days
        return {"x": times, "y": curve.values.to_numpy(float)}

    def _plot(self, panel: Panel) -> Any:
        dated = self.explorer.start is not None
        plot: Any = figure(
            title=panel.title,
            height=280,
            sizing_mode="stretch_width",
            x_axis_type="datetime" if dated else "linear",
            x_axis_label=None if dated else "Day of the model",
            y_axis_label=panel.unit,
            x_range=DataRange1d(range_padding=0.02),
            y_range=DataRange1d(only_visible=True, range_padding=0.06),
            tools="",
            toolbar_location=None,
        )
        items = []
        for curve in panel.curves:
            source = ColumnDataSource(self._data(curve), name=f"{panel.title}: {curve.label}")
            self.sources.append(source)
            if curve.kind == "dots":
                size = 5 if len(curve.values) < 200 else 2.5
                look = {"color": "black", "fill_color": None, "level": "underlay"}
                drawn = plot.scatter(source=source, size=size, **look)
            else:
                turn, color = divmod(curve.color, len(COLORS))
                dash = _DASHES[(turn + (curve.kind == "limit")) % len(_DASHES)]
                drawn = plot.line(source=source, color=COLORS[color], line_width=2, line_dash=dash)
            items.append((curve.label, [drawn]))
        legend = Legend(items=items, ncols=_LEGEND_COLUMNS, click_policy="hide", location="center")
        legend.update(border_line_color=None, padding=0, margin=0, spacing=6, label_height=12)
        plot.height += 22 * ((len(items) - 1) // _LEGEND_COLUMNS)
        plot.add_layout(legend, "below")
        plot.axis.axis_label_text_font_style = "normal"
        plot.xaxis.ticker.desired_num_ticks = 5
        plot.yaxis.formatter = CustomJSTickFormatter(
            code="return (tick + 0).toLocaleString('en', {maximumSignificantDigits: 6})"
        )
        if dated:
            plot.xaxis.formatter = DatetimeTickFormatter(days="%d %b", months="%b %Y")
        return plot

    def _changed(self) -> None:
        if not self.waiting:
            self.waiting = True
            self.document.add_timeout_callback(self._update, _PAUSE_MILLISECONDS)

    def _update(self) -> None:
        self.waiting = False
        try:
            view = self.explorer.view(self.sliders.moved)
        except SeirjaxError as error:
            # The last curves would pass for those of these values.
            blank = dict.fromkeys(self.explorer.first.headlines, "–")
            self.headlines.text, self.notes.text = markup("headlines", blank, str(error)), ""
            self._fade(True)
            return
        curves = (curve for panel in view.panels for curve in panel.curves)
        for source, curve in zip(self.sources, curves, strict=True):
            source.data = self._data(curve)
        self._fade(False)
        self.notes.text = markup("notes", view.notes)
        self.headlines.text = markup("headlines", view.headlines, "")

    def _fade(self, faded: bool) -> None:
        for plot in self.plots:
            plot.styles = {"opacity": "0.2" if faded else "1"}
