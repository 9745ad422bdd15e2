"""`fit_regions`: every region of a file, each alone or all in one joint fit."""

import html
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from seirjax.data.timeline import plain
from seirjax.errors import InputError, unknown
from seirjax.findings import code_of, warning
from seirjax.fitting.fit import fit_cases
from seirjax.fitting.joint.fit import fit_jointly
from seirjax.fitting.joint.saved import FILE as JOINT_FILE
from seirjax.fitting.joint.saved import Joint, holds_joint_fit, read_joint, write_joint
from seirjax.fitting.result import Fit
from seirjax.fitting.specify import regions_for, specify, specify_joint
from seirjax.fitting.storage.load import load_fit
from seirjax.fitting.storage.saved import holds_petab
from seirjax.io.files import folder_name, staged, write_csv
from seirjax.io.scenario_file import names_saved_fit
from seirjax.model.model import Model
from seirjax.report.index_page import write_index
from seirjax.report.verdict import verdict
from seirjax.runtime.progress import Progress, stage
from seirjax.runtime.regions import for_each_region

_FIGURE = "regions.png"


class PerRegion:
    """A job's `results` by region, and the `reasons` why any other region has none."""

    results: Mapping[str, Any]
    reasons: dict[str, str]

    def __getitem__(self, region: str) -> Any:
        if region not in self.results:
            reason = self.reasons.get(region)
            raise InputError(reason) if reason else unknown("region", region, self.results)
        return self.results[region]

    @property
    def warnings(self) -> list[str]:
        """Each region's warnings after its name, and then the regions that have no result."""
        own = [
            warning(code_of(line), f"{name}: {line}")
            for name, result in self.results.items()
            for line in result.warnings
        ]
        failed = (f"No result for {name}: {reason}" for name, reason in self.reasons.items())
        return [*own, *(warning("no-result", line) for line in failed)]

    def _subfolders(self, folder: Path) -> Iterator[tuple[str, Path]]:
        """Make a subfolder for each region, distinct also where letter case is ignored."""
        taken = set()
        for region in self.results:
            name = folder_name(region)
            name = folder_name(f"{region}?") if name.casefold() in taken else name
            taken.add(name.casefold())
            (folder / name).mkdir()
            yield region, folder / name


@dataclass(frozen=True, repr=False)
class RegionFits(PerRegion):
    """`fits` holds each region's `Fit`, and `reasons` says why any other region has none.

    After a joint fit, `joint.parameters` has the shared parameters, and the means and spreads.
    """

    fits: dict[str, Fit]
    reasons: dict[str, str]
    joint: Joint | None = None

    @property
    def results(self) -> dict[str, Fit]:  # type: ignore[override]
        return self.fits

    @property
    def regions(self) -> pd.DataFrame:
        """A row for each region: its present R and how its fit went, or the reason for none."""
        rows = {name: _overview(fit) for name, fit in self.fits.items()}
        rows |= {name: {"ok": False, "reason": reason} for name, reason in self.reasons.items()}
        table = pd.DataFrame.from_dict(rows, "index").rename_axis("region").sort_index()
        return table.reindex(columns=[*table.columns.drop("reason", errors="ignore"), "reason"])

    @property
    def parameters(self) -> pd.DataFrame:
        """Each region's, and then the pooled means and spreads with an empty `region`."""
        tables = {name: fit.parameters for name, fit in self.fits.items()}
        if self.joint:
            own = {name for table in tables.values() for name in table.index}
            tables[""] = self.joint.parameters.drop(own, errors="ignore")
        return pd.concat(tables, names=["region"])

    @property
    def rt(self) -> pd.DataFrame | None:
        """Each region's R over time, if the model has an R."""
        return None if next(iter(self.fits.values())).rt is None else self._stacked("rt")

    def _standing(self) -> pd.DataFrame:
        """List each region's present R and the verdict on its fit, for the terminal."""
        table = self.regions
        wanted = ["end", "R_now", "R_now_lower", "R_now_upper", "probability_growing", "R0"]
        wanted += ["R0_lower", "R0_upper", "R0_status", "loss", "verdict"]
        shown = table.loc[table["ok"], [name for name in wanted if name in table]]
        counts = {name: len(fit.warnings) for name, fit in self.fits.items()}
        return (
            shown.round({"probability_growing": 3}).assign(warnings=pd.Series(counts)).reset_index()
        )

    def _stacked(self, table: str) -> pd.DataFrame:
        return pd.concat({n: getattr(fit, table) for n, fit in self.fits.items()}, names=["region"])

    def save(self, folder: str | Path, progress: Progress = None) -> None:
        """Write a subfolder for each region, and tables of all with a `region` column."""
        with staged(folder) as scratch, stage(progress, "Writing the results") as report:
            subfolders: dict[str, str] = {}
            for name, own in self._subfolders(scratch):
                self.fits[name]._write(own, Path(folder, own.name), diagnostics=False, of_many=True)
                subfolders[name] = own.name
                report(len(subfolders), len(self.fits))
            write_index(self.fits, self.reasons, subfolders, scratch, self.joint)
            regions = self.regions.assign(folder=pd.Series(subfolders))
            write_csv(regions.reset_index(), scratch / "regions.csv")
            write_csv(self.parameters.reset_index(), scratch / "parameters.csv")
            for table in ("derived", "fitted", *["rt"] * (self.rt is not None)):
                write_csv(self._stacked(table).reset_index(), scratch / f"{table}.csv")
            if self.joint:
                from seirjax.plots.joint import regions_figure
                from seirjax.plots.style import write_figure

                write_joint(self.joint, subfolders, self.reasons, scratch)
                write_figure(regions_figure(self.fits, self.joint.parameters), scratch / _FIGURE)
        # Those left by an earlier joint fit would pass for this fit's.
        for name in () if self.joint else (JOINT_FILE, _FIGURE):
            Path(folder, name).unlink(missing_ok=True)

    def __repr__(self) -> str:
        said = f"Fits of {len(self.fits)} regions, and {len(self.reasons)} without\n{self.regions}"
        return f"{said}\n\n{self.joint}" if self.joint else said

    def _repr_html_(self) -> str:
        joint = f"<pre>{html.escape(repr(self.joint))}</pre>" if self.joint else ""
        return self.regions.to_html(max_rows=60, na_rep="") + joint


