"""`Fit`: what fitting returns, its figures, and the folder that it is saved in.

matplotlib takes a third of a second to import, so the figures are imported when they are drawn.
"""

import datetime
import html
import math
import platform
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any
from warnings import warn

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from seirjax import __version__
from seirjax.data.cases import Cases
from seirjax.errors import InputError, import_extra
from seirjax.findings import Finding, worded
from seirjax.fitting.diagnostics.identifiability import DETERMINED, FIXED
from seirjax.fitting.sampling import Sample, sample_of
from seirjax.fitting.specification import Retry, Specification
from seirjax.fitting.storage.replay import density_at, specification_of
from seirjax.fitting.storage.rerun import reruns
from seirjax.fitting.storage.saved import identity, write_record
from seirjax.fitting.summary.present import present_of, with_present
from seirjax.inference.density import Density
from seirjax.inference.laplace import TAILS
from seirjax.io.files import staged, write_csv
from seirjax.io.readable import readable
from seirjax.model.scenarios.changes import starting_on
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.values import covariates_in, following
from seirjax.observation.observation import choose_observations, formulas_of
from seirjax.problems.covariates import covariate_values
from seirjax.problems.problem import LEAD
from seirjax.problems.settings import Settings
from seirjax.problems.setup import Role
from seirjax.report.course import of_the_filter, on_the_datas_days, summary
from seirjax.report.present import Present
from seirjax.runtime.progress import Progress
from seirjax.runtime.threads import computing_on


@cache
def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("jax", "diffrax", "optax", "numpy")}
    return {"seirjax": __version__, "python": platform.python_version(), **libraries}


