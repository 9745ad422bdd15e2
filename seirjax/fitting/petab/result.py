"""`PetabFit`: what fitting a PEtab problem returns, and the folder that it is saved in.

Opening and drawing one needs neither `petab` nor libSBML.
"""

import math
import shlex
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NoReturn

import msgspec
import numpy as np
import pandas as pd

from seirjax.errors import InputError, unknown
from seirjax.fitting.diagnostics.identifiability import FIXED
from seirjax.fitting.petab.columns import CURVE, OBSERVABLE
from seirjax.fitting.storage.record import Printed
from seirjax.fitting.storage.saved import (
    PETAB,
    Columns,
    fit_file,
    opened_settings,
    read_versioned,
    stored_settings,
)
from seirjax.fitting.summary.tables import COLUMNS
from seirjax.io.files import staged, write_csv, write_json
from seirjax.io.scenario_file import only_for_fit
from seirjax.problems.settings import Settings

FORMAT_VERSION = 1
_NUMBERS = {
    "parameters": COLUMNS[:3],
    "fitted": ["time", "measurement", "simulation", "lower", "upper", "sigma", "residual"],
    "curves": ["time", "simulation"],
}
# Past this many, a figure's panels are too small to read. The report has them all.
_MOST_PANELS = 32


class PetabFitFile(msgspec.Struct):
    """The schema of its fit.json. `likelihood` and `aic` are for other readers."""

    kind: str
    format_version: int
    loss: float
    converged: bool
    model_name: str
    source: str
    warnings: list[str]
    notes: list[str]
    observed: dict[str, dict[str, str]]
    conditions: dict[str, str]
    time_unit: str
    search: dict[str, Any]
    versions: dict[str, str]
    likelihood: str
    aic: float
    settings: dict[str, Any]
    tables: dict[str, Columns]


