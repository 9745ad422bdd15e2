"""`Subject`: the scenario or fit that a batch or a sensitivity is of, and how it is run."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
import pandas as pd

from seirjax.batch.design import settable
from seirjax.batch.job import Job
from seirjax.batch.runs import R0, parameter_of
from seirjax.errors import InputError, unknown
from seirjax.model.entries import numbers
from seirjax.model.formulas.formula import Formula
from seirjax.model.parameter import Parameter
from seirjax.model.scenarios.scenario import without_drift_knots
from seirjax.model.varying.course import with_courses
from seirjax.model.varying.drift import drifts
from seirjax.projection import summaries
from seirjax.simulation.sources import as_scenario, opened
from seirjax.simulation.unreported import unreported_notes

if TYPE_CHECKING:
    from seirjax.projection.ensemble import Ensemble

# Text stands for an output or a curve that only a rollout can read.
Output: TypeAlias = summaries.Output | str
Series: TypeAlias = Formula | str


class Subject:
    """A source with the changes that all its runs share. The arguments are those of `simulate`.

    Attributes:
        fit: The source, if it is a fit.
        given: The names that `parameters` sets.
        of_reports: Those of its values that are not the model's, such as `reporting.deaths`.
        r0: The R0 that it sets, if any.
    """

    def __init__(self, source: Any, parameters: Any = None, **changes: Any) -> None:
        source = opened(source)
        self.fit: Any = source if hasattr(source, "covariance") else None
        self.given = list(parameters) if isinstance(parameters, Mapping) else []
        self.of_reports: dict[str, float] = {}
        if self.fit:
            known = settable(self.fit.scenario.model)
            for name in self.given:
                if name not in known and name in self.outside:
                    number = numbers(parameters[name], name)
                    self.of_reports[name] = self.outside[name][1].checked(number, name)
        if self.of_reports:
            parameters = {n: x for n, x in parameters.items() if n not in self.of_reports}
        self._policy = changes.get("policy")
        self.scenario = as_scenario(source, parameters, **changes)
        self.r0 = float(numbers(parameters[R0], R0)) if R0 in self.given else None

    @cached_property
    def _as_fitted(self) -> "Ensemble":
        """The fit's estimates, as one draw."""
        with jax.enable_x64(True):
            return _projection("from_fit").ensemble_of(self.fit, pd.DataFrame(index=[0]))

    @cached_property
    def outside(self) -> dict[str, tuple[float, Parameter]]:
        """The fit's values that are not the model's. A count with no reported share has 1."""
        if not self.fit:
            return {}
        fitted = self._as_fitted
        counts = [f"reporting.{o.series.name}" for o in fitted.observations if o.series.is_count]
        shares = {name: (1.0, Parameter(name, 1.0, "share")) for name in counts}
        return shares | dict(fitted.outside)

    @cached_property
    def knots(self) -> tuple[tuple[str, ...], ...]:
        """For each of a fit's drifts, the names of the factors that it estimated."""
        if not (self.fit and drifts(self.fit.stated.model)):
            return ()
        names = _projection("future_drift").knot_names
        return tuple(
            tuple(name for name in names(self.fit, prefix) if name in self.fit.covariance)
            for _, prefix, _ in drifts(self.fit.stated.model)
        )

    @cached_property
    def ensemble(self) -> "Ensemble":
        """The scenario as one draw that can be rolled out."""
        if not self.fit:
            return _projection("ensemble").Ensemble(self.scenario, 1)
        fitted, stated = self._as_fitted, self.scenario
        if self._policy:
            # A policy restates what each series observes.
            source = replace(self.fit.scenario, series=fitted.scenario.series)
            series = as_scenario(source, policy=self._policy).series
        else:
            series = fitted.scenario.series
        scenario = without_drift_knots(stated)
        outside = self.outside | {n: (x, self.outside[n][1]) for n, x in self.of_reports.items()}
        knots = fitted.knots
        if knots:
            factors = [[1.0, *(stated.parameters[name] for name in names)] for names in self.knots]
            knots = knots._replace(levels=np.log([factors]))
        if stated.days <= fitted.first_report:
            raise InputError("These runs end before the first report. Give more --days.")
        return replace(
            fitted,
            scenario=replace(scenario, model=with_courses(scenario.model), series=series),
            columns={n: np.array([outside[n][0]]) for n in fitted.columns if n in outside},
            outside=outside,
            knots=knots,
            floating=fitted.floating - set(self.given),
        )

    def about(self, name: str) -> Parameter:
        """Describe a name that can vary from run to run, and refuse any other."""
        known = settable(self.scenario.model)
        if name in known or not self.fit:
            return parameter_of(self.scenario.model, name)
        if name in self.outside:
            return self.outside[name][1]
        if name in self.fit.parameters.index and name.startswith("initial."):
            raise InputError(
                f"The fit shares {name} out by its other parameters. Give all of those too, as "
                f"`fit.sample` does, or vary {name.removesuffix('.total')}."
            )
        if name in self.fit.parameters.index:
            raise InputError(f"{name} describes the fit's noise, so varying it would do nothing.")
        if f"initial.{name}" in known:
            return parameter_of(self.scenario.model, name)
        raise unknown(f"parameter of {self.scenario.model.name}", name, [*known, *self.outside])

    def outputs(self, given: Any) -> dict[str, Output]:
        """Parse one output or several, by column. A bare series stands for its three summaries."""
        return summaries.named_outputs(self.scenario, given, self.output)

    def output(self, given: Any) -> tuple[str, Output]:
        """Parse one output, and give it with its name."""
        try:
            return summaries.one_output(self.scenario, given)
        except InputError:
            if not isinstance(given, str):
                raise
        self.projected(given)
        return given.strip(), given.strip()

    def projected(self, output: Output) -> Any:
        """Restate an output as a projection's."""
        with jax.enable_x64(True):
            return _projection("outputs").output_of(self.ensemble, output)

    def series(self, outputs: Mapping[str, Output]) -> dict[str, Series]:
        """Find the series that the outputs summarize, or else the model's main series."""
        texts = [each for each in outputs.values() if isinstance(each, str)]
        named = {curve.name: curve.name for text in texts for curve in self.projected(text).curves}
        plain = {name: each for name, each in outputs.items() if not isinstance(each, str)}
        return named | (summaries.series_in(self.scenario, plain) if plain or not named else {})

    def job(
        self,
        names: Iterable[str],
        outputs: Iterable[Output],
        factual: "Ensemble | None" = None,
    ) -> Job:
        """Choose the batch's own loop if it can hold these columns and outputs."""
        own: Any = tuple(outputs)
        texts = tuple(each for each in own if isinstance(each, str))
        known = settable(self.scenario.model)
        if not (texts or factual or self.of_reports) and all(name in known for name in names):
            return Job(self.scenario, own)
        from seirjax.batch.rollouts import Rollouts

        parts: Any = {"base": self.ensemble, "knots": self.knots, "factual": factual}
        return Rollouts(self.scenario, own, sources=texts, **parts)

    def notes(self, outputs: Mapping[str, Output], varied: Iterable[str]) -> list[str]:
        """Say where the model's own curves may be mistaken for what would be reported."""
        if not self.fit:
            return []
        shown = list(self.series(outputs).values()) if _has_curves(outputs) else []
        if any(str(each).startswith("reported.") for each in shown):
            return []
        idle = [
            f"{name} alters only what is reported, and no output is. Add --output "
            f"reported.{name.partition('.')[2]}."
            for name in [*varied, *self.of_reports]
            if name not in settable(self.scenario.model) and "." in name
        ]
        texts = [each for each in outputs.values() if isinstance(each, str)]
        formulas = [*shown, *(f for text in texts for f in self.projected(text).wanted.formulas)]
        return idle or unreported_notes(self.fit, "Give --output reported.{}.", formulas)


def _has_curves(outputs: Mapping[str, Output]) -> bool:
    return not all(
        isinstance(x, summaries.AtStart | summaries.OfSolution) for x in outputs.values()
    )


def _projection(module: str) -> Any:
    # These need the fitting code, which takes longer to import than most batches take to run.
    return import_module(f"seirjax.projection.{module}")
