"""From a scenario to the best mode: a first search, and those that its faults suggest."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from seirjax.data.cases import Cases
from seirjax.errors import SeirjaxError
from seirjax.fitting.defaults import default_likelihood
from seirjax.fitting.defaults.confounding import confounded
from seirjax.fitting.defaults.natural_history import NaturalHistory, natural_history
from seirjax.fitting.diagnostics.misfit import describes_data, may_miss, missed_series, straying
from seirjax.inference.posterior import Stages
from seirjax.inference.residuals import scatter
from seirjax.inference.search.mode import Mode
from seirjax.inference.search.search import search, start_count
from seirjax.inference.stochastic.choices import with_own_defaults
from seirjax.model.distributions import Distribution
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.varying.drift import drifts, with_drift
from seirjax.problems.parameter_space import PRIOR_WIDTH, FreeParameter
from seirjax.problems.settings import Settings
from seirjax.problems.setup import Setup, prepare

# An initial value this many sds above its default is sought again around where it ended, and kept
# there if the log-likelihood gains this much.
_FAR, _GAIN, _MOST_MOVES = 2.0, 3.0, 3
GENERATION = "generation_mean"
# The sd of its log in a search that may not move it.
NARROW = 0.005
# Holding it may raise the error of the curves by this factor.
REFUTED = 3.0
# A drift's memory grows with the square of the compartments and free parameters. With more of
# them than this, it is only suggested.
_MOST_FOR_A_TRIAL = 60
# A smaller share reported is more likely to stand in for a fall in transmission.
_LEAST_REPORTED = 0.01
# One more parameter gains this much log-likelihood by chance in 2 fits of 1,000.
_DECISIVE = 5.0
_STOCHASTIC_CURE = "Give it a change in transmission, or try --free transmission_noise."


class Found(NamedTuple):
    """`cure` is what to tell a user whose model misses the data."""

    mode: Mode
    history: NaturalHistory
    notes: list[str]
    warnings: list[str]
    cure: str


def set_up(
    scenario: Scenario, cases: Cases, settings: Settings, history: NaturalHistory, on_cpu: bool
) -> Setup:
    """`prepare`, under the natural history and with the constants held that a drift would mimic."""
    setup = prepare(scenario, cases, settings, on_cpu, history.defaults)
    held = confounded(setup, settings)
    # With a drift, priors on the generation are needed only for what the user has freed.
    open_ = {each.name for each in setup.free} - set(held)
    priors = history.priors if open_ & set(history.defaults) else {}
    if held or priors:
        fix, priors = {**settings.fix, **held}, {**settings.priors, **priors}
        setup = prepare(
            scenario, cases, replace(settings, fix=fix, priors=priors), on_cpu, history.defaults
        )
    return replace(setup, held=tuple(held))


@dataclass(frozen=True)
class _Attempts:
    cases: Cases
    history: NaturalHistory
    on_cpu: bool
    stages: Stages

    def mode(self, label: str | None, scenario: Scenario, settings: Settings) -> Mode:
        setup = set_up(scenario, self.cases, settings, self.history, self.on_cpu)
        starts = start_count(setup, settings)
        with self.stages(
            label or (f"Fitting from {starts} starts" if starts > 1 else "Fitting")
        ) as progress:
            mode = search(setup, settings, progress)
            for _ in range(_MOST_MOVES):
                free = list(_recentred(mode, settings))
                if free == list(mode.setup.free):
                    break
                again = search(mode.setup.with_free(free), settings, progress)
                if again.outcome.loss > mode.outcome.loss - _GAIN:
                    break
                mode = again
            if pulls_the_generation(mode, self.history):
                held = search(mode.setup.with_cut(GENERATION, NARROW), settings, progress)
                errors = [sum(straying(each).values()) for each in (held, mode)]
                # A model's default is only a guess, which data such as prevalence can refute.
                if self.history.known or errors[0] < REFUTED * errors[1]:
                    mode = held
        return mode

    def trial(self, label: str, scenario: Scenario, settings: Settings) -> Mode | None:
        """A fit that the user did not ask for, and whose failure is no error of theirs."""
        try:
            return self.mode(label, scenario, settings)
        except SeirjaxError:
            return None


def pulls_the_generation(mode: Mode, history: NaturalHistory) -> bool:
    """A model that is off in runs gains by any change, and no prior can stand against that."""
    if GENERATION not in history.priors or GENERATION not in mode.setup.derived_priors:
        return False
    median, sd = mode.setup.derived_priors[GENERATION].arguments
    mean = mode.outcome.on_day_0(GENERATION)
    return abs(np.log(mean / median)) > sd and any(run > 1 for _, run in scatter(mode))


def best_fit(
    scenario: Scenario, cases: Cases, settings: Settings, on_cpu: bool, stages: Stages
) -> Found:
    history = natural_history(scenario, cases, settings)
    attempts, notes = _Attempts(cases, history, on_cpu, stages), []
    if settings.stochastic:
        # This search only says where to start, so its misses are no reason to change the problem.
        own = with_own_defaults(set_up(scenario, cases, settings, history, on_cpu), settings)
        with stages("Fitting without chance") as progress:
            mode = search(set_up(scenario, cases, own, history, on_cpu), own, progress)
        return Found(mode, history, list(mode.setup.notes), [], _STOCHASTIC_CURE)
    mode, used = attempts.mode(None, scenario, settings), settings
    if other := default_likelihood.second_try(mode, settings):
        second = attempts.mode("Fitting again, to follow the totals better", scenario, other)
        if default_likelihood.follows_better(second, mode):
            mode, used, notes = second, other, [default_likelihood.explanation(second, mode)]
    found = Found(mode, history, [*mode.setup.notes, *notes], [], "")
    if not _fits(mode):
        return _cured(found, attempts, scenario, settings)
    return _doubted(found, attempts, scenario, used) if may_miss(mode) else found


def _share_reported(setup: Setup, settings: Settings) -> str | None:
    """Its name, if there is one series of counts and the user has left that share alone."""
    series = {each.series.name for each in setup.observations if each.series.is_count}
    name = f"reporting.{min(series, default='')}"
    return name if len(series) == 1 and name not in {*settings.fix, *settings.asked} else None


def _doubted(found: Found, attempts: _Attempts, scenario: Scenario, settings: Settings) -> Found:
    """With a warning if the likelihood shows what a short series' residuals can only suggest."""
    first = found.mode
    name, noise = _share_reported(first.setup, settings), first.setup.observations[0].noise
    if name is None or drifts(scenario.model) or not noise.is_likelihood:
        return found
    settings = replace(settings, free=(*settings.free, name))
    mode = attempts.trial(f"Checking against --free {name}", scenario, settings)
    if mode is None:
        return found
    gain, share = first.outcome.loss - mode.outcome.loss, mode.setup.values(mode.w)[name]
    if gain < _DECISIVE or share < _LEAST_REPORTED:
        return found
    said = (
        f"The curve is off in runs, and its loss falls by {gain:.1f} if only {share:.1%} of the "
        f"cases are reported. Before you quote this fit, compare it with --free {name}, or with "
        "--drift if transmission may have fallen."
    )
    return found._replace(warnings=[said])


