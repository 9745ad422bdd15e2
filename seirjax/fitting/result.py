"""`Fit`: what fitting returns, its figures, and the folder that it is saved in.

matplotlib takes a third of a second to import, so the figures are imported when they are drawn.
"""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from seirjax.errors import InputError, import_extra
from seirjax.fitting.petab.result import read_petab_fit
from seirjax.fitting.storage.record import FitRecord
from seirjax.fitting.storage.saved import holds_petab, read_record, write_record
from seirjax.io.files import staged, write_csv
from seirjax.model.model import Model


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(FitRecord):
    """A fitted model. It is a source for `simulate`, `simulate_batch` and `sensitivity`.

    Attributes:
        parameters: Each one's `estimate`, 95% interval (`lower`, `upper`) and `status`.
        derived: The same for R0, the growth rate, the doubling time and peaks.
        fitted: The data against the fit, with prediction bands, residuals, R and compartments.
        loss: Minus the log-likelihood, or with `sqrt` half the sum of squares. No prior is in it.
        converged: Whether the optimizer reached a minimum.
        describes_data: False if the model is plainly and persistently off some series.
        warnings: What to know before using these numbers, in plain words.
        notes: How the fit was set up.
        observed: For each series that was fitted, what it observes, how, and its likelihood.
        search: How many starts there were, and how many agreed or failed. In a stochastic fit,
            `search["filter"]` has the likelihood's `monte_carlo_error`, and whether it `collapsed`.
        covariance: Laplace's, with those named in `search["on_log_scale"]` as logarithms.
        profiles: With `intervals="profile"`, each profile's points.
        draws: With `intervals="nuts"` or `stochastic=True`, the draws.
        final_state: The state at the last report, by name: its `estimate`, then its covariance.
            None in a fit that was saved in format 1.
        cases: The data in the window that was fitted.
    """

    def plot(self, series: str | None = None, *, ax: Any = None) -> Any:
        """The data against the fit: all panels, or that of one series, `totals` or `Rt`."""
        from seirjax.plots.fit import plot_fit

        return plot_fit(self, series, ax)

    def plot_residuals(self, *, ax: Any = None) -> Any:
        """Each series' residuals over time. `ax` holds one for each."""
        from seirjax.plots.fit_checks import plot_residuals

        return plot_residuals(self, ax)

    def plot_profiles(self, *, ax: Any = None) -> Any:
        """Each parameter's profile likelihood. `ax` holds one for each."""
        from seirjax.plots.fit_checks import plot_profiles

        return plot_profiles(self, ax)

    def plot_pairs(self, names: list[str] | None = None, *, ax: Any = None) -> Any:
        """Joint uncertainty, by default of the parameters that trade off most. `ax` is a grid."""
        from seirjax.plots.fit_checks import plot_pairs

        return plot_pairs(self, names, ax)

    def to_arviz(self) -> Any:
        """The draws as an xarray DataTree in ArviZ's layout."""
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
            write_fit(self, scratch, Path(folder))
            if diagnostics or self.settings.intervals != "laplace":
                _write_diagnostics(self, scratch)
        return Path(folder)


def load_fit(path: str | Path, model: Model | None = None) -> Fit:
    """Open a saved fit, from its folder or its fit.json.

    A `model` is needed only to run a fit again whose rates were Python functions.
    """
    if holds_petab(path):
        return read_petab_fit(path)  # type: ignore[return-value]
    record = read_record(path, model)
    return Fit(**{part.name: getattr(record, part.name) for part in fields(record)})


def write_fit(fit: Fit, folder: Path, home: Path, brief: bool = False) -> None:
    """The files will end up in `home`. `brief` spares the report its slower checks."""
    from seirjax.fitting.storage.report import write_report
    from seirjax.plots import fit_checks
    from seirjax.plots.fit import fit_figure
    from seirjax.plots.style import write_figure

    write_record(fit, folder)
    write_report(fit, folder, home, brief)
    for name in ("parameters", "derived", "fitted", "filtered", "rt", "profiles", "draws"):
        if (table := getattr(fit, name)) is not None:
            write_csv(table.reset_index(drop=name == "profiles"), folder / f"{name}.csv")
    write_figure(fit_figure(fit), folder / "fit.png")
    if fit.profiles is not None:
        write_figure(fit_checks.profiles_figure(fit), folder / "profiles.png")
    if fit.settings.intervals == "nuts":
        fit.to_arviz().to_netcdf(folder / "draws.nc", engine="h5netcdf")


def _write_diagnostics(fit: Fit, folder: Path) -> None:
    from seirjax.plots import fit_checks
    from seirjax.plots.style import write_figure

    write_figure(fit_checks.residuals_figure(fit), folder / "residuals.png")
    if len(fit.covariance) > 1:
        write_figure(fit_checks.pairs_figure(fit), folder / "pairs.png")
