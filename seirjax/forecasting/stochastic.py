"""Forecasts from a stochastic fit: each draw's own people go on by chance, at its own rates."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int, UInt32

from seirjax.data.timeline import spoken
from seirjax.errors import NoResultError
from seirjax.fitting.fit import computing_on
from seirjax.fitting.result import Fit
from seirjax.fitting.summary.stochastic import FINAL
from seirjax.forecasting.paths import MOST_FAILED, Outlook, quantiles_of, so_far_this_week
from seirjax.forecasting.result import Forecast
from seirjax.forecasting.scores import LEVELS
from seirjax.forecasting.state import forecast_state
from seirjax.forecasting.weeks import last_complete
from seirjax.model.arrays import Array
from seirjax.model.dynamics import compartments
from seirjax.model.varying.drift import WEEK
from seirjax.observation.observation import Observation
from seirjax.problems.final_state import from_names
from seirjax.problems.problem import Problem, State, evaluate
from seirjax.solvers.stochastic import TRANSMISSION_NOISE, Run
from seirjax.solvers.stochastic_runs import along, side_by_side
from seirjax.solvers.variates import stream_of

_DRAWS = 4096
# Runs go side by side in blocks, which this is a multiple of.
_BLOCK = 64
# Fewer people than this are nobody, of whom nothing is reported.
_NOBODY = 1e-6


def _runs_ahead(
    problem: Problem,
    names: tuple[str, ...],
    starts: Float[Array, "draws names"],
    weeks: Float[Array, " weeks"],
    seed: UInt32[Array, "2"],
) -> tuple[Float[Array, "draws weeks targets days"], Float[Array, "draws weeks days"]]:
    """Each target's rise or level, and the infected. A week's days begin with the day before."""
    model, key, week = problem.model, jax.random.wrap_key_data(seed), problem.segment(0)

    def one(numbers: Float[Array, " names"], index: Int[Array, ""]) -> tuple[Array, Array]:
        known = dict(zip(names, numbers, strict=True))
        fixed = {name: known.get(name, value) for name, value in problem.space.fixed.items()}
        own = replace(problem, space=replace(problem.space, fixed=fixed))
        first = from_names(own, known)
        values, noise = own.model_values(first.w), fixed.get(TRANSMISSION_NOISE.name)

        def step(carry: tuple[State, Run], passed: Array) -> tuple[Any, tuple[Array, Array]]:
            state, run = carry
            segment = week._replace(days=week.days + WEEK * passed)
            run, later = along(model, values, run, own.times(first.w, segment.days), noise)
            people = jax.tree.map(lambda y, ys: jnp.concatenate([y[None], ys]), state.people, later)
            solved = own.solve_segment(state, segment, first.slopes, people)
            sizes = compartments(model, later)
            infected = sum(
                (sizes[name] for name in model.infected), 0 * sizes[model.compartments[0]]
            )
            return (solved.state, run), (solved.amounts, infected.reshape(WEEK + 1, -1).sum(axis=1))

        run = Run(first.people, stream_of(key, index), jnp.int32(0))
        return jax.lax.scan(step, (first, run), weeks)[1]

    return side_by_side(one, problem.structure.on_cpu)(starts, jnp.arange(len(starts)))


@dataclass(frozen=True)
class StochasticOutlook(Outlook):
    def paths(self, weeks: int, draws: int = _DRAWS) -> dict[str, np.ndarray]:
        return self.runs(weeks, draws)[0]

    def runs(self, weeks: int, draws: int = _DRAWS) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The paths, and the share with nobody infected on the last report and each week's end."""
        fit, random = self.fit, np.random.default_rng(self.seed)
        assert fit.draws is not None
        drawn = fit.draws.iloc[np.arange(draws + -draws % _BLOCK) % len(fit.draws)]
        with computing_on(self.device) as on_cpu:
            state = forecast_state(fit, self.scalings, None, on_cpu)
            estimates = fit.parameters["estimate"]
            # A parameter moves from its value in the forecast, which may count from another day.
            starts = {
                name: drawn.get(f"{FINAL}{name}", 0.0)
                if name not in estimates
                else value + drawn[name] - estimates[name]
                for name, value in state.estimates.items()
            }
            amounts, infected = evaluate(
                _runs_ahead,
                state.problem,
                pd.DataFrame(starts).to_numpy(float),
                np.arange(float(weeks)),
                random.integers(2**32, size=2, dtype=np.uint32),
                static=(tuple(starts),),
                hot=True,
            )
        sound = np.isfinite(infected).all(axis=(1, 2))
        if sound.mean() < 1 - MOST_FAILED:
            raise NoResultError(
                f"The model could not be run {weeks} weeks ahead, since a rate became negative or "
                "too fast. Ask for fewer weeks, or for a milder scaling."
            )
        rows = np.resize(np.flatnonzero(sound), draws)
        cases, found = fit.cases.with_active(), {}
        ends = WEEK * np.arange(1, weeks + 1) - int(cases.days[-1] - last_complete(cases))
        for row, each in enumerate(state.problem.observations):
            own = amounts[rows, :, row]
            by_day = (
                np.diff(own) if each.counts == "level" and each.series.accumulates else own[..., 1:]
            )
            found[each.column] = self._weekly(
                each, by_day.reshape(draws, -1), ends, drawn.iloc[rows], random
            )
        left = np.column_stack(
            [infected[rows, 0, 0], infected[rows, :, 1:].reshape(draws, -1)[:, ends - 1]]
        )
        return found, (left == 0).mean(axis=0)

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
        observed, fitted = cases.table[each.column], fit.fitted[f"{each.column}_fitted"]
        if f"new_{each.column}_nowcast" in fit.fitted:
            now, then = (fit.fitted[f"new_{each.column}_{n}"] for n in ("nowcast", "observed"))
            observed = observed + (now - then).fillna(0).cumsum()
        sums[:, 0] += so_far_this_week(cases, observed, fitted)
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
        return table.assign(probability_ended=np.tile(by_week, len(self.quantiles)))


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
