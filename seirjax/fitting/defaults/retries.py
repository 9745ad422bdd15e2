"""The search for a specification's mode, and the retries that its faults call for.

A retry searches again with a change that nobody asked for. Each is recorded, whether it is kept or
not, and `retries=False` stops them all.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from seirjax.errors import InputError, NoResultError, SeirjaxError
from seirjax.findings import Finding, note, warning
from seirjax.fitting.defaults.natural_history import GENERATION, NaturalHistory
from seirjax.fitting.defaults.passes import set_up
from seirjax.fitting.diagnostics.misfit import describes_data, may_miss, missed_series, straying
from seirjax.fitting.specification import Retry, Specification
from seirjax.inference.posterior import Stages, silently
from seirjax.inference.residuals import scatter
from seirjax.inference.search.mode import Mode
from seirjax.inference.search.search import search, start_count
from seirjax.model.distributions import Distribution
from seirjax.model.values import checked
from seirjax.model.varying.drift import drifts, with_drift
from seirjax.observation import case_counts
from seirjax.problems.initial import SEARCH_FACTOR
from seirjax.problems.parameter_space import PRIOR_WIDTH, FreeParameter
from seirjax.problems.settings import Settings
from seirjax.problems.setup import Role, Setup


@dataclass(frozen=True)
class Thresholds:
    """When each retry is run, and when it is kept."""

    # An initial value this many prior sds above its default was guessed too low. It is sought
    # around where it ended, up to so many times, for as long as the log-likelihood gains so much.
    far_above: float = 2.0
    most_moves: int = 3
    gain_of_a_move: float = 3.0
    # The sd of the log of a generation interval that the search may not move.
    held_sd: float = 0.005
    # The data refute a guessed interval if holding it raises the curves' error by this factor.
    refuted: float = 3.0
    # Totals stray if they are off by this share of their peak.
    straying: float = 0.15
    # Past this dispersion the likeliest report is zero whatever the mean, so reports are lumps.
    lumpy: float = 1.0
    # A smaller share reported is more likely to stand in for a fall in transmission.
    least_reported: float = 0.01
    # One more parameter gains this much log-likelihood by chance in 2 fits of 1,000.
    decisive_gain: float = 5.0
    # A drift's memory grows with the square of the compartments and free parameters.
    largest_trial: int = 60


THRESHOLDS = Thresholds()


def best_mode(
    spec: Specification, on_cpu: bool, stages: Stages = silently
) -> tuple[Specification, Mode]:
    """Find the mode of a resolved specification, which comes back with the record of the search."""
    searches = _Searches(spec, on_cpu, stages)
    mode = searches.best()
    check_possible(mode)
    spec = replace(spec, retries=tuple(searches.retries), remedy=searches.remedy)
    return spec.with_findings(*mode.setup.notes, *searches.findings), mode


def check_possible(mode: Mode) -> None:
    """Refuse a mode that breaks a constraint, as bounds or fixed values can force it to."""
    problem = mode.setup.problem
    try:
        checked(problem.model, problem.model_values(mode.w))
    except InputError as error:
        raise NoResultError(f"The best fit is one that the model cannot take. {error}") from None


def pulls_the_generation(mode: Mode, history: NaturalHistory) -> bool:
    """Tell whether a misfit has moved the generation interval, which no prior can prevent."""
    if GENERATION not in history.priors or GENERATION not in mode.setup.derived_priors:
        return False
    median, sd = mode.setup.derived_priors[GENERATION].arguments
    return abs(np.log(mode.outcome.on_day_0(GENERATION) / median)) > sd and _errs_in_runs(mode)


@dataclass
class _Searches:
    """The searches of one fit, and what they leave to record."""

    spec: Specification
    on_cpu: bool
    stages: Stages
    retries: list[Retry] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    remedy: str = ""

    def best(self) -> Mode:
        spec, settings = self.spec, self.spec.settings
        if settings.stochastic:
            # This search only says where to start, so a miss is no reason to change the problem.
            self.remedy = "Give it a change in transmission, or try --free transmission_noise."
            return self._search(spec.with_settings(retries=False), "Fitting without chance")[0]
        mode, self.retries = self._search(spec)
        if settings.retries and (linear := _with_linear_variance(spec, mode)):
            second, own = self._search(linear, "Fitting again, to follow the totals better")
            better = _total_error(second) < _total_error(mode)
            self._record("linear-variance", "--likelihood negbin-linear", second, own, better)
            if better:
                self.findings.append(_on_linear_variance(mode, second))
                spec, mode = linear, second
        if not _fits(mode):
            return self._remedied(mode)
        if settings.retries and may_miss(mode):
            self._check_share_reported(spec, mode)
        return mode

    def _search(self, spec: Specification, label: str = "") -> tuple[Mode, list[Retry]]:
        """Search once, and again if an initial value or the generation interval ran away."""
        setup, settings, retries = set_up(spec, self.on_cpu), spec.settings, []
        starts = start_count(setup, settings)
        label = label or (f"Fitting from {starts} starts" if starts > 1 else "Fitting")
        with self.stages(label) as progress:
            mode = search(setup, settings, progress)
            if not settings.retries:
                return mode, []
            for _ in range(THRESHOLDS.most_moves):
                if not (moved := {each.name: each for each in _guessed_too_low(mode, settings)}):
                    break
                free = [moved.get(each.name, each) for each in mode.setup.free]
                again = search(mode.setup.with_free(free), settings, progress)
                kept = bool(again.outcome.loss <= mode.outcome.loss - THRESHOLDS.gain_of_a_move)
                change = ", ".join(f"{n} sought around {x.guess:.3g}" for n, x in moved.items())
                retries.append(Retry("initial-value", change, again.outcome.loss, kept))
                if not kept:
                    break
                mode = again
            if pulls_the_generation(mode, spec.history):
                narrowed = mode.setup.with_cut(GENERATION, THRESHOLDS.held_sd)
                held = search(narrowed, settings, progress)
                # A model's default is only a guess, which data such as prevalence can refute.
                refuted = _total_error(held) >= THRESHOLDS.refuted * _total_error(mode)
                kept = bool(spec.history.known) or not refuted
                change = f"{GENERATION} held at {narrowed.derived_priors[GENERATION].arguments[0]}"
                retries.append(Retry("generation-held", change, held.outcome.loss, kept))
                mode = held if kept else mode
        return mode, retries

    def _trial(self, spec: Specification, label: str) -> tuple[Mode | None, list[Retry]]:
        """Search a problem that the user did not state, whose failure is no error of theirs."""
        try:
            return self._search(spec, label)
        except SeirjaxError:
            return None, []

    def _record(
        self, code: str, change: str, mode: Mode | None, own: list[Retry], kept: bool = False
    ) -> None:
        """Add a retry and the `own` ones within it. One that is kept supersedes those before."""
        earlier = [replace(each, kept=each.kept and not kept) for each in self.retries]
        within = [replace(each, kept=each.kept and kept) for each in own]
        loss = mode.outcome.loss if mode else None
        self.retries = [*earlier, Retry(code, change, loss, kept), *within]

    def _check_share_reported(self, spec: Specification, first: Mode) -> None:
        """Warn if the likelihood shows a miss that a short series' residuals can only suggest."""
        name, noise = _share_reported(first.setup, spec.settings), first.setup.observations[0].noise
        if name is None or drifts(spec.scenario.model) or not noise.is_likelihood:
            return
        freed = spec.with_settings(free=(*spec.settings.free, name))
        mode, own = self._trial(freed, f"Checking against --free {name}")
        self._record("share-reported", f"--free {name}", mode, own)
        if mode is None:
            return
        gain, share = first.outcome.loss - mode.outcome.loss, mode.setup.values(mode.w)[name]
        if gain >= THRESHOLDS.decisive_gain and share >= THRESHOLDS.least_reported:
            said = (
                f"The curve is off in runs, and its loss falls by {gain:.1f} if only {share:.1%} "
                f"of the cases are reported. Before you quote this fit, compare it with --free "
                f"{name}, or with --drift if transmission may have fallen."
            )
            self.findings.append(warning("may-be-underreported", said))

    def _remedied(self, first: Mode) -> Mode:
        """Try the likely remedies for a model that misses its data, and name one that works."""
        spec, settings, model = self.spec, self.spec.settings, self.spec.scenario.model
        if drifts(model):
            self.remedy = "Look for backlogs in the figure, or let more rates drift."
            return first
        name = _share_reported(first.setup, settings)
        drifting = " ".join(f"--drift {rate}" for rate in model.transmission)
        otherwise = (
            "If the window holds several waves or a change in reporting, shorten it, or try "
            "another model."
        )
        if not settings.retries:
            untried = " or ".join(filter(None, [name and f"--free {name}", drifting]))
            self.remedy = f"Try {untried}. {otherwise}" if untried else otherwise
            return first
        usual, tried = spec.with_settings(optimizer=Settings().optimizer, solver=None), []

        if name:
            flags = f"--free {name}"
            freed = usual.with_settings(free=(*settings.free, name))
            mode, own = self._trial(freed, f"The model misses the data. Trying {flags}")
            share = mode.setup.values(mode.w)[name] if mode and _fits(mode) else 0.0
            works = share >= THRESHOLDS.least_reported
            by_default = settings.likelihood == "auto" and settings.default_priors
            kept = works and by_default and usual.settings == settings
            self._record("share-reported", flags, mode, own, kept)
            if mode and kept:
                self.findings = [_on_share_reported(model.name, name, share)]
                return mode
            if works:
                self.remedy = f"It fits if only {share:.1%} of them are reported: give {flags}."
                return first
            tried += [flags] if mode else []

        if drifting and len(first.setup.free) + len(model.columns) > THRESHOLDS.largest_trial:
            self.remedy = f"Transmission may have changed over time: try {drifting}."
            return first
        if drifting:
            for rate in model.transmission:
                model = with_drift(model, rate)
            is_likelihood = first.setup.observations[0].noise.is_likelihood
            varied = replace(usual, scenario=replace(spec.scenario, model=model)).with_settings(
                starts=None, likelihood=settings.likelihood if is_likelihood else "auto"
            )
            mode, own = self._trial(varied, f"The model misses the data. Trying {drifting}")
            self._record("drift", drifting, mode, own)
            if mode and _fits(mode):
                self.remedy = f"It fits once transmission can change over time: give {drifting}."
                return first
            tried += [drifting] if mode else []
        self.remedy = f"It still does with {' or with '.join(tried)}. " * bool(tried) + otherwise
        return first


