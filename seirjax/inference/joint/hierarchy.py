"""Which parameters the regions share or pool, and the priors of their means and spreads."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from seirjax.data.cases import Cases
from seirjax.errors import InputError, unknown
from seirjax.inference.search.mode import Mode
from seirjax.io.readable import listed
from seirjax.model.arrays import Array
from seirjax.model.model import Model
from seirjax.model.parameter import Parameter
from seirjax.model.scenarios.changes import dated_times
from seirjax.problems.parameter_space import FreeParameter, choose_free
from seirjax.problems.problem import AT_START, LEAD
from seirjax.problems.settings import Settings
from seirjax.problems.setup import Setup

MEAN, SPREAD = "mean", "spread"
# In units of `unit`.
_SPREADS = np.array([1e-3, 5.0])


@dataclass(frozen=True)
class Hierarchy:
    """The joint parameters. A mean or a spread that the user fixed has equal bounds.

    Args:
        names: As the regions know them.
        centres: For each, its one value if it is shared, and its mean if it is pooled.
        spreads: For each that is pooled, its sd between regions on the working scale.
    """

    names: tuple[str, ...]
    pooled: Bool[Array, " joint"]
    centres: tuple[FreeParameter, ...]
    spreads: tuple[FreeParameter, ...]

    @cached_property
    def bounds(self) -> Float[Array, "2 joint"]:
        """The centres' bounds, on the working scale."""
        return np.transpose([each.working([each.low, each.high]) for each in self.centres])

    @cached_property
    def precision(self) -> Float[Array, " joint"]:
        """Each centre's prior precision, which is at least that of a uniform within its bounds."""
        even = 12 / np.maximum(np.ptp(self.bounds, axis=0), 1e-9) ** 2
        return np.maximum([each.prior_precision for each in self.centres], even)

    def sds(self, log_spreads: Float[Array, " pooled"]) -> Float[Array, " joint"]:
        """Each joint parameter's sd between regions, which is 0 if it is shared."""
        sds = np.zeros(len(self.names))
        sds[self.pooled] = np.exp(log_spreads)
        return sds


def unit(free: FreeParameter) -> float:
    """A large change on the working scale."""
    return 1.0 if free.log else (free.high - free.low) / 4


def check_joint(settings: Settings, model: Model) -> None:
    if settings.intervals != "laplace":
        raise InputError(
            f"A joint fit has Laplace intervals only. Leave out --intervals {settings.intervals}."
        )
    for name in settings.joint:
        if name in AT_START and name not in model.all_parameters:
            raise InputError(
                f"{name} follows from the parameters, so it cannot be shared or pooled. Share or "
                "pool those that set it."
            )


def _of_the_distributions(name: str, settings: Settings) -> bool:
    """Whether this names the mean or the spread of something that is pooled."""
    subject, _, part = name.rpartition(".")
    return part in (MEAN, SPREAD) and any(_within(subject, each) for each in settings.pool)


def _within(element: str, name: str) -> bool:
    return element == name or element.startswith(f"{name}_")


def series_of(cases: Cases) -> set[str]:
    """The series of which there is any report."""
    cases = cases.with_active()
    return {each.name for column, each in cases.series.items() if cases.table[column].count()}


def region_settings(settings: Settings, model: Model, lacking: Collection[str]) -> Settings:
    """The settings of one region alone, less what they say of series that it lacks."""

    def applies(name: str) -> bool:
        of_series = any(_within(name.partition(".")[2], series) for series in lacking)
        of_model = name in model.all_parameters or name in model.elements
        return of_model or not (of_series or _of_the_distributions(name, settings))

    observe = {name: how for name, how in settings.observe.items() if name not in lacking}
    if settings.observe and not observe:
        raise InputError(f"There are no reports of {listed(list(settings.observe), 'or')}.")
    return replace(
        settings,
        share=(),
        pool=(),
        observe=observe,
        noise={name: noise for name, noise in settings.noise.items() if name not in lacking},
        free=tuple(filter(applies, dict.fromkeys([*settings.free, *settings.joint]))),
        fix={name: value for name, value in settings.fix.items() if applies(name)},
        bounds={name: ends for name, ends in settings.bounds.items() if applies(name)},
        priors={name: prior for name, prior in settings.priors.items() if applies(name)},
    )