def _fits(mode: Mode) -> bool:
    return describes_data(mode, missed_series(mode))


def _recentred(mode: Mode, settings: Settings) -> Iterator[FreeParameter]:
    """The free parameters, with each initial value that was guessed far too low moved up."""
    setup, population = mode.setup, mode.setup.values(mode.w)["N"]
    for free, w in zip(setup.free, mode.w, strict=True):
        whole = setup.model.parameter(free.name) if free.name in setup.model.elements else free
        stated = {free.name, whole.name} & {*settings.bounds, *settings.priors}
        own = free.name.startswith("initial.") and not stated
        guessed = own and free.prior and (setup.problem.from_origin or not mode.descent)
        if guessed and w - np.log(free.guess) > _FAR * PRIOR_WIDTH:
            high = max(free.high, min(100 * np.exp(w), population))
            guess = float(min(np.exp(w), high / 2))
            free = free._replace(
                guess=guess, high=high, prior=Distribution("lognormal", (guess, PRIOR_WIDTH))
            )
        yield free


def _cured(found: Found, attempts: _Attempts, scenario: Scenario, settings: Settings) -> Found:
    """Try the likely cures for a model that misses its data, and name the first that works."""
    setup, model, tried = found.mode.setup, scenario.model, []
    if drifts(model):
        return found._replace(cure="Look for backlogs in the figure, or let more rates drift.")
    usual = replace(settings, optimizer=Settings().optimizer, solver=None)

    def attempt(flags: str, scenario: Scenario, settings: Settings) -> Mode | None:
        mode = attempts.trial(f"The model misses the data. Trying {flags}", scenario, settings)
        if mode is None:
            return None
        tried.append(flags)
        return mode if _fits(mode) else None

    if name := _share_reported(setup, settings):
        mode = attempt(f"--free {name}", scenario, replace(usual, free=(*settings.free, name)))
        if mode and (share := mode.setup.values(mode.w)[name]) >= _LEAST_REPORTED:
            if settings.likelihood != "auto" or not settings.default_priors or usual != settings:
                return found._replace(
                    cure=f"It fits if only {share:.1%} of them are reported: give --free {name}."
                )
            said = (
                f"With every case reported, {model.name} misses these data. It fits if {share:.1%} "
                f"are reported, so this fit estimates that share, as --free {name} does. A fall in "
                "transmission can look the same: if there was one, let it drift (--drift). "
                f"--fix {name}=1 keeps the first fit."
            )
            return Found(mode, found.history, list(mode.setup.notes), [said], "")
    if model.transmission:
        for rate in model.transmission:
            model = with_drift(model, rate)
        flags = " ".join(f"--drift {rate}" for rate in model.transmission)
        if len(setup.free) + len(model.columns) > _MOST_FOR_A_TRIAL:
            return found._replace(cure=f"Transmission may have changed over time: try {flags}.")
        plain = (
            "auto"
            if not found.mode.setup.observations[0].noise.is_likelihood
            else settings.likelihood
        )
        if attempt(
            flags, replace(scenario, model=model), replace(usual, starts=None, likelihood=plain)
        ):
            return found._replace(
                cure=f"It fits once transmission can change over time: give {flags}."
            )
    failed = f"It still does with {' or with '.join(tried)}. " if tried else ""
    return found._replace(
        cure=f"{failed}If the window holds several waves or a change in reporting, shorten it, or "
        "try another model."
    )
