"""Forecasts from a stochastic fit: each draw's own people go on by chance, at its own rates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from seirjax.data.timeline import spoken
from seirjax.errors import NoResultError
from seirjax.fitting.result import Fit
from seirjax.forecasting.paths import MOST_FAILED, Outlook, Target, quantiles_of, week_ends
from seirjax.forecasting.result import Forecast
from seirjax.forecasting.scores import LEVELS
from seirjax.forecasting.state import forecast_state
from seirjax.model.arrays import Array
from seirjax.model.varying.drift import WEEK
from seirjax.observation.observation import Observation
from seirjax.problems.rollout import Chance
from seirjax.runtime.threads import computing_on

_DRAWS = 4096
# Runs go side by side in blocks, which this is a multiple of.
_BLOCK = 64
# Fewer people than this are nobody, of whom nothing is reported.
_NOBODY = 1e-6


@dataclass(frozen=True)
class StochasticOutlook(Outlook):
    def paths(self, weeks: int, draws: int = _DRAWS) -> dict[str, np.ndarray]:
        return self.runs(weeks, draws)[0]

    def runs(self, weeks: int, draws: int = _DRAWS) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The paths, and the share with nobody infected on the last report and each week's end."""
        fit, random = self.fit, np.random.default_rng(self.seed)
        assert fit.draws is not None
        rows = np.arange(draws + -draws % _BLOCK) % len(fit.draws)
        seeds = random.integers(2**32, size=(len(rows), 2), dtype=np.uint32)
        chance = Chance(seeds, np.zeros((len(rows), WEEK * weeks + 2), np.int32))
        with computing_on(self.device) as on_cpu:
            state = forecast_state(fit, weeks, self.policy, self.scalings, None, on_cpu)
            daily, infected = state.from_draws(rows, np.zeros((len(rows), weeks, 0)), chance)
        sound = np.isfinite(infected).all(axis=1)
        if sound.mean() < 1 - MOST_FAILED:
            raise NoResultError(
                f"The model could not be run {weeks} weeks ahead, since a rate became negative or "
                "too fast. Ask for fewer weeks, or for a milder scaling."
            )
        kept, ends = np.resize(np.flatnonzero(sound), draws), week_ends(fit.cases, weeks)
        found = {
            each.column: self._weekly(
                each, daily[kept, row], ends, fit.draws.iloc[rows[kept]], random
            )
            for row, each in enumerate(state.problem.observations)
        }
        return found, (infected[kept][:, [0, *ends]] == 0).mean(axis=0)

    def _weekly(
        self,
        each: Observation,
        by_day: Float[Array, "draws days"],
        ends: Int[Array, " weeks"],
        drawn: pd.DataFrame,
        random: np.random.Generator,
    ) -> Float[Array, "draws weeks"]:
        """What is reported of each week, with the noise that the fit found."""
        fit, cases = self.fit, self.fit.cases.with_active()
        estimates, noise = fit.parameters["estimate"], each.noise

        def reported(means: Array) -> Array:
            # No number tested is known for the future, and a total's noise is not a week's.
            apart = each.counts == "total" or each.series.kind == "proportion"
            if apart or each.series.name not in fit.observed:
                return means
            own = []
            for parameter in noise.parameters(1.0):
                name = each.find(parameter.name, estimates)
                values = drawn.get(name, estimates.get(name, parameter.default))
                own.append(np.reshape(np.asarray(values), (-1, 1)))
            some, levels = np.maximum(means, _NOBODY), random.random(means.shape)
            reports = noise.quantile(levels, some, noise.variance(some, 1.0, *own), 1.0, *own)
            return np.where(means < _NOBODY, 0.0, reports)

        if not each.series.accumulates:
            return reported(by_day[:, ends - 1])
        daily, by_day = cases.interval <= 1, np.maximum(by_day[:, : ends[-1]], 0)
        sums = np.add.reduceat(reported(by_day) if daily else by_day, [0, *ends[:-1]], axis=1)
        sums = sums if daily else reported(sums)
        sums += Target.of(fit, each.series, len(ends)).so_far
        return np.round(sums).clip(0) if each.series.is_count else sums


@dataclass(frozen=True, eq=False, repr=False)
class StochasticForecast(Forecast):
    """A `Forecast` with chance in it.

    Attributes:
        ending: The probability that nobody is infected any more, on the last report (horizon 0)
            and at the end of each week. None if the model lists no infected compartments.
    """

    ending: pd.DataFrame | None = None

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | ({} if self.ending is None else {"ending": self.ending})

    def headlines(self) -> pd.DataFrame:
        table = super().headlines()
        if self.ending is None:
            return table
        by_week = self.ending["probability_ended"].to_numpy()[1:]
        return table.assign(probability_ended=np.resize(by_week, len(table)))


def _percent(share: float) -> str:
    """Draws cannot show that anything is certain."""
    return "under 1%" if share < 0.01 else "over 99%" if share > 0.99 else f"{share:.0%}"


def stochastic_forecast(
    fit: Fit, outlook: Outlook, weeks: int, scale: Any, notes: list[str]
) -> Forecast:
    outlook = StochasticOutlook(**vars(outlook))
    (paths, ended), known = outlook.runs(weeks), fit.cases.with_active().series
    quantiles = {name: quantiles_of(x, LEVELS, known[name].is_count) for name, x in paths.items()}
    notes = [*notes, "This forecast includes chance. The model's rates stay as they were fitted."]
    found = StochasticForecast(fit, quantiles, scale, (*notes,), paths, outlook)
    if not fit.stated.model.infected:
        return found
    dates = [fit.cases.table.index[-1], *found.ends[1:]]
    columns = {"horizon": range(weeks + 1), "target_end_date": dates, "probability_ended": ended}
    notes.append(
        f"The probability that the outbreak has ended, with nobody left infected, is "
        f"{_percent(ended[0])} on {spoken(dates[0])} and "
        f"{_percent(ended[-1])} on {spoken(dates[-1])}."
    )
    return replace(found, notes=(*notes,), ending=pd.DataFrame(columns))
