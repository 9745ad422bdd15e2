"""The commands that reproduce a fit."""

import datetime
import os
import shlex
from collections.abc import Iterator
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from seirjax import models
from seirjax.data.cases import Cases
from seirjax.data.publishers.download import DOWNLOADS
from seirjax.data.publishers.examples import EXAMPLES
from seirjax.data.reading.read import read_cases
from seirjax.data.timeline import plain
from seirjax.errors import InputError, SeirjaxError
from seirjax.fitting.storage.replay import repeating
from seirjax.fitting.storage.saved import custom_settings
from seirjax.io.model_file import model_to_table
from seirjax.io.scenario_file import is_built_in, open_scenario
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.varying.drift import with_knots
from seirjax.problems.settings import Settings

if TYPE_CHECKING:
    from seirjax.plots.fit_panels import FitLike

# Files up to this size are read again, to check the command. Larger ones would slow the fit.
_QUICK_BYTES = 200_000


def reruns(fit: "FitLike", folder: Path, check: bool) -> list[tuple[str, str]]:
    """List ways to run the fit in `folder` again, each after the words that introduce it."""
    joint = bool(fit.settings.joint)
    # A region of a joint fit can be run again only with the others.
    folder = folder.parent if joint else folder
    # Without ./ a folder could pass for a model's name or for a flag.
    here = str(folder) if folder.is_absolute() else os.path.join(os.curdir, folder)  # noqa: PTH118
    portable = fit.given is not None and model_to_table(fit.given.model) is not None
    custom = custom_settings(fit.settings)
    if custom or not portable:
        model = "" if portable else ", model=YOUR_MODEL"
        objects = "".join(f", {name}=YOUR_{name.upper()}" for name in custom)
        words = "This fit used Python objects that its folder cannot keep. In Python:"
        run, load = ("fit_regions", "load_joint_fit") if joint else ("fit", "load_fit")
        return [(words, f"seirjax.{run}(seirjax.{load}({here!r}{model}){objects})")]

    out = ["--out", "rerun-2" if folder.name == "rerun" else "rerun"]
    if joint:
        words = "With all regions, from the data, model and settings in the joint fit's folder:"
        return [(words, shlex.join(["seirjax", "fit", here, "--all-regions", *out]))]
    words = "From the data, model and settings that are kept in this report's folder:"
    found = [(words, shlex.join(["seirjax", "fit", here, *out]))]
    name, settings = _built_in_name(fit.stated), setting_flags(repeating(fit).settings)
    same = _reads_the_same(fit.cases, check) if name and settings is not None else False
    if name and settings is not None and same is not False:
        flags = [("model", name), *_data_flags(fit.cases, fit.stated), *settings]
        command = fit_command([], [*flags, ("out", out[1])])
        caveat = ", adding any flags on how to read them (such as --column or --where)"
        found.append((f"Or from the original data{'' if same else caveat}:", command))
    return found


def fit_command(arguments: list[str], flags: list[tuple[str, Any]]) -> str:
    return shlex.join(["seirjax", "fit", *arguments, *(w for flag in flags for w in _words(*flag))])


def _words(flag: str, value: Any) -> list[str]:
    if value is None:
        return [f"--{flag}"]
    return [f"--{flag}={value}"] if str(value).startswith("-") else [f"--{flag}", str(value)]


def _built_in_name(scenario: Scenario) -> str | None:
    """Find the name that `--model` takes for exactly this scenario, if there is one."""
    for name in dict.fromkeys([scenario.name, scenario.model.name]):
        if is_built_in(name):
            try:
                known = open_scenario(models.named(name) if name in models.CATALOGUE else name)[0]
            except InputError:
                continue
            # A fit lays the knots of a drift anew.
            model = with_knots(scenario.model, ())
            if known.model == model and str(known.parameters) == str(scenario.parameters):
                return name
    return None


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def setting_flags(settings: Settings) -> list[tuple[str, Any]] | None:
    """Give the flags for these settings, or None if no flag can say one of them."""
    flags: list[tuple[str, Any]] = []
    for setting in fields(Settings):
        name, value = setting.name, getattr(settings, setting.name)
        if value == getattr(Settings(), name) or (name == "free" and not value):
            continue
        flag = name.replace("_", "-")
        if value is False:
            flags.append((f"no-{name.removeprefix('default_')}", None))
        elif value is True:
            flags.append((flag, None))
        elif isinstance(value, str | int | float | datetime.date):
            flags.append((flag, str(value).removesuffix(" 00:00:00")))
        elif name == "free":
            flags += [(name, each) for each in value]
        elif name in ("generation", "report_delay"):
            flags.append((flag, ",".join(map(_number, value))))
        elif name == "noise":
            flags += [(name, f"{series}={noise}") for series, noise in value.items()]
        elif name == "priors":
            flags += [("prior", f"{each}={prior}") for each, prior in value.items()]
        elif name == "bounds":
            flags += [(name, f"{each}={':'.join(map(_number, x))}") for each, x in value.items()]
        elif name == "fix" and all(isinstance(x, int | float) for x in value.values()):
            flags += [(name, f"{each}={_number(x)}") for each, x in value.items()]
        elif name == "observe" and all(not of or isinstance(of, str) for of in value.values()):
            flags += [(name, f"{series}={of}" if of else series) for series, of in value.items()]
        else:
            return None
    return flags


def _reading(cases: Cases) -> dict[str, Any]:
    first, last = map(plain, cases.table.index[[0, -1]])
    region = None if cases.source in EXAMPLES else cases.region
    return {"data": cases.source, "region": region, "start": first, "end": last}


def _data_flags(cases: Cases, scenario: Scenario) -> Iterator[tuple[str, Any]]:
    yield from ((flag, value) for flag, value in _reading(cases).items() if value is not None)
    # The flag would replace the N of a scenario that has its own.
    if cases.population and "N" not in scenario.parameters:
        yield "population", _number(cases.population)


def _reads_the_same(cases: Cases, check: bool) -> bool | None:
    """Tell whether the source gives these cases with no further flags. None is unknown."""
    path = Path(os.path.expanduser(cases.source))  # noqa: PTH111
    try:
        if cases.source not in EXAMPLES:
            if not (cases.source and path.exists()):
                return None if cases.source.lower() in DOWNLOADS else False
            if not path.is_dir() and not path.is_file():
                return False
            files = path.iterdir() if path.is_dir() else [path]
            sizes = (file.stat().st_size if file.is_file() else _QUICK_BYTES for file in files)
            if not check or sum(sizes) >= _QUICK_BYTES:
                return None
        again = read_cases(**_reading(cases), population=cases.population)
    except (SeirjaxError, OSError):
        return False
    again = replace(again, notes=cases.notes, windowed=cases.windowed, covariates=None)
    return replace(again, reading=cases.reading).to_dict() == cases.to_dict()
