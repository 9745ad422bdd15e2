"""The report of a projection, which opens with its answer."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from seirjax.plots.panel import Panel
from seirjax.report.chart import Chart
from seirjax.report.pages import render


def write_projection(result: Any, panels: Sequence[Panel], page: Path) -> None:
    _write(result, page, charts=list(map(Chart, panels)), one=result, totals=None, links={})


def write_regions(result: Any, pages: Mapping[str, str], page: Path) -> None:
    """Write the page of several regions, which links to each one's own."""
    links = {region: f"./{quote(name)}" for region, name in pages.items()}
    one = next(iter(result.results.values()))
    _write(result, page, charts=[], one=one, totals=result.totals, links=links)


def _write(result: Any, page: Path, **parts: Any) -> None:
    page.write_bytes(render("projection.html", result=result, **parts))