def hierarchy_of(modes: Sequence[Mode], settings: Settings) -> Hierarchy:
    """Choose the joint parameters' bounds and priors from the regions' separate fits."""
    found: dict[str, list[tuple[FreeParameter, float]]] = {}
    for mode in modes:
        for free, w in zip(mode.setup.free, mode.w, strict=True):
            found.setdefault(free.name, []).append((free, w))
    model = modes[0].setup.model

    def owner(element: str) -> str:
        return model.parameter(element).name if element in model.elements else ""

    pooled: dict[str, bool] = {}
    for name in settings.joint:
        own = [n for n in found if owner(n) == name or (_within(n, name) and not owner(n))]
        if not own and name not in found:
            raise unknown("estimated parameter", name, found)
        # What is said of an element wins over what is said of its vector.
        pooled |= {n: name in settings.pool for n in own if n not in settings.joint}
        pooled |= {name: name in settings.pool} if name in found else {}

    centres = {name: _centre(found[name]) for name in pooled}
    parts = {f"{name}.{part}" for name in pooled if pooled[name] for part in (MEAN, SPREAD)}
    for name in {*settings.asked, *settings.fix} - parts:
        if _of_the_distributions(name, settings):
            raise unknown("mean or spread", name, sorted(parts))
    spreads = []
    for name in filter(pooled.get, pooled):
        if len(found[name]) < 2:
            raise InputError(f"Only one region has {name}, so it cannot be pooled.")
        centre = centres[name]
        centres[name] = _as_told(centre._replace(name=f"{name}.{MEAN}"), settings)
        spreads.append(_as_told(_spread(centre, settings), settings))
    return Hierarchy(
        tuple(pooled), np.array(list(pooled.values())), tuple(centres.values()), tuple(spreads)
    )


def _centre(regions: Sequence[tuple[FreeParameter, float]]) -> FreeParameter:
    """Make a centre with the middle region's prior and the widest of all their bounds."""
    each = sorted((free for free, _ in regions), key=lambda free: free.guess)
    middle = each[len(each) // 2]
    if period := middle.period:
        angles = np.exp(2j * np.pi * np.array([w for _, w in regions]) / period)
        day = np.angle(angles.sum()) * period / (2 * np.pi) % period
        return middle._replace(low=day - period / 2, high=day + period / 2)
    return middle._replace(low=min(f.low for f in each), high=max(f.high for f in each))


def _spread(centre: FreeParameter, settings: Settings) -> FreeParameter:
    """Make a spread, whose half-normal default prior allows none at all (Gelman 2006)."""
    scale = unit(centre)
    low, high = map(float, scale * _SPREADS)
    prior = f"normal(0, {scale})" if settings.default_priors else f"uniform(0, {1e3 * high})"
    name = f"{centre.name}.{SPREAD}"
    parameter = Parameter(name, 0.3 * scale, "factor", bounds=(low, high), prior=prior)
    return choose_free([parameter], Settings(), (), (), ())[0][0]


def _as_told(free: FreeParameter, settings: Settings) -> FreeParameter:
    """Apply what the user says of a mean or a spread."""
    name, prior = free.name, str(free.prior) if free.prior else None
    kind = "factor" if free.log else "number"
    parameter = Parameter(name, free.guess, kind, bounds=(free.low, free.high), prior=prior)
    if name in settings.fix:
        value = parameter.checked(settings.fix[name])
        if free.log and not value:
            raise InputError(f"{name} must be over 0. For one value in every region, use --share.")
        return free._replace(guess=value, low=value, high=value, prior=None)
    if name not in settings.asked:
        return free
    bounds = {name: settings.bounds[name]} if name in settings.bounds else {}
    priors = {name: settings.priors[name]} if name in settings.priors else {}
    return choose_free([parameter], Settings(bounds=bounds, priors=priors), (), (), [name])[0][0]


def on_other_days(hierarchy: Hierarchy, setups: Mapping[str, Setup]) -> list[str]:
    """A note on joint parameters that are days, if day 0 differs between the regions."""
    first = next(iter(setups.values()))
    model = first.model
    days = [n for n in hierarchy.names if n in model.elements and model.parameter(n).kind == "day"]
    origins = {
        np.datetime64(setup.cases.table.index[0], "D")
        - np.timedelta64(round(setup.values([]).get(LEAD, 0)), "D")
        for setup in setups.values()
        if setup.cases.dated
    }
    if not days or len(origins) < 2:
        return []
    if set(days) & set(dated_times(first.scenario)):
        raise InputError(
            f"The regions start on different dates, so one value of {listed(days)} would not be "
            "one date. Give all the same day 0 with --origin DATE, or with --start."
        )
    return [
        f"The regions start on different dates, and each counts {listed(days)} from its own day 0. "
        "For the same date in all, give --origin DATE."
    ]
