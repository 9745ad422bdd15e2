"""`update`: an earlier `rt`, fit or forecast, run again on new data with all its settings."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from seirjax.data.cases import Cases
from seirjax.data.publishers.sources import split_role
from seirjax.errors import InputError, unknown
from seirjax.fitting.fit import fit
from seirjax.fitting.joint.saved import Joint, holds_joint_fit
from seirjax.fitting.regions import PerRegion, RegionFits, fit_regions, load_joint_fit
from seirjax.fitting.result import Fit
from seirjax.fitting.rt import rt
from seirjax.fitting.specification import Specification
from seirjax.fitting.specify import READING, are_regions, cases_for, regions_for
from seirjax.fitting.storage.asked import asked_of, specification_asked
from seirjax.fitting.storage.load import load_fit
from seirjax.fitting.storage.saved import holds_petab
from seirjax.forecasting import saved
from seirjax.forecasting.changes import Update
from seirjax.forecasting.forecast import LOST, forecast
from seirjax.forecasting.result import Forecast
from seirjax.forecasting.saved import Issued
from seirjax.io.readable import listed
from seirjax.models.renewal import renewal
from seirjax.runtime.progress import Progress


class _Earlier(NamedTuple):
    """The run that is repeated. A lone region has the name ""."""

    fits: dict[str, Fit]
    forecasts: dict[str, Issued]
    joint: Joint | None = None
    folder: Path | None = None


def update(
    source: Any,
    data: Any = None,
    *,
    cluster: Any = None,
    device: str = "auto",
    progress: Progress = None,
    **reading: Any,
) -> Update:
    """Repeat an `rt`, a fit or a forecast on new data, and say what has changed.

        changed = update("week-1", "admissions.csv")
        changed.revisions

    Its `result` is what a fresh run with the same settings gives. The earlier `end`, `as_of` and
    `reference_date` are not kept, since they would shut the new reports out.

    Args:
        source: The earlier run's folder, or its result.
        data: What `read_cases` takes, which is read as the earlier data were. Or what it or
            `read_regions` returns. Left out, the earlier files are read again.
        cluster: A Dask scheduler's address, or a Client, to share the regions out to.
        reading: Keywords of `read_cases` that differ from the earlier ones, such as `as_of`.
    """
    for name in set(reading) - set(READING):
        raise unknown("keyword of an update", name, READING)
    earlier = _open(source)
    several, first = "" not in earlier.fits, next(iter(earlier.fits.values()))
    asked, issued = asked_of(first), next(iter(earlier.forecasts.values()), None)
    notes = _check_repeatable(earlier, first, issued)
    if earlier.joint:
        spec = Specification(earlier.joint.given or first.stated, earlier.joint.settings)
    else:
        spec = specification_asked(first)
    reading = {name: value for name, value in reading.items() if value is not None}
    if isinstance(data, Cases) or are_regions(data):
        if reading or isinstance(data, Cases) == several:
            kind = "read_regions" if several else "read_cases"
            raise InputError(f"Give what {kind} returns, and its keywords where you read the data.")
    else:
        data = _read(spec, earlier, data, reading, notes, progress)
    _check_alike(earlier, data)

    running: Any = {"device": device, "progress": progress}
    running |= {"cluster": cluster} if several or cluster is not None else {}
    keywords = dict(issued.keywords) if issued else {}
    if issued and issued.from_data:
        result = forecast(replace(spec, asked=asked), data, **keywords, **running)
    else:
        result = _refit(spec, asked, data, running)
        result = forecast(result, **keywords, **running) if issued else result
    return Update(result, earlier.fits, earlier.forecasts, earlier.folder, tuple(notes))


def _refit(spec: Specification, asked: Mapping[str, Any], data: Any, running: Any) -> Any:
    if asked["job"] == "rt":
        settings = {name: getattr(spec.settings, name) for name in spec.settings.changed}
        return rt(data, delay=asked["delay"], series=asked["series"], **settings, **running)
    if asked["job"] == "forecast":
        # The fit of a forecast takes all the data, and leaves out late days.
        from_data: Any = forecast(replace(spec, asked=asked), data, weeks=1, **running)
        if isinstance(from_data, Forecast):
            return from_data.fit
        return RegionFits({n: x.fit for n, x in from_data.results.items()}, from_data.reasons)
    if running.get("cluster") is not None and isinstance(data, Cases):
        raise InputError("A cluster shares out regions, and this is one. Leave out --cluster.")
    return (fit if isinstance(data, Cases) else fit_regions)(spec, data, **running)


def _open(source: Any) -> _Earlier:
    if isinstance(source, Update):
        source = source.result
    if isinstance(source, Fit | Forecast | PerRegion):
        results: Any = source.results if isinstance(source, PerRegion) else {"": source}
        issued = {name: x._issued for name, x in results.items() if isinstance(x, Forecast)}
        fits = {name: x.fit if name in issued else x for name, x in results.items()}
        if all(type(each) is Fit for each in fits.values()):
            return _Earlier(fits, issued, getattr(source, "joint", None))
    if not isinstance(source, str | Path):
        raise InputError("update repeats an rt, a fit of case data or a forecast. Give its folder.")
    folder = Path(source).expanduser()
    folder = folder.parent if folder.name in ("fit.json", saved.FILE) else folder
    if holds_petab(folder):
        raise InputError(
            "A PEtab problem holds its own data. Change its measurements, and fit it again."
        )
    joint = load_joint_fit(folder).joint if holds_joint_fit(folder) else None
    alone = any((folder / name).is_file() for name in ("fit.json", saved.FILE))
    of_regions = any((folder / name).is_file() for name in ("regions.csv", "forecast.csv"))
    homes = [folder] if alone else sorted(folder.glob("*/")) if of_regions else []
    fits, issued = {}, {}
    for home in homes:
        made = Issued.read(home) if (home / saved.FILE).is_file() else None
        own = (
            load_fit(home)
            if (home / "fit.json").is_file() and not (made and made.from_data)
            else None
        )
        # A later fit in the folder has left this forecast behind.
        made = None if made and own and own.loss != made.fit.loss else made
        if own := made.fit if made else own:
            name = "" if alone else own.cases.region or home.name
            fits[name] = own
            issued |= {name: made} if made else {}
    if not fits:
        old = (folder / "forecast.csv").is_file()
        reason = "an earlier release's forecast, which saved no fit" if old else "no saved run"
        raise InputError(f"{source} holds {reason}. Name the folder of an rt, a fit or a forecast.")
    return _Earlier(fits, issued, joint, folder)


def _check_repeatable(earlier: _Earlier, first: Fit, issued: Issued | None) -> list[str]:
    """Refuse a run whose request is lost, and note what is lost of any other."""
    if first.settings.joint and not earlier.joint:
        raise InputError(
            "This rests on a joint fit, whose regions are updated together. Update the whole "
            "folder of that fit, and forecast from the result."
        )
    if issued and issued.keywords.get("covariates") == LOST:
        raise InputError(
            "This forecast's future covariates were a table in memory, which it cannot keep. "
            "Update its fit, and forecast from that."
        )
    if "asked" in first.search or earlier.joint:
        return []
    if first.model_name == renewal(1, 1).name:
        raise InputError(
            "This rt was saved by an earlier release, which did not keep how it was asked for. "
            "Run rt on the new data once, and that result can be updated."
        )
    return [
        "This fit was saved by an earlier release, which kept no flags for reading its data. Give "
        "any again, and --start if you had."
    ]


def _read(
    spec: Specification,
    earlier: _Earlier,
    data: Any,
    given: dict[str, Any],
    notes: list[str],
    progress: Progress,
) -> Any:
    """Read the new data with the keywords of the old, and those that are `given` on top."""
    first, *others = (asked_of(each)["reading"] for each in earlier.fits.values())
    # What differs between regions, as their names do, was not asked for.
    reading = {key: x for key, x in first.items() if all(each.get(key) == x for each in others)}
    several, cases = "" not in earlier.fits, next(iter(earlier.fits.values())).cases
    if not first and not several:
        reading = {"region": cases.region, "population": cases.population}
    dropped = [key for key in ("end", "as_of") if reading.pop(key, None) and key not in given]
    if dropped:
        flags = listed([f"--{key.replace('_', '-')}" for key in dropped])
        notes.append(f"The earlier {flags} would shut the new reports out, and is not kept.")
    if "country" in given:
        given["region"] = given.pop("country")
    if several and "region" in given:
        raise InputError("This run is of all regions. To update one, name its subfolder.")
    reading["data"] = _sources(reading.get("data", []), data)
    spec = replace(spec, reading=reading | given)

    def kept(new: Any) -> Any:
        # With an end, the fit took all the data and not their first wave.
        return replace(new, windowed=True) if "end" in dropped and isinstance(new, Cases) else new

    if several:
        return {name: kept(each) for name, each in regions_for(spec, progress).items()}
    return kept(
        cases_for(replace(spec, reading={k: x for k, x in spec.reading.items() if k != "only"}))
    )


def _sources(old: list[list[Any]], data: Any) -> Any:
    """Give the new data the roles that the old had, and keep any table of populations."""

    def written(role: str | None, path: Any) -> str:
        return f"{role}={path}" if role else str(path)

    if data is None:
        if not old or not all(path for _, path in old):
            raise InputError(
                "The earlier data were no file to read again. Give the new: --data PATH."
            )
        return [written(*each) for each in old]
    if isinstance(data, Mapping):
        new = list(data.items())
    else:
        entries = data if isinstance(data, list | tuple) else [data]
        new = [split_role(each) if isinstance(each, str) else (None, each) for each in entries]
    counts = [(role, path) for role, path in old if role != "population"]
    if any(role for role, _ in counts) and not any(role for role, _ in new):
        roles = {Path(path).name: role for role, path in counts}
        names = [getattr(path, "name", None) or Path(str(path)).name for _, path in new]
        if len(counts) == len(new) == 1:
            new = [(counts[0][0], new[0][1])]
        elif len(roles) == len(counts) and sorted(names) == sorted(roles):
            new = [(roles[name], path) for name, (_, path) in zip(names, new, strict=True)]
        else:
            flags = " ".join(f"--data {written(role, 'PATH')}" for role, _ in counts)
            raise InputError(f"Say what each of the new files is for, as before: {flags}.")
    if all(role != "population" for role, _ in new):
        new += [(role, path) for role, path in old if role == "population" and path]
    if any(isinstance(x, pd.DataFrame | pd.Series) for _, x in new):
        return dict(new) if any(role for role, _ in new) else [x for _, x in new]
    return [written(*each) for each in new]


def _check_alike(earlier: _Earlier, data: Any) -> None:
    """Refuse new data that lack what was fitted, which would change the question unseen."""
    new = {"": data} if isinstance(data, Cases) else data
    pairs = [(old, new[n]) for n, old in earlier.fits.items() if isinstance(new.get(n), Cases)]
    if not pairs:
        raise InputError(f"The new data hold none of the regions {listed(list(earlier.fits)[:5])}.")
    if any(old.cases.dated != cases.dated for old, cases in pairs):
        raise InputError("Of the earlier data and the new, one has dates and one has day numbers.")
    names = {each.name for _, cases in pairs for each in cases.with_active().series.values()}
    if not names & {each.name for old, _ in pairs for each in old.cases.series.values()}:
        raise InputError(
            f"The new data hold {listed(sorted(names))}, and the earlier run was of "
            f"{listed(list(pairs[0][0].observed))}. Say what they are with --column ROLE=HEADER."
        )
