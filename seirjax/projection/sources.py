"""What a projection starts from, and the paired ensembles that it makes of that."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from seirjax.errors import InputError
from seirjax.findings import Finding, note
from seirjax.fitting.fit import fit as fit_file
from seirjax.fitting.regions import RegionFits, fit_regions, saved_fits
from seirjax.fitting.result import Fit
from seirjax.fitting.sampling import check_count, sample_of
from seirjax.fitting.specify import specify
from seirjax.model.scenarios.changes import dates_as_times
from seirjax.model.scenarios.scenario import Scenario
from seirjax.projection.changes import about, changed, listed_changes, with_draws
from seirjax.projection.conditioning import with_chance, with_fresh_chance, with_shared_past
from seirjax.projection.ensemble import Ensemble
from seirjax.projection.from_fit import carried_on, ensemble_of
from seirjax.projection.marginals import Marginal, quasi_random
from seirjax.projection.plan_file import SavedPlan, toml_of
from seirjax.projection.policy import ForecastPolicy
from seirjax.runtime.progress import Progress, stage
from seirjax.simulation.sources import as_scenario

Source = Fit | Scenario | Mapping[str, Fit | InputError]


def open_source(source: Any, device: str = "auto", progress: Progress = None) -> Source:
    """Open a fit, several regions' fits or a scenario. A fit file is fitted first."""
    if (found := saved_fits(source)) is not None:
        return found
    if "data" in toml_of(source):
        how: Any = {"device": device, "progress": progress}
        joint = specify(source, {}).settings.joint
        fitted: Fit | RegionFits = fit_regions(source, **how) if joint else fit_file(source, **how)
        return open_source(fitted)
    return as_scenario(source)


@dataclass(frozen=True)
class Assumptions:
    """What all the scenarios of a projection have in common. `project` describes each."""

    changes: tuple[Any, ...] = ()
    vary: Mapping[str, Any] = field(default_factory=dict)
    until: Any = None
    draws: int = 1000
    seed: int = 0
    future: ForecastPolicy = field(default_factory=ForecastPolicy)
    stochastic: bool = False
    on_cpu: bool = True
    plan: SavedPlan | None = None

    def __post_init__(self) -> None:
        check_count("draws", self.draws)
        check_count("seed", self.seed, 0, 2**32 - 1)
        if not isinstance(self.vary, Mapping):
            raise InputError(f"vary takes names with ranges or distributions, not {self.vary!r}.")


class Pairing:
    """Makes scenarios of one source on the same draws. Use it in 64-bit mode.

    Attributes:
        factual: The source's own ensemble, with no change made.
        inputs: The draws of all that is uncertain, with a column for each parameter.
        findings: What there is to say of the draws.
    """

    def __init__(self, source: Fit | Scenario, given: Assumptions, progress: Progress = None):
        self.given, self.findings = given, list[Finding]()
        vary = {**(given.plan.vary if given.plan else {}), **given.vary}
        if isinstance(source, Scenario):
            count = given.draws if vary or given.stochastic else 1
            ensemble = Ensemble(replace(source, days=last_day_of(source, given.until)), count)
            self.factual = (
                with_fresh_chance(ensemble, [given.seed]) if given.stochastic else ensemble
            )
            self.inputs = pd.DataFrame(index=pd.RangeIndex(count, name="draw"))
        else:
            self._draw(source, progress)
        shares = quasi_random(self.factual.count, len(vary), given.seed) if vary else ()
        self._shares = dict(zip(vary, shares, strict=True))
        self._varied: set[str] = set()

    def _draw(self, fit: Fit, progress: Progress) -> None:
        given = self.given
        if given.stochastic and not fit.settings.stochastic:
            raise InputError(
                "This fit has no chance in it. Fit with --stochastic, and project that."
            )
        days = last_day_of(fit.scenario, given.until)
        table, self.findings = sample_of(fit, given.draws, given.seed, progress)
        self.inputs = table[list(fit.covariance)].copy()
        ensemble = ensemble_of(fit, self.inputs)
        if days <= ensemble.first_report:
            raise InputError("A projection must end after the first report. Give a later --until.")
        seed = [given.seed, zlib.crc32((fit.cases.region or "").encode())]
        self.factual = carried_on(ensemble, days, given.future, seed, given.on_cpu)
        if fit.settings.stochastic:
            with stage(progress, "Choosing runs that follow the reports"):
                self.factual = with_chance(self.factual, self.inputs, seed, given.on_cpu)

    def scenario(self, changes: Any = ()) -> Ensemble:
        """Make the common changes, and then these. A parameter varies once a scenario has it."""
        ensemble, given = self.factual, self.given
        if plan := given.plan:
            ensemble = self._varying(changed(ensemble, plan.common), plan.vary, plan.changes)
        ensemble = self._varying(changed(ensemble, given.changes), given.vary, changes)
        return with_shared_past(ensemble, self.factual, given.on_cpu)

    def _varying(self, ensemble: Ensemble, vary: Mapping[str, Any], changes: Any) -> Ensemble:
        waiting = dict(vary)
        for change in [(), *listed_changes(changes)]:
            ensemble = changed(ensemble, change)
            known = [name for name in waiting if _has(ensemble, name)]
            ensemble = with_draws(
                ensemble, {n: self._drawn(ensemble, n, waiting.pop(n)) for n in known}
            )
        return ensemble

    def _drawn(self, ensemble: Ensemble, name: str, how: Any) -> np.ndarray:
        marginal = Marginal.of(how, about(ensemble, name), name)
        if name not in self._varied and (name in self.inputs or marginal.is_truncated):
            instead = ", and not the fit's draws" if name in self.inputs else ""
            self.findings.append(note("varied", f"{name} follows {marginal.text}{instead}."))
        self._varied.add(name)
        self.inputs[name] = marginal.at(self._shares[name])
        return self.inputs[name].to_numpy()

    def check_all_varied(self, ensemble: Ensemble) -> None:
        """Refuse a name to vary that no scenario has had, as `ensemble` would refuse it."""
        for name in self.given.vary:
            if name not in self._varied:
                about(ensemble, name)


def _has(ensemble: Ensemble, name: str) -> bool:
    try:
        about(ensemble, name)
    except InputError:
        return False
    return True


def last_day_of(scenario: Scenario, until: Any) -> int:
    if until is None:
        return scenario.days
    text = str(dates_as_times(until, scenario.start)).strip().removesuffix(".0")
    if not (text.isdecimal() and int(text)):
        after = f", {scenario.start}" if scenario.start else ""
        raise InputError(f"--until takes a date or a whole day after day 0{after}, not {until!r}.")
    return replace(scenario, days=int(text)).days
