"""`fit_regions`: the same fit for every region of a file, here or on a cluster."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from seirjax.data.timeline import plain
from seirjax.fitting.fit import fit_cases
from seirjax.fitting.plan import plan_for, regions_for
from seirjax.fitting.result import Fit, write_fit
from seirjax.io.files import folder_name, staged, write_csv
from seirjax.report.index_page import write_index
from seirjax.runtime.progress import Progress, stage
from seirjax.runtime.regions import for_each_region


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

    @property
    def rt(self) -> pd.DataFrame | None:
        """Each region's R over time, if the model has an R."""
        return None if next(iter(self.fits.values())).rt is None else self._stacked("rt")

    def _stacked(self, table: str) -> pd.DataFrame:
        return pd.concat({n: getattr(fit, table) for n, fit in self.fits.items()}, names=["region"])

    def save(self, folder: str | Path, progress: Progress = None) -> None:
        """A subfolder for each region, and tables of all of them with a `region` column."""
        with staged(folder) as scratch, stage(progress, "Writing the results") as report:
            subfolders = subfolders_of(list(self.fits))
            for done, (name, fit) in enumerate(self.fits.items(), 1):
                own = subfolders[name]
                (scratch / own).mkdir()
                write_fit(fit, scratch / own, Path(folder, own), brief=True)
                report(done, len(self.fits))
            write_index(self.fits, self.reasons, subfolders, scratch)
            regions = self.regions.assign(folder=pd.Series(subfolders))
            write_csv(regions.reset_index(), scratch / "regions.csv")
            for table in ("parameters", "derived", "fitted", *["rt"] * (self.rt is not None)):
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
    if "generation_mean" in fit.derived.index:
        row["generation_mean"] = fit.derived["estimate"]["generation_mean"]
    return row


def fit_regions(
    source: Any = None,
    regions: Any = None,
    *,
    cluster: Any = None,
    device: str = "auto",
    progress: Progress = None,
    **settings: Any,
) -> RegionFits:
    """Fit every region. One that cannot be fitted gets a reason, and stops no other.

    Args:
        regions: What `read_regions` returns or takes.
        cluster: A Dask scheduler's address, or a Client.
        settings: The other keywords of `fit`.
    """
    plan = plan_for(source, settings, regions)
    fits, reasons = for_each_region(
        partial(fit_cases, plan, device=device),
        regions_for(plan),
        "Fitting",
        cluster=cluster,
        device=device,
        progress=progress,
    )
    return RegionFits(fits, reasons)
