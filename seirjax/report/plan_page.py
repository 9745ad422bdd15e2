"""The report of a plan, which opens with what to do."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from seirjax.plots.panel import Panel
from seirjax.report.chart import Chart
from seirjax.report.pages import render


def write_plan_page(result: Any, levers: pd.DataFrame, panels: Sequence[Panel], page: Path) -> None:
    parts = {"charts": list(map(Chart, panels)), "one": result.projection, "levers": levers}
    page.write_bytes(render("plan.html", result=result, totals=None, links={}, **parts))
