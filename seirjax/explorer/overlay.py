"""A fit's reports, and what any run of its model would expect them to be."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from seirjax.fitting.parameter_space import observation_parameters
from seirjax.fitting.problem import LEAD
from seirjax.fitting.result import Fit
from seirjax.model.formula import Formula
from seirjax.model.parameter import Parameter
from seirjax.model.scenario import Scenario
from seirjax.observation.observation import Channel, reported
from seirjax.observation.reports import lay_out

_REPORTING = ("reporting.", "delay.", "weekday.")


class Overlay:
    """Reports are counted as the fit counted them, so at its estimates the curves are the fit's."""

    def __init__(self, fit: Fit) -> None:
        self.fit, estimates = fit, fit.parameters["estimate"]
        self.channels = tuple(
            Channel(series, Formula(how["of"]), how["counts"], how["likelihood"])
            for series, how in fit.observed.items()
        )
        self.values = estimates[estimates.index.str.startswith(_REPORTING)].to_dict()
        self.lead = float(estimates.get(LEAD, 0.0))
        # Where the first report stands in a grid of whole days that reaches back to day 0.
        self.first = math.ceil(self.lead)
        # The fit may have chosen other series than its settings name.
        settings = replace(fit.settings, observe=fit.observed)
        self.reports, _ = lay_out(self.channels, fit.cases, self.first, settings)

    def parameters(self) -> Iterator[tuple[str, Parameter, float]]:
        """Those of the reporting that the fit used."""
        for about in observation_parameters(self.channels, self.fit.cases):
            yield from ((n, about, self.values[n]) for n in about.elements if n in self.values)

    def observing(self, scenario: Scenario) -> Scenario:
        """The scenario with an output for each series, and days enough for every report."""
        outputs = {_output(channel): channel.formula.text for channel in self.channels}
        model = replace(scenario.model, outputs={**scenario.model.outputs, **outputs})
        days = max(scenario.days, self.first + int(self.fit.cases.days[-1]))
        return replace(scenario, model=model, days=days)

    def _on_model_days(self, values: np.ndarray, places: np.ndarray) -> pd.Series:
        return pd.Series(values, places - self.first + round(self.lead))

    def observed(self, row: int) -> pd.Series:
        places = np.flatnonzero(self.reports.used[row])
        return self._on_model_days(self.reports.observed[row, places], places)

    def expected(self, row: int, table: pd.DataFrame, values: Mapping[str, float]) -> pd.Series:
        """Past the last report, reports go on at their last spacing."""
        channel, reports = self.channels[row], self.reports
        places = np.arange(len(table))
        times = np.maximum(places - self.first + self.lead, 0)
        curve = table.reindex(columns=[_output(channel)]).to_numpy()[:, 0]
        if self.lead != self.first and np.isfinite(curve).all():
            curve = CubicSpline(places, curve)(times)
        weekday = self.fit.cases.table.index[0].weekday() if self.fit.cases.dated else 0
        weekdays = (places - self.first + weekday) % 7
        curve = np.asarray(reported(channel, curve, dict(values), weekdays, self.first > 0))
        used = np.flatnonzero(reports.used[row])
        since = reports.since[row, used]
        if channel.counts == "new":
            step = used[-1] - since[-1]
            later = places[used[-1] + step :: step]
            places = np.r_[used, later]
            curve = curve[places] - curve[np.r_[since, later - step]]
        elif channel.counts == "total" and not self.first:
            curve = curve - curve[since[0]] + reports.base[row, used[0]]
        return self._on_model_days(np.maximum(curve, 0), places)


def _output(channel: Channel) -> str:
    return f"explored_{channel.series}"
