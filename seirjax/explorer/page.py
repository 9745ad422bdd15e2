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
    FixedTicker,
    Range1d,
)
from bokeh.models.annotations.legends import Legend
from bokeh.plotting import figure

from seirjax.errors import SeirjaxError
from seirjax.explorer.session import Explorer
from seirjax.explorer.sliders import Sliders, markup, text
from seirjax.plots.panel import Layer, Panel
from seirjax.report.pages import template

_LINES: dict[str, dict[str, Any]] = {
    "line": {"line_width": 2},
    "dashed": {"line_width": 2, "line_dash": "dashed"},
    "rule": {"line_width": 1},
}
_LEGEND_COLUMNS = 4
# Changes that arrive while a run is under way are answered together.
_PAUSE_MILLISECONDS = 10


class Page:
    """One browser tab. Each has its own values."""

    def __init__(self, explorer: Explorer, document: Document) -> None:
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
        start = explorer.start or (explorer.day_zero and f"day {explorer.day_zero} of the data")
        document.template_variables.update(
            start=start,
            plots=len(cells),
            warnings=explorer.warnings,
        )

    def _data(self, layer: Layer, panel: Panel) -> dict[str, np.ndarray]:
        times, values = layer.values.index.to_numpy(float), layer.values.to_numpy(float)
        if start := self.explorer.start:
            times = np.datetime64(start, "s") + np.round(86_400 * times).astype("m8[s]")
        else:
            times = times + self.explorer.day_zero
        # A log axis has no place for zero, which is drawn on its edge.
        return {"x": times, "y": values.clip(panel.limits[0]) if panel.scale == "log" else values}

    def _plot(self, panel: Panel) -> Any:
        dated, log = self.explorer.start is not None, panel.scale == "log"
        plot: Any = figure(
            title=panel.title,
            height=280,
            sizing_mode="stretch_width",
            x_axis_type="datetime" if dated else "linear",
            y_axis_type="log" if log else "linear",
            x_axis_label=None if dated else "Day" if self.explorer.day_zero else "Day of the model",
            y_axis_label=panel.unit,
            x_range=DataRange1d(range_padding=0.02),
            # A linear axis follows the curves that are not hidden.
            y_range=Range1d() if log else DataRange1d(only_visible=True, range_padding=0.06),
            tools="",
            toolbar_location=None,
        )
        items = []
        for layer in panel.layers:
            name = f"{panel.title}: {layer.label}"
            self.sources.append(source := ColumnDataSource(self._data(layer, panel), name=name))
            look = {"source": source, "color": layer.color}
            if layer.kind == "points":
                drawn = plot.scatter(size=2.5 if layer.crowded else 5, fill_color=None, **look)
            else:
                drawn = plot.line(**look, **_LINES[layer.kind])
            items += [(layer.label, [drawn])] * bool(layer.label)
        legend = Legend(items=items, ncols=_LEGEND_COLUMNS, click_policy="hide", location="center")
        legend.update(border_line_color=None, padding=0, margin=0, spacing=6, label_height=12)
        plot.height += 22 * ((len(items) - 1) // _LEGEND_COLUMNS)
        plot.add_layout(legend, "below")
        plot.axis.axis_label_text_font_style = "normal"
        plot.xaxis.ticker.desired_num_ticks = 5
        style = "percent" if panel.scale == "percent" else "decimal"
        plot.yaxis.formatter = CustomJSTickFormatter(
            args={"style": style},
            code="return (tick + 0).toLocaleString('en', {style, maximumSignificantDigits: 6})",
        )
        if dated:
            plot.xaxis.formatter = DatetimeTickFormatter(days="%d %b", months="%b %Y")
        if log:
            plot.yaxis.ticker = plot.ygrid.ticker = FixedTicker()
        _rescale(plot, panel)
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
            # Fade the last curves, so that nobody takes them for those of these values.
            blank = dict.fromkeys(self.explorer.first.headlines, "–")
            self.headlines.text, self.notes.text = markup("headlines", blank, str(error)), ""
            self._fade(True)
            return
        data = (self._data(layer, panel) for panel in view.panels for layer in panel.layers)
        for source, columns in zip(self.sources, data, strict=True):
            source.data = columns
        for plot, panel in zip(self.plots, view.panels, strict=True):
            _rescale(plot, panel)
        self._fade(False)
        self.notes.text = markup("notes", view.notes)
        self.headlines.text = markup("headlines", view.headlines, "")

    def _fade(self, faded: bool) -> None:
        for plot in self.plots:
            plot.styles = {"opacity": "0.2" if faded else "1"}


def _rescale(plot: Any, panel: Panel) -> None:
    if panel.scale == "log":
        plot.y_range.update(start=panel.limits[0], end=panel.limits[1])
        plot.yaxis.ticker.ticks = panel.ticks