def load_joint_fit(folder: str | Path, model: Model | None = None) -> RegionFits:
    """Open a saved joint fit. `model` is as in `load_fit`."""
    return RegionFits(*read_joint(folder, model))


def with_reasons(results: Mapping[str, Any], reasons: Mapping[str, str]) -> dict[str, Any]:
    """One job's outcome over regions, as the next job takes it."""
    return {**results, **{name: InputError(why) for name, why in reasons.items()}}


def saved_fits(source: Any) -> Fit | Mapping[str, Any] | None:
    """Open the fit that a source is, or each region's fit. Any other source gives None."""
    if isinstance(source, Fit):
        return source
    if isinstance(source, RegionFits):
        return with_reasons(source.fits, source.reasons)
    if not names_saved_fit(source) or holds_petab(source):
        return None
    path = Path(source).expanduser()
    if holds_joint_fit(path):
        return saved_fits(load_joint_fit(path))
    if os.path.isfile(path / "regions.csv") and not (path / "fit.json").is_file():  # noqa: PTH113
        fits = [load_fit(saved) for saved in sorted(path.glob("*/fit.json"))]
        return {fit.cases.region or fit.title: fit for fit in fits} or load_fit(path)
    return load_fit(path)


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
    if (now := fit.present) and now.free:
        row |= dict(zip(("R_now", "R_now_lower", "R_now_upper"), now.r, strict=True))
        row |= {"R_now_status": now.status, "probability_growing": now.probability_growing}
    return row | {"verdict": verdict(fit).label, "warnings": " ".join(map(code_of, fit.warnings))}


def fit_regions(
    source: Any = None,
    regions: Any = None,
    *,
    share: Sequence[str] | None = None,
    pool: Sequence[str] | None = None,
    cluster: Any = None,
    device: str = "auto",
    progress: Progress = None,
    **settings: Any,
) -> RegionFits:
    """Fit every region. One that cannot be fitted gets a reason, and stops no other.

        result = fit_regions("sir", regions, share="gamma", pool="beta")
        result.joint.parameters

    Args:
        source: As in `fit`. A joint fit, or its folder, brings all its regions.
        regions: What `read_regions` returns or takes.
        share: Parameters that have one value in all regions, which are then fitted jointly.
        pool: Parameters whose values in the regions come from one distribution, with a mean and a
            spread that are estimated too.
        cluster: A Dask scheduler's address, or a Client.
        settings: The other keywords of `fit`.
    """
    if isinstance(source, RegionFits) and source.joint:
        source = specify_joint(source.fits, source.reasons, source.joint)
    spec = specify(source, settings | {"share": share, "pool": pool}, regions)
    if spec.settings.joint:
        if cluster is not None:
            raise InputError("A joint fit runs on one machine. Leave out --cluster.")
        return RegionFits(*fit_jointly(spec, device, progress))
    fits, reasons = for_each_region(
        partial(fit_cases, spec, device=device),
        regions_for(spec, progress),
        "Fitting",
        cluster=cluster,
        device=device,
        progress=progress,
    )
    return RegionFits(fits, reasons)