def _fits(mode: Mode) -> bool:
    return describes_data(mode, missed_series(mode))


def _total_error(mode: Mode) -> float:
    return sum(straying(mode).values())


def _errs_in_runs(mode: Mode) -> bool:
    return any(run > 1 for _, run in scatter(mode))


def _guessed_too_low(mode: Mode, settings: Settings) -> Iterator[FreeParameter]:
    """Yield each initial value that ended far above its default prior, with that moved up."""
    setup, population = mode.setup, mode.setup.values(mode.w)["N"]
    if drifts(setup.model) and not setup.problem.from_origin:
        return
    for free, w in zip(setup.free, mode.w, strict=True):
        whole = setup.model.parameter(free.name) if free.name in setup.model.elements else free
        stated = {free.name, whole.name} & {*settings.bounds, *settings.priors}
        guessed = setup.roles.get(free.name) == Role.INITIAL and free.prior and not stated
        if guessed and w - np.log(free.guess) > THRESHOLDS.far_above * PRIOR_WIDTH:
            high = max(free.high, min(SEARCH_FACTOR * np.exp(w), population))
            guess = float(min(np.exp(w), high / 2))
            prior = Distribution("lognormal", (guess, PRIOR_WIDTH))
            if (moved := free._replace(guess=guess, high=high, prior=prior)) != free:
                yield moved


