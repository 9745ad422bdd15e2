"""`PetabFit`: what fitting a PEtab problem returns, and the folder that it is saved in.

Opening and drawing one needs neither `petab` nor libSBML.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NoReturn

import jax
import msgspec
import numpy as np
import pandas as pd

from seirjax.errors import InputError, unknown
from seirjax.fitting.petab import sampling
from seirjax.fitting.petab.columns import CURVE, OBSERVABLE
from seirjax.fitting.result import Fit
from seirjax.fitting.sampling import Sample
from seirjax.fitting.storage import saved
from seirjax.fitting.storage.rerun import fit_command, setting_flags
from seirjax.fitting.summary.tables import COLUMNS
from seirjax.inference.density import Density
from seirjax.io.files import staged, write_csv
from seirjax.io.scenario_file import only_for_fit
from seirjax.problems.settings import Settings
from seirjax.runtime.progress import Progress

_MIGRATIONS = (saved.with_no_codes,)
_NUMBERS = {
    "parameters": COLUMNS[:3],
    "fitted": ["time", "measurement", "simulation", "lower", "upper", "sigma", "residual"],
    "curves": ["time", "simulation"],
}
# Past this many, a figure's panels are too small to read. The report has them all.
_MAX_PANELS = 32


class PetabFitFile(saved.OutcomeFile):
    kind: str
    source: str
    conditions: dict[str, str]
    time_unit: str
    tables: dict[str, saved.Columns]


def _refuse(fit: Fit, *_: Any, **__: Any) -> NoReturn:
    raise only_for_fit(fit.model_name)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PetabFit(Fit):
    """The `Fit` of a PEtab problem. It has no scenario, cases or derived quantities.

    Attributes:
        parameters: The rows of the parameter table, on their natural scale.
        fitted: The measurement table, with the `simulation`, its 95% prediction band, the noise's
            `sigma`, and the `residual` in units of that.
        curves: Each observable between its measurements.
        loss: PEtab's negative log-likelihood. No prior is in it.
        search: Also `nominal_loss`, and in `objectives` where each start ended.
    """

    source: str
    curves: pd.DataFrame
    conditions: dict[str, str]
    time_unit: str
    # What the files held. A saved fit reads them again from `source`.
    _study: Any = None
    given: None = None
    describes_data: None = None  # type: ignore[assignment]
    derived: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=COLUMNS))

    # Every other job that takes a fit asks for one of these.
    cases: ClassVar = property(_refuse)  # type: ignore[misc]
    stated = property(_refuse)
    plot_pairs = _refuse

    @property
    def title(self) -> str:
        return f"{self.model_name} fitted to {len(self.fitted):,} measurements"

    @cached_property
    def problem(self) -> Density:
        """The log posterior as pure JAX functions, whose `start` holds this fit's estimates."""
        with jax.enable_x64(True):
            return sampling.density_of(self)

    def _draw(self, count: int, seed: int, progress: Progress = None) -> Sample:
        return sampling.sample_of(self, count, seed, progress)

    def _headline(self) -> str:
        nominal = self.search["nominal_loss"]
        before = "" if nominal is None else f" At the nominal values the loss is {nominal:.4f}."
        return f"{self.title}\n\n{self._verdict()}{before}"

    def plot(self, series: str | None = None, *, ax: Any = None) -> Any:
        """Draw the measurements against the fit: of all observables, or of one."""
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

    def plot_residuals(self, *, ax: Any = None) -> Any:
        """Draw each observable's residuals, in a figure of their own."""
        from seirjax.fitting.petab.panels import residual_panels

        if ax is not None:
            raise InputError("A PEtab problem's residuals take a whole figure, so leave out ax.")
        return np.array(self._figure(residual_panels(self), shown=True).axes)

    def _figure(self, panels: list[Any], shown: bool = False) -> Any:
        from seirjax.plots.draw import grid_figure

        cut = f" (the first {_MAX_PANELS} of {len(panels)} series)" * (len(panels) > _MAX_PANELS)
        panels = panels[:_MAX_PANELS]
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
        # No flag can name an optimizer that is a Python object.
        settings = self.settings
        if saved.custom_settings(settings):
            settings = replace(settings, optimizer=Settings().optimizer)
        page = render(
            "petab.html",
            fit=self,
            series=list(map(Chart, fitted)),
            residuals=list(map(Chart, residuals)),
            rows=[Row._make([*row, "", ""]) for row in self.parameters[COLUMNS].itertuples()],
            command=fit_command([self.source], setting_flags(settings) or []),
        )
        with staged(folder) as scratch:
            saved.write_file(self._file(), scratch / "fit.json")
            write_csv(self.parameters.reset_index(), scratch / "parameters.csv")
            write_csv(self.fitted, scratch / "fitted.csv")
            write_figure(self._figure(fitted), scratch / "fit.png")
            (scratch / "report.html").write_bytes(page)
            if diagnostics:
                write_figure(self._figure(residuals), scratch / "residuals.png")
        return Path(folder)

    def _file(self) -> PetabFitFile:
        tables = {name: getattr(self, name) for name in (*_NUMBERS, "covariance")}
        return PetabFitFile(
            **saved.stored_outcome(self, _MIGRATIONS),
            kind=saved.PETAB,
            source=self.source,
            conditions=self.conditions,
            time_unit=self.time_unit,
            tables={name: _columns(table) for name, table in tables.items()},
        )


def read_petab_fit(path: str | Path) -> PetabFit:
    return saved.read_versioned(saved.fit_file(path), _MIGRATIONS, _opened, "")


def _opened(content: dict[str, Any]) -> PetabFit:
    file = msgspec.convert(content, PetabFitFile)
    tables = {
        name: pd.DataFrame(file.tables[name]).astype(dict.fromkeys(numbers, float))
        for name, numbers in _NUMBERS.items()
    }
    covariance = pd.DataFrame(file.tables["covariance"]).set_index("parameter")
    fit = PetabFit(
        **saved.opened_outcome(file),
        source=file.source,
        conditions=file.conditions,
        time_unit=file.time_unit,
        parameters=tables["parameters"].set_index("parameter")[COLUMNS],
        fitted=tables["fitted"].astype(dict.fromkeys(CURVE, str)),
        curves=tables["curves"].astype(dict.fromkeys(CURVE, str)),
        covariance=covariance[list(covariance.index)].astype(float),
    )
    repr(fit)
    return fit


def _columns(table: pd.DataFrame) -> saved.Columns:
    """List a table by column, with a steady state's infinite time as text for JSON."""
    table = table.reset_index(drop=table.index.name is None)
    return {
        name: [None if pd.isna(x) else str(x) if x in (math.inf, -math.inf) else x for x in column]
        for name, column in table.items()
    }