class _WithPresent:
    """A field of `Fit` that the present completes, which is worked out only once it is read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, fit: "Fit | None", owner: type | None = None) -> Any:
        if fit is None:
            # This tells `dataclass` that the field has no default.
            raise AttributeError(self.name)
        return (fit._with_present if fit._awaits_present else vars(fit))[self.name]

    def __set__(self, fit: "Fit", value: Any) -> None:
        vars(fit)[self.name] = value


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """A fitted model. It is a source for `simulate`, `simulate_batch` and `sensitivity`.

    Attributes:
        parameters: Each one's `estimate`, 95% interval (`lower`, `upper`) and `status`.
        derived: The same for R0, the present R (`R_now`), growth, the doubling time and peaks.
        fitted: The data against the fit, with prediction bands, residuals, R and compartments.
        loss: Minus the log-likelihood, or with `sqrt` half the sum of squares. No prior is in it.
        converged: Whether the optimizer reached a minimum.
        describes_data: False if the model is plainly and persistently off some series.
        warnings: What to know before using these numbers. Each is a `str` with a `code`.
        notes: How the fit was set up, likewise.
        settings: As they were asked for. `specification` has what the defaults made of them.
        retries: Each further search with a changed problem: its `code`, `change`, `loss`, and
            whether it was `kept`. None in a fit that was saved before format 3.
        observed: For each series that was fitted, what it observes, how, and its likelihood.
        search: How many starts there were, and how many agreed or failed. In a stochastic fit,
            `search["filter"]` has the likelihood's `monte_carlo_error`, and whether it `collapsed`.
        covariance: Laplace's, with those named in `search["on_log_scale"]` as logarithms.
        profiles: With `intervals="profile"`, each profile's points.
        draws: With `intervals="nuts"` or `stochastic=True`, the draws.
        final_state: The state at the last report, by name: its `estimate`, then its covariance.
            None in a fit that was saved in format 1.
        cases: The data in the window that was fitted.
        given: The scenario that was fitted. None once reopened, if its model was Python functions.
    """

    given: Scenario | None
    cases: Cases
    settings: Settings
    loss: float
    converged: bool
    describes_data: bool
    observed: dict[str, dict[str, Any]]
    search: dict[str, Any]
    parameters: pd.DataFrame
    derived: pd.DataFrame = _WithPresent()
    fitted: pd.DataFrame
    covariance: pd.DataFrame
    profiles: pd.DataFrame | None = None
    draws: pd.DataFrame | None = None
    final_state: pd.DataFrame | None = None
    notes: list[Finding] = field(default_factory=list)
    warnings: list[Finding] = _WithPresent()  # type: ignore[assignment]
    retries: list[Retry] | None = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=versions)
    model_name: str = ""
    # True of a new fit. A saved one opens with its tables and warnings as they were.
    _awaits_present: bool = False

    def __post_init__(self) -> None:
        if self.given:
            object.__setattr__(self, "model_name", self.given.model.name)

    @property
    def stated(self) -> Scenario:
        """The scenario that the fit started from."""
        if self.given is None:
            raise InputError(
                f"This fit's model, {self.model_name}, holds Python functions, which a saved fit "
                "cannot keep. Open it with load_fit(path, model=YOUR_MODEL), or write the rates "
                "as formulas."
            )
        return self.given

    @property
    def specification(self) -> Specification:
        """The `scenario`, `cases` and `settings` that were fitted, after all defaults and retries.

        Its settings name every series, likelihood, free parameter, bound and prior.
        """
        return specification_of(self)

    @cached_property
    def present(self) -> Present | None:
        """R and growth at the last report, and `probability_growing`. None if there is no R."""
        return present_of(self, vars(self)["derived"], vars(self)["warnings"])

    @cached_property
    def _with_present(self) -> dict[str, Any]:
        derived = with_present(vars(self)["derived"], self.present)
        return {"derived": derived, "warnings": self._all_warnings}

    @property
    def _all_warnings(self) -> list[Finding]:
        """Its warnings, after that of a contradicted end, which an earlier release did not save."""
        own, said = vars(self)["warnings"], self.present and self.present.contradiction
        return [said, *own] if said and said not in own else own

    @cached_property
    def problem(self) -> Density:
        """The log posterior as pure JAX functions, whose `start` is this fit's mode."""
        return density_at(self)

    @cached_property
    def scenario(self) -> Scenario:
        """The model at the estimates, from its day 0 to the last report."""
        stated, estimates = self.stated, self.parameters["estimate"].to_dict()
        model, lead = stated.model, round(estimates.get(LEAD, 0.0))
        values = {name: value for name, value in estimates.items() if name in model.elements}
        # Unless they were set, formulas and what remains of N must go on following the rest.
        moving = following(model, {*stated.parameters, *self.settings.fix, *self.covariance.index})
        values = {name: value for name, value in values.items() if name not in moving}
        values |= covariates_in(model, stated.parameters)
        days = lead + math.ceil(self.cases.days[-1])
        series = formulas_of(model, choose_observations(model, self.cases, self.observed, "auto"))
        scenario = replace(stated, parameters=values, days=days, name=self.title, series=series)
        measured = covariate_values(stated, self.cases, self.settings, estimates.get(LEAD, 0.0))
        if not self.cases.dated:
            return replace(scenario, parameters=values | measured, start=None, dated=())
        scenario = starting_on(scenario, self.cases.table.index[0] - datetime.timedelta(days=lead))
        dated = dict.fromkeys([*scenario.dated, *(n for n in measured if n.endswith(".start"))])
        return replace(scenario, parameters={**scenario.parameters, **measured}, dated=(*dated,))

    @property
    def title(self) -> str:
        return f"{self.model_name} fitted to {self.cases.region or Path(self.cases.source).name}"

    @property
    def likelihood(self) -> str:
        """The name of the likelihood, or several joined by `+` if the series differ."""
        return "+".join(dict.fromkeys(series["likelihood"] for series in self.observed.values()))

    @property
    def aic(self) -> float | None:
        """Akaike's criterion, or None with `sqrt` or a drift.

        The first is no likelihood, and the second has no fixed number of parameters.
        """
        if "sqrt" in self.likelihood.split("+") or self._knots:
            return None
        return 2 * self.loss + 2 * len(self.covariance)

    @property
    def rt(self) -> pd.DataFrame | None:
        """R on each report, its growth rate a day, and the probability that it is over 1."""
        if "Rt" not in self.fitted:
            return None
        table, derived = self.fitted[["Rt", "Rt_lower", "Rt_upper"]], vars(self)["derived"]
        if "growth_rate_lower" in self.fitted:
            table = table.join(self.fitted[[name.replace("Rt", "growth_rate") for name in table]])
        elif {"generation_mean", "generation_sd"} <= set(derived.index):
            # Euler and Lotka's equation, for a gamma distribution with that mean and sd.
            mean, sd = derived["estimate"][["generation_mean", "generation_sd"]]
            rates = (table ** ((sd / mean) ** 2) - 1) * mean / sd**2
            table = table.join(rates.rename(columns=lambda name: name.replace("Rt", "growth_rate")))
        with np.errstate(all="ignore"):
            middle, lower, upper = np.log(table.to_numpy()[:, :3].T)
            if "growth_rate_lower" in self.fitted:
                middle, lower, upper = table.to_numpy()[:, 3:].T
            half_width = np.where(middle > 0, middle - lower, upper - middle)
            return table.assign(probability_above_1=ndtr(ndtri(TAILS[1]) * middle / half_width))

    @property
    def filtered(self) -> pd.DataFrame | None:
        """In a stochastic fit, each compartment given the reports so far, with its 95% interval."""
        table = self.fitted.filter(regex=r"_filtered(_lower|_upper)?$")
        table = table.rename(columns=lambda name: "".join(name.rsplit("_filtered", 1)))
        return table if self.settings.stochastic else None

    def sample(
        self, n: int = 1000, seed: int = 0, *, device: str = "auto", progress: Progress = None
    ) -> pd.DataFrame:
        """Draw from the posterior: a row for each draw, and a column for each estimated parameter.

        The draws check themselves. If they cannot be trusted, a Python warning says why, and
        `attrs["warnings"]` keeps it. `simulate_batch(fit, table)` runs them.
        """
        with computing_on(device):
            table, findings = self._draw(n, seed, progress)
        table = table[list(self.covariance)].copy()
        table.attrs = {f"{kind}s": worded(findings, kind) for kind in ("note", "warning")}
        for line in table.attrs["warnings"]:
            warn(line, stacklevel=2)
        return table

    def _draw(self, count: int, seed: int, progress: Progress) -> Sample:
        return sample_of(self, count, seed, progress)

    def plot(self, series: str | None = None, *, ax: Any = None) -> Any:
        """Draw the data against the fit: all panels, or that of one series, `totals` or `Rt`."""
        from seirjax.plots.fit import plot_fit

        return plot_fit(self, series, ax)

    def plot_residuals(self, *, ax: Any = None) -> Any:
        """Draw each series' residuals over time. `ax` holds one for each."""
        from seirjax.plots.fit_checks import plot_residuals

        return plot_residuals(self, ax)

    def plot_profiles(self, *, ax: Any = None) -> Any:
        """Draw each parameter's profile likelihood. `ax` holds one for each."""
        from seirjax.plots.fit_checks import plot_profiles

        return plot_profiles(self, ax)

    def plot_pairs(self, names: list[str] | None = None, *, ax: Any = None) -> Any:
        """Draw the joint uncertainty of the parameters that trade off most. `ax` is a grid."""
        from seirjax.plots.fit_checks import plot_pairs

        return plot_pairs(self, names, ax)

    def to_arviz(self) -> Any:
        """Give the draws as an xarray DataTree in ArviZ's layout."""
        if self.draws is None:
            raise InputError('This fit has no draws. Fit with intervals="nuts".')
        xarray = import_extra("xarray", "nuts", "Giving draws to ArviZ")
        draws = xarray.Dataset.from_dataframe(self.draws)
        groups = {"posterior": draws.drop_vars("diverging", errors="ignore")}
        groups |= {"sample_stats": draws[["diverging"]]} if "diverging" in draws else {}
        return xarray.DataTree.from_dict(groups)

    def save(self, folder: str | Path, *, diagnostics: bool = False) -> Path:
        """Write the tables, the figure and the report. `load_fit` opens them again.

        `diagnostics` adds the figures of residuals and pairs, as profiles and NUTS always do.
        """
        with staged(folder) as scratch:
            self._write(scratch, Path(folder), diagnostics or self.settings.intervals != "laplace")
        return Path(folder)

    def _write(self, folder: Path, home: Path, diagnostics: bool, of_many: bool = False) -> None:
        """Write the files, which will end up in `home`.

        One `of_many` regions links to their index, and skips the report's slow checks.
        """
        from seirjax.plots import fit_checks
        from seirjax.plots.fit import fit_figure
        from seirjax.plots.style import write_figure
        from seirjax.report.fit_page import fit_page

        write_record(self, folder)
        page = fit_page(self, reruns(self, home, not of_many), identity(folder), of_many)
        (folder / "report.html").write_bytes(page)
        for name in ("parameters", "derived", "fitted", "filtered", "rt", "profiles", "draws"):
            if (table := getattr(self, name)) is not None:
                write_csv(table.reset_index(drop=name == "profiles"), folder / f"{name}.csv")
        write_figure(fit_figure(self), folder / "fit.png")
        if self.profiles is not None:
            write_figure(fit_checks.profiles_figure(self), folder / "profiles.png")
        if self.settings.intervals == "nuts":
            self.to_arviz().to_netcdf(folder / "draws.nc", engine="h5netcdf")
        if diagnostics:
            write_figure(fit_checks.residuals_figure(self), folder / "residuals.png")
        if diagnostics and len(self.covariance) > 1:
            write_figure(fit_checks.pairs_figure(self), folder / "pairs.png")

    @property
    def _knots(self) -> list[str]:
        return [name for name, role in self.search.get("roles", {}).items() if role == Role.KNOT]

    def _verdict(self) -> str:
        search = self.search
        if "filter" in search:
            return of_the_filter(self)
        failed = f", {search['failed']} failed" if search["failed"] else ""
        return (
            f"Loss {self.loss:.4f} ({self.likelihood}). "
            f"{'Converged' if self.converged else 'Not converged'}: {search['agreed']} of "
            f"{search['starts']} starts agreed{failed}."
        )

    def _headline(self) -> str:
        said = "\n".join(summary(self))
        return f"{self.title}, {self.cases.span}\n\n{said}\n\n{self._verdict()}"

    def _overview(self) -> pd.DataFrame:
        """List the free parameters, those that the user fixed, and what follows from them."""
        table, derived = self.parameters, self.derived
        shown = (table["status"] != FIXED) | table.index.isin(self.settings.fix)
        # Knots are many, and `plot("Rt")` shows what they do.
        table = table[shown & ~table.index.isin(self._knots)]
        if derived.empty:
            return table
        # Peaks are many, and those that the data leave open are kept for `derived`.
        vague = derived.index.str.startswith("peak") & (derived["status"] != DETERMINED)
        return pd.concat([table, on_the_datas_days(self, derived[~vague])]).rename_axis("parameter")

    def __repr__(self) -> str:
        table = self._overview().map(readable).rename_axis(None).to_string()
        return "\n".join([self._headline(), table, *self.warnings])

    def _repr_html_(self) -> str:
        lines = [f"<p>{html.escape(line)}</p>" for line in self._headline().splitlines() if line]
        warnings = [f"<p>{html.escape(line)}</p>" for line in self.warnings]
        return "".join([*lines, self._overview().map(readable).to_html(), *warnings])
