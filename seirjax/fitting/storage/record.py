"""All that is known of a fit, as fit.json holds it. `Fit` adds drawing and saving."""

import datetime
import html
import math
import platform
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cache, cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from seirjax import __version__
from seirjax.errors import InputError
from seirjax.fitting.diagnostics.identifiability import DETERMINED, FIXED
from seirjax.fitting.summary.estimate import Estimate
from seirjax.inference.laplace import TAILS
from seirjax.io.readable import readable
from seirjax.model.scenarios.changes import starting_on
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.values import covariates_in, following
from seirjax.models.diseases import NONE
from seirjax.observation.observation import choose_observations, formulas_of
from seirjax.problems.covariates import covariate_values
from seirjax.problems.problem import LEAD
from seirjax.problems.settings import Settings
from seirjax.problems.shared_initial import freed_by_stratum
from seirjax.report.course import course, of_the_filter


@cache
def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("jax", "diffrax", "optax", "numpy")}
    return {"seirjax": __version__, "python": platform.python_version(), **libraries}


class Printed(ABC):
    """How any fit shows itself, in a terminal and in a notebook."""

    loss: float
    converged: bool
    search: dict[str, Any]
    warnings: list[str]

    @property
    @abstractmethod
    def likelihood(self) -> str: ...

    @abstractmethod
    def _headline(self) -> str: ...

    @abstractmethod
    def _overview(self) -> pd.DataFrame: ...

    def _verdict(self) -> str:
        search = self.search
        failed = f", {search['failed']} failed" if search["failed"] else ""
        return (
            f"Loss {self.loss:.4f} ({self.likelihood}). "
            f"{'Converged' if self.converged else 'Not converged'}: {search['agreed']} of "
            f"{search['starts']} starts agreed{failed}."
        )

    def __repr__(self) -> str:
        table = self._overview().map(readable).rename_axis(None).to_string()
        return "\n".join([self._headline(), table, *self.warnings])

    def _repr_html_(self) -> str:
        lines = [f"<p>{html.escape(line)}</p>" for line in self._headline().splitlines() if line]
        warnings = [f"<p>{html.escape(line)}</p>" for line in self.warnings]
        return "".join([*lines, self._overview().map(readable).to_html(), *warnings])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitRecord(Estimate, Printed):
    """`seirjax.Fit` describes each part."""

    versions: dict[str, str]
    model_name: str = ""

    def __post_init__(self) -> None:
        if self.given:
            object.__setattr__(self, "model_name", self.given.model.name)

    @property
    def stated(self) -> Scenario:
        """The scenario that the fit started from."""
        if self.given is None:
            raise InputError(
                f"This fit's model, {self.model_name}, holds Python functions, which a saved fit "
                "cannot keep. Open it with load_fit(path, model=YOUR_MODEL), or write the rates "
                "as formulas."
            )
        return self.given

    @property
    def _chosen(self) -> Settings:
        """The settings to run it again with. A number of starts that was the default stays so."""
        usual = self.search["starts"] == self.settings.usual_starts(self.stated.model)
        settings = replace(self.settings, starts=None if usual else self.search["starts"])
        settings = freed_by_stratum(self.stated.model, list(self.covariance.index), settings)
        # A fit of format 1 assumed nothing of the generation interval.
        return settings if "generation" in self.search else replace(settings, disease=NONE)

    @cached_property
    def scenario(self) -> Scenario:
        """The model at the estimates, from its day 0 to the last report."""
        stated, estimates = self.stated, self.parameters["estimate"].to_dict()
        model, lead = stated.model, round(estimates.get(LEAD, 0.0))
        values = {name: value for name, value in estimates.items() if name in model.elements}
        # Unless they were set, formulas and what remains of N must go on following the rest.
        moving = following(model, {*stated.parameters, *self.settings.fix, *self.covariance.index})
        values = {name: value for name, value in values.items() if name not in moving}
        values |= covariates_in(model, stated.parameters)
        days = lead + math.ceil(self.cases.days[-1])
        series = formulas_of(model, choose_observations(model, self.cases, self.observed, "auto"))
        scenario = replace(stated, parameters=values, days=days, name=self.title, series=series)
        measured = covariate_values(stated, self.cases, self.settings, estimates.get(LEAD, 0.0))
        if not self.cases.dated:
            return replace(scenario, parameters=values | measured, start=None, dated=())
        scenario = starting_on(scenario, self.cases.table.index[0] - datetime.timedelta(days=lead))
        dated = dict.fromkeys([*scenario.dated, *(n for n in measured if n.endswith(".start"))])
        return replace(scenario, parameters={**scenario.parameters, **measured}, dated=(*dated,))

    @property
    def title(self) -> str:
        return f"{self.model_name} fitted to {self.cases.region or Path(self.cases.source).name}"

    @property
    def likelihood(self) -> str:
        """The one that was used, or several joined by `+` if the series differ."""
        return "+".join(dict.fromkeys(series["likelihood"] for series in self.observed.values()))

    @property
    def aic(self) -> float | None:
        """Akaike's criterion, or None for `sqrt`, which is no likelihood."""
        return None if "sqrt" in self.likelihood else 2 * self.loss + 2 * len(self.covariance)

    @property
    def rt(self) -> pd.DataFrame | None:
        """R on each report, its growth rate a day, and the probability that it is over 1."""
        if "Rt" not in self.fitted:
            return None
        table = self.fitted[["Rt", "Rt_lower", "Rt_upper"]]
        if {"generation_mean", "generation_sd"} <= set(self.derived.index):
            # Euler and Lotka's equation, for a gamma distribution with that mean and sd.
            mean, sd = self.derived["estimate"][["generation_mean", "generation_sd"]]
            rates = (table ** ((sd / mean) ** 2) - 1) * mean / sd**2
            table = table.join(rates.rename(columns=lambda name: name.replace("Rt", "growth_rate")))
        with np.errstate(all="ignore"):
            middle, lower, upper = np.log(table.to_numpy()[:, :3].T)
            reach = np.where(middle > 0, middle - lower, upper - middle)
            return table.assign(probability_above_1=ndtr(ndtri(TAILS[1]) * middle / reach))

    @property
    def filtered(self) -> pd.DataFrame | None:
        """In a stochastic fit, each compartment given the reports so far, with its 95% interval."""
        table = self.fitted.filter(regex=r"_filtered(_lower|_upper)?$")
        table = table.rename(columns=lambda name: "".join(name.rsplit("_filtered", 1)))
        return table if self.settings.stochastic else None

    def _headline(self) -> str:
        said = "\n".join(course(self))
        verdict = of_the_filter(self) if "filter" in self.search else self._verdict()
        return f"{self.title}, {self.cases.span}\n\n{said}\n\n{verdict}"

    def _overview(self) -> pd.DataFrame:
        """The free parameters, those that the user fixed, and what follows from them."""
        shown = (self.parameters["status"] != FIXED) | self.parameters.index.isin(self.settings.fix)
        # Knots are many, and `plot("Rt")` shows what they do.
        shown &= ~self.parameters.index.str.contains(r"\.drift\d*\.(?:factor|odds)_")
        # Peaks are many, and those that the data leave open are kept for `derived`.
        vague = self.derived.index.str.startswith("peak") & (self.derived["status"] != DETERMINED)
        return pd.concat([self.parameters[shown], self.derived[~vague]]).rename_axis("parameter")
