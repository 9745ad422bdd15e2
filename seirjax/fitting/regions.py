"""`fit_regions`: the same fit for every region of a file, here or on a cluster."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from seirjax.data.cases import Cases
from seirjax.data.read import read_regions
from seirjax.data.timeline import plain
from seirjax.errors import InputError, NoResultError, SeirjaxError
from seirjax.fitting.fit import fit_cases
from seirjax.fitting.optimize.multistart import Progress
from seirjax.fitting.plan import Plan, plan_for
from seirjax.fitting.result import Fit, write_fit
from seirjax.io.files import folder_name, staged, write_csv
from seirjax.report.index_page import write_index
from seirjax.runtime.cluster import run_tasks
from seirjax.runtime.devices import select
from seirjax.runtime.threads import run_in_threads


@dataclass(frozen=True, repr=False)
class RegionFits:
    """`fits` holds each region's `Fit`, and `reasons` says why any other region has none."""

    fits: dict[str, Fit]
    reasons: dict[str, str]

    @property
    def regions(self) -> pd.DataFrame:
        """A row for each region: how its fit went, or the reason for none."""
        rows = {name: _overview(fit) for name, fit in self.fits.items()}
        rows |= {name: {"ok": False, "reason": reason} for name, reason in self.reasons.items()}
        table = pd.DataFrame.from_dict(rows, "index").rename_axis("region").sort_index()
        return table.reindex(columns=[*table.columns.drop("reason", errors="ignore"), "reason"])

    @property
    def parameters(self) -> pd.DataFrame:
        return self._stacked("parameters")

    def _stacked(self, table: str) -> pd.DataFrame:
        return pd.concat({n: getattr(fit, table) for n, fit in self.fits.items()}, names=["region"])

    def save(self, folder: str | Path, progress: Progress | None = None) -> None:
        """A subfolder for each region, and tables of all of them with a `region` column."""
        with staged(folder) as scratch:
            subfolders = subfolders_of(list(self.fits))
            for done, (name, fit) in enumerate(self.fits.items(), 1):
                own = subfolders[name]
                (scratch / own).mkdir()
                write_fit(fit, scratch / own, Path(folder, own), brief=True)
                if progress:
                    progress(done, len(self.fits))
            write_index(self.fits, self.reasons, subfolders, scratch)
            regions = self.regions.assign(folder=pd.Series(subfolders))
            write_csv(regions.reset_index(), scratch / "regions.csv")
            for table in ("parameters", "derived", "fitted"):
                write_csv(self._stacked(table).reset_index(), scratch / f"{table}.csv")

    def __repr__(self) -> str:
        return f"Fits of {len(self.fits)} regions, and {len(self.reasons)} without\n{self.regions}"

    def _repr_html_(self) -> str:
        return self.regions.to_html(max_rows=60, na_rep="")


def subfolders_of(regions: list[str]) -> dict[str, str]:
    """Distinct also on a file system that ignores letter case."""
    taken: dict[str, str] = {}
    for region in regions:
        name = folder_name(region)
        taken[region] = (
            folder_name(f"{region}?")
            if name.casefold() in map(str.casefold, taken.values())
            else name
        )
    return taken


def _overview(fit: Fit) -> dict[str, Any]:
    first, last = fit.cases.table.index[[0, -1]]
    row: dict[str, Any] = {
        "ok": True,
        "start": plain(first),
        "end": plain(last),
        "likelihood": fit.likelihood,
    }
    row |= {"loss": fit.loss, "converged": fit.converged, "describes_data": fit.describes_data}
    if "R0" in fit.derived.index:
        names = ["R0", "R0_lower", "R0_upper", "R0_status"]
        row |= dict(zip(names, fit.derived.loc["R0"], strict=False))
    return row


def fit_regions(
    source: Any = None,
    regions: Any = None,
    *,
    cluster: Any = None,
    device: str = "auto",
    **settings: Any,
) -> RegionFits:
    """Fit every region. One that cannot be fitted gets a reason, and stops no other.

    Args:
        regions: What `read_regions` returns or takes.
        cluster: A Dask scheduler's address, or a Client.
        settings: Those of `fit`.
    """
    plan = plan_for(source, settings)
    return fit_each(plan, regions_for(plan, regions), cluster, device)


def regions_for(plan: Plan, regions: Any) -> Mapping[str, Cases | InputError]:
    if isinstance(regions, Mapping) and all(
        isinstance(r, Cases | InputError) for r in regions.values()
    ):
        if not regions:
            raise InputError("There are no regions to fit.")
        return regions
    reading = {name: value for name, value in plan.reading.items() if name != "region"}
    return read_regions(**reading | ({} if regions is None else {"data": regions}))


def fit_each(
    plan: Plan,
    regions: Mapping[str, Cases | InputError],
    cluster: Any,
    device: str,
    progress: Progress | None = None,
) -> RegionFits:
    readable = {name: cases for name, cases in regions.items() if isinstance(cases, Cases)}
    names, one = list(readable), partial(_fit_or_reason, plan, device)
    if cluster is None:
        # Each fit uses every core for its descents. A second one fills the time between them.
        at_once = range(2 if select(device)[0].platform == "cpu" else 1)
        finished = run_in_threads(lambda cases, _: one(cases), readable.values(), at_once)
    else:
        finished = run_tasks(one, readable.values(), cluster)
    results: dict[str, Any] = dict(regions)
    for done, (index, result) in enumerate(finished, 1):
        results[names[index]] = result
        if progress:
            progress(done, len(names))
    fits = {name: result for name, result in results.items() if isinstance(result, Fit)}
    errors = {name: result for name, result in results.items() if name not in fits}
    if not fits:
        name, error = next(iter(errors.items()))
        kind = InputError if isinstance(error, InputError) else NoResultError
        raise kind(f"No region could be fitted. For {name}: {error}")
    return RegionFits(fits, {name: str(error) for name, error in errors.items()})


def _fit_or_reason(plan: Plan, device: str, cases: Cases) -> Fit | SeirjaxError:
    try:
        return fit_cases(plan.scenario, cases, plan.settings, device)
    except SeirjaxError as error:
        return error