_PLAIN = PetabFitFile.__struct_fields__[2:-4]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PetabFit(Printed):
    """A fitted PEtab problem. What is not described here is as in `Fit`.

    Attributes:
        parameters: The rows of the parameter table, on their natural scale.
        fitted: The measurement table, with the `simulation`, its 95% prediction band, the noise's
            `sigma`, and the `residual` in units of that.
        curves: Each observable between its measurements.
        loss: PEtab's negative log-likelihood. No prior is in it.
        search: Also `nominal_loss`, and in `objectives` where each start ended.
    """

    model_name: str
    source: str
    loss: float
    converged: bool
    parameters: pd.DataFrame
    fitted: pd.DataFrame
    curves: pd.DataFrame
    covariance: pd.DataFrame
    observed: dict[str, dict[str, str]]
    conditions: dict[str, str]
    time_unit: str
    search: dict[str, Any]
    settings: Settings
    notes: list[str]
    warnings: list[str]
    versions: dict[str, str]

    @property
    def title(self) -> str:
        return f"{self.model_name} fitted to {len(self.fitted):,} measurements"

    @property
    def likelihood(self) -> str:
        return "+".join(dict.fromkeys(each["likelihood"] for each in self.observed.values()))

    @property
    def aic(self) -> float:
        return 2 * self.loss + 2 * len(self.covariance)

    @property
    def scenario(self) -> NoReturn:
        """Every job that takes a fit asks for this."""
        raise only_for_fit(self.model_name)

    def _headline(self) -> str:
        nominal = self.search["nominal_loss"]
        before = "" if nominal is None else f" At the nominal values the loss is {nominal:.4f}."
        return f"{self.title}\n\n{self._verdict()}{before}"

    def _overview(self) -> pd.DataFrame:
        table = self.parameters
        return table[(table["status"] != FIXED) | table.index.isin(self.settings.fix)]

    def plot(self, series: str | None = None, *, ax: Any = None) -> Any:
        """The measurements against the fit: of all observables, or of one."""
        from seirjax.fitting.petab.panels import fitted_panels
        from seirjax.plots.draw import draw_alone

        if series is not None and series not in self.observed:
            raise unknown("observable", series, self.observed)
        rows = self.fitted if series is None else self.fitted[self.fitted[OBSERVABLE] == series]
        panels = fitted_panels(replace(self, fitted=rows))
        if len(panels) == 1:
            return draw_alone(panels[0], ax)
        if ax is not None:
            raise InputError(f"That takes {len(panels)} panels, so leave out ax.")
        return np.array(self._figure(panels, shown=True).axes)

    def plot_residuals(self) -> Any:
        from seirjax.fitting.petab.panels import residual_panels

        return np.array(self._figure(residual_panels(self), shown=True).axes)

    def _figure(self, panels: list[Any], shown: bool = False) -> Any:
        from seirjax.plots.draw import grid_figure

        cut = f" (the first {_MOST_PANELS} of {len(panels)} series)" * (len(panels) > _MOST_PANELS)
        panels = panels[:_MOST_PANELS]
        blocks = [[panel] for panel in panels] if len(panels) <= 8 else [panels]
        return grid_figure(blocks, self.title[:80] + cut, shown=shown)

    def save(self, folder: str | Path, *, diagnostics: bool = False) -> Path:
        """Write the tables, the figure and the report. `diagnostics` adds residuals.png."""
        from seirjax.fitting.petab.panels import fitted_panels, residual_panels
        from seirjax.plots.style import write_figure
        from seirjax.report.chart import Chart
        from seirjax.report.fit_page import Row
        from seirjax.report.pages import render

        fitted, residuals = fitted_panels(self), residual_panels(self)
        page = render(
            "petab.html",
            fit=self,
            series=list(map(Chart, fitted)),
            residuals=list(map(Chart, residuals)),
            rows=[Row._make([*row, "", ""]) for row in self.parameters[COLUMNS].itertuples()],
            command=shlex.join(["seirjax", "fit", self.source, *self._flags()]),
        )
        with staged(folder) as scratch:
            write_json(msgspec.to_builtins(self._file()), scratch / "fit.json")
            write_csv(self.parameters.reset_index(), scratch / "parameters.csv")
            write_csv(self.fitted, scratch / "fitted.csv")
            write_figure(self._figure(fitted), scratch / "fit.png")
            (scratch / "report.html").write_bytes(page)
            if diagnostics:
                write_figure(self._figure(residuals), scratch / "residuals.png")
        return Path(folder)

    def _flags(self) -> list[str]:
        settings = self.settings
        pairs = [
            *(("--fix", f"{name}={value}") for name, value in settings.fix.items()),
            *(("--free", name) for name in settings.free),
            *(
                ("--bounds", f"{name}={low}:{high}")
                for name, (low, high) in settings.bounds.items()
            ),
            *(("--prior", f"{name}={prior}") for name, prior in settings.priors.items()),
            ("--starts", str(settings.starts)),
            ("--seed", str(settings.seed)),
            ("--optimizer", settings.optimizer) if isinstance(settings.optimizer, str) else (),
            () if settings.default_priors else ("--no-priors",),
        ]
        return [word for pair in pairs for word in pair]

    def _file(self) -> PetabFitFile:
        tables = {name: getattr(self, name) for name in (*_NUMBERS, "covariance")}
        return PetabFitFile(
            kind=PETAB,
            format_version=FORMAT_VERSION,
            **{name: getattr(self, name) for name in _PLAIN},
            likelihood=self.likelihood,
            aic=self.aic,
            settings=stored_settings(self.settings),
            tables={name: _columns(table) for name, table in tables.items()},
        )


def read_petab_fit(path: str | Path) -> PetabFit:
    return read_versioned(fit_file(path), FORMAT_VERSION, {}, _opened, "")


def _opened(content: dict[str, Any]) -> PetabFit:
    file = msgspec.convert(content, PetabFitFile)
    tables = {
        name: pd.DataFrame(file.tables[name]).astype(dict.fromkeys(numbers, float))
        for name, numbers in _NUMBERS.items()
    }
    covariance = pd.DataFrame(file.tables["covariance"]).set_index("parameter")
    fit = PetabFit(
        **{name: getattr(file, name) for name in _PLAIN},
        parameters=tables["parameters"].set_index("parameter")[COLUMNS],
        fitted=tables["fitted"].astype(dict.fromkeys(CURVE, str)),
        curves=tables["curves"].astype(dict.fromkeys(CURVE, str)),
        covariance=covariance[list(covariance.index)].astype(float),
        settings=opened_settings(file.settings),
    )
    repr(fit)
    return fit


def _columns(table: pd.DataFrame) -> Columns:
    """JSON has no infinity, which is the time of a steady state."""
    table = table.reset_index(drop=table.index.name is None)
    return {
        name: [None if pd.isna(x) else str(x) if x in (math.inf, -math.inf) else x for x in column]
        for name, column in table.items()
    }