def _with_linear_variance(spec: Specification, mode: Mode) -> Specification | None:
    """Propose a variance that is linear in the mean, if the totals stray and noise is not why.

    With the usual variance, which grows with the square of the mean, a day's report of 5 weighs as
    much as one of 5,000, and a series reported in lumps hardly weighs at all. That suits a model
    that is right. Where it is not, the fitted totals stray far from the reported ones.
    """
    settings, setup = spec.settings, mode.setup
    usual = np.array([each.likelihood == "negbin" for each in setup.observations])
    if settings.likelihood != "auto" or not usual.any() or drifts(setup.model):
        return None
    # What a user says of a dispersion is meant for the usual variance.
    if any(each.find("dispersion", settings.named) for each in setup.observations):
        return None
    lumpy = (mode.outcome.log_noise[usual, 0] > np.log(THRESHOLDS.lumpy)).any()
    errors = straying(mode)
    if max(errors.values(), default=0) <= THRESHOLDS.straying or not (lumpy or _errs_in_runs(mode)):
        return None
    observe, fitted = settings.observe, {each.column for each in setup.observations}
    # Where the fitted series are exactly the parts of one more, that one is observed too.
    if not observe and fitted == case_counts.TOTALS:
        observe = {series: {} for series in errors}
    return spec.with_settings(likelihood="negbin-linear", observe=observe)


def _on_linear_variance(first: Mode, second: Mode) -> Finding:
    series, error = max(straying(first).items(), key=lambda pair: pair[1])
    more = len(second.setup.observations) > len(first.setup.observations)
    return note(
        "linear-variance",
        f"With the usual negative binomial, the fit of {series} was off by {error:.0%} of its "
        "peak. This fit uses a variance that is linear in the mean (negbin-linear)"
        f"{', and observes active cases too' * more}. --likelihood negbin keeps the first.",
    )


def _share_reported(setup: Setup, settings: Settings) -> str | None:
    """Name the share reported, if there is one series of counts and the user left it alone."""
    series = {each.series.name for each in setup.observations if each.series.is_count}
    name = f"reporting.{min(series, default='')}"
    return name if len(series) == 1 and name not in settings.named else None


def _on_share_reported(model: str, name: str, share: float) -> Finding:
    return warning(
        "share-reported",
        f"With every case reported, {model} misses these data. It fits if {share:.1%} are "
        f"reported, so this fit estimates that share, as --free {name} does. A fall in "
        "transmission can look the same: if there was one, let it drift (--drift). "
        f"--fix {name}=1 keeps the first fit.",
    )
