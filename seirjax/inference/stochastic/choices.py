"""What a stochastic fit assumes unless it is told otherwise, and what it refuses."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from seirjax.errors import InputError
from seirjax.inference.stochastic.particle_filter import NEARLY_EXACT, guided_rows
from seirjax.model.model import Model
from seirjax.model.varying.drift import drifts
from seirjax.observation.expected import has_weekdays
from seirjax.observation.observation import Observation
from seirjax.problems.settings import Settings
from seirjax.problems.setup import Setup
from seirjax.solvers.stochastic import TRANSMISSION_NOISE
from seirjax.solvers.stochastic_runs import checked_noise

# Counts are probably near exact, and its long tail lets the data say otherwise.
_PRIOR, _MAX_DISPERSION = "invgamma(1, 0.005)", 1e3
# Larger reports are seldom exact, and their errors grow with them as a negative binomial's do.
_MAX_EXACT_COUNT = 200
# The most that the variances of the particles' weights may add up to over all reports.
_MAX_VARIANCE = 120.0
# A whole number stands for a range that has about this variance.
_OF_ROUNDING = 0.1
# So many first cases tell the initial value, up to this sd of its logarithm.
_FEW_FIRST_CASES, _OF_FIRST_CASES = 10, 0.35


def check_choices(model: Model, settings: Settings) -> None:
    """Refuse what only a stochastic fit can do, or what it cannot."""
    noise = TRANSMISSION_NOISE.name
    noisy = noise in {*settings.asked, *settings.fix} and noise not in model.all_parameters
    if not settings.stochastic:
        if noisy or settings.particles:
            raise InputError(
                f"Only a stochastic fit has {noise if noisy else 'particles'}. Add --stochastic."
            )
        return
    if settings.intervals != Settings().intervals:
        raise InputError(
            f"A stochastic fit takes its intervals from its own draws. Leave out --intervals "
            f"{settings.intervals}, or in a file set intervals to laplace."
        )
    if noisy:
        checked_noise(model, 0.0)
    if not model.flows:
        raise InputError(
            f"A stochastic fit needs flows, and {model.name} is a bare vector field. Write it with "
            "flows, or leave out --stochastic."
        )
    for name, _, _ in drifts(model):
        raise InputError(
            f"A stochastic fit takes no drift, and in {model.name} {name} drifts. Use a model with "
            f"constant or scheduled rates, and for changes from day to day give --free "
            f"{TRANSMISSION_NOISE.name}. Or leave out --stochastic."
        )


def with_own_defaults(setup: Setup, settings: Settings) -> Settings:
    """The settings for a model that has chance of its own, given the `setup` that they gave."""
    for each in setup.observations:
        if not each.noise.is_likelihood:
            raise InputError(
                f"A stochastic fit needs a likelihood, and {each.likelihood} is only a loss. "
                "Choose another with --likelihood."
            )
    if (people := setup.values(setup.guess)["N"]) < 2:
        raise InputError(
            f"A stochastic fit counts whole people, and N is {people:g}. Write {setup.model.name} "
            "in people and not in shares, or leave out --stochastic."
        )
    return _with_first_cases(setup, _with_nearly_exact_counts(setup, settings))


def _is_complete(setup: Setup, each: Observation) -> bool:
    """Whether a series reports every event in the end, by the day on which it happened."""
    space = setup.problem.space
    names = {*space.names, *space.fixed}
    share = each.find("reporting", names)
    moved = each.find("delay", names) or has_weekdays(each, names)
    return not moved and (share is None or space.fixed.get(share) == 1)


def _with_nearly_exact_counts(setup: Setup, settings: Settings) -> Settings:
    """Give small counts a noise that can be nearly nothing.

    A deterministic model needs a Poisson's scatter to stand in for chance. A stochastic one has
    that chance already, and to count it twice would widen every interval.
    """
    rows, reports = list(enumerate(setup.observations)), setup.reports

    def may_be_exact(row: int, each: Observation) -> bool:
        counts, name = reports.observed[row, reports.used[row]], each.series.name
        given = settings.observe.get(name)
        chosen = name in settings.noise or (isinstance(given, Mapping) and "likelihood" in given)
        return (
            each.series.is_count
            and each.counts != "total"
            and not (chosen or each.find("dispersion", {*settings.fix, *settings.asked}))
            and _is_complete(setup, each)
            and bool(((counts % 1 == 0) & (counts <= _MAX_EXACT_COUNT)).all())
        )

    others = {each.series.name for row, each in rows if not may_be_exact(row, each)}
    exact = [each.series.name for _, each in rows if each.series.name not in others]
    if settings.likelihood != "auto" or not exact:
        return settings
    after = [replace(o, likelihood=NEARLY_EXACT) if o.series.name in exact else o for _, o in rows]
    # To guide the particles helps only where a report covers a single step.
    guided = guided_rows(after) if setup.cases.interval <= 1 else []
    least = _min_dispersion(
        setup, [o.series.name in exact and row not in guided for row, o in rows]
    )
    names = [f"dispersion.{name}" for name in exact]
    return replace(
        settings,
        noise={**settings.noise, **dict.fromkeys(exact, NEARLY_EXACT)},
        bounds={**settings.bounds, **dict.fromkeys(names, (least, _MAX_DISPERSION))},
        priors={**settings.priors, **dict.fromkeys(names * settings.default_priors, _PRIOR)},
    )


def _with_first_cases(setup: Setup, settings: Settings) -> Settings:
    """Where the record starts with a few cases, put a prior of about so many ill on its first day.

    In a small population, a wide prior on them would blur how many were never infected.
    """
    earlier, count = setup.problem.structure.earlier_cases, float(setup.problem.earlier_cases)
    if not (earlier and settings.default_priors and count <= _FEW_FIRST_CASES):
        return settings
    if not _is_complete(setup, setup.observations[earlier.row]):
        return settings
    open_ = set(setup.problem.space.names) - {*settings.bounds, *settings.priors}
    names = [name for other in earlier.others if (name := f"initial.{other}") in open_]
    prior = f"lognormal({max(count, 1):g}, {_OF_FIRST_CASES})"
    return replace(settings, priors={**settings.priors, **dict.fromkeys(names[:1], prior)})


def _min_dispersion(setup: Setup, rows: list[bool]) -> float:
    """The least dispersion at which enough Poisson particles come near each report."""
    counts = (setup.reports.observed * setup.reports.used)[rows]
    for least in (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0):
        squares = np.sqrt(1 + counts / (least * counts + _OF_ROUNDING)).prod(axis=0)
        if (squares - 1).sum() < _MAX_VARIANCE:
            break
    return least
