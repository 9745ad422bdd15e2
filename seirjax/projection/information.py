"""Which scenario is best, and what it is worth to know a parameter before choosing.

The expected value of perfect information (EVPI) is what choosing the best scenario in every draw
gains on choosing the one that is best on average. For one parameter (EVPPI), each scenario's loss
is first regressed on that parameter, as in Strong, Oakley and Brennan (2014).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from seirjax.errors import InputError, check_choice
from seirjax.io.readable import rounded
from seirjax.model.arrays import Array
from seirjax.model.entries import numbers
from seirjax.model.parameter import Parameter

Losses = Float[Array, "draws scenarios"]

EVERYTHING = "everything"
# The straight pieces that a regression may have, and the fewest draws for each.
_PIECES, _DRAWS_A_PIECE = (1, 2, 4, 8, 16), 25
_ROUNDING = 1e-9


class Criterion(NamedTuple):
    """What ranks scenarios: an output, which `sign` turns into a loss, and each one's cost."""

    output: str | None = None
    sign: float = 1.0
    costs: Mapping[str, float] = {}


def criterion_of(
    minimize: Any, maximize: Any, cost: Any, scenarios: Mapping[str, Any]
) -> Criterion:
    given = [each for each in (minimize, maximize) if each is not None]
    if given[1:] or not all(isinstance(each, str) for each in given):
        raise InputError("Scenarios are ranked by one output. Name it in --minimize or --maximize.")
    if not isinstance(cost, Mapping | None):
        raise InputError(f"--cost takes scenarios' names with their costs, not {cost!r}.")
    if (given or cost) and len(scenarios) < 2:
        raise InputError("There is only the baseline to rank. Add a scenario with --compare.")
    costs = {}
    for name, value in (cost or {}).items():
        check_choice("scenario", name, scenarios)
        where = f"The cost of {name}"
        costs[name] = Parameter("cost", 0.0, "number").checked(numbers(value, where), where)
    return Criterion(given[0].strip() if given else None, 1.0 if maximize is None else -1.0, costs)


@dataclass(frozen=True, eq=False)
class Choice:
    """A choice between scenarios, from each one's output plus its cost in each draw."""

    criterion: Criterion
    losses: pd.DataFrame
    inputs: pd.DataFrame

    @classmethod
    def between(
        cls, draws: Mapping[str, pd.DataFrame], inputs: pd.DataFrame, criterion: Criterion
    ) -> "Choice | None":
        """Rank scenarios on the draws in which all have a value. With no such draw it is None."""
        output, sign, costs = criterion
        losses = pd.DataFrame({n: sign * x[output] + costs.get(n, 0.0) for n, x in draws.items()})
        sound = np.isfinite(losses).all(axis=1).to_numpy()
        return cls(criterion, losses[sound], inputs[sound]) if sound.any() else None

    @cached_property
    def best(self) -> pd.DataFrame:
        """Each scenario's mean, its chance of being best, and its mean loss against the best."""
        regret = self.losses.sub(self.losses.min(axis=1), axis=0)
        # Scenarios that tie share the draw.
        wins = regret <= _ROUNDING * self.losses.abs()
        columns = {
            "mean": self.criterion.sign * self.losses.mean(),
            "chance_best": wins.div(wins.sum(axis=1), axis=0).mean(),
            "expected_loss": regret.mean(),
        }
        return pd.DataFrame(columns).rename_axis("scenario").reset_index()

    @cached_property
    def information(self) -> pd.DataFrame:
        """The value of knowing everything (EVPI), and then each parameter alone (EVPPI)."""
        losses = self.losses.to_numpy()
        losses = losses - losses[:, [losses.mean(axis=0).argmin()]]
        whole = _gain(losses)
        parts = {
            name: min(_gain(_expected(losses, x.to_numpy(float))), whole) if whole else 0.0
            for name, x in self.inputs.items()
            if x.nunique() > 1
        }
        rows = [(EVERYTHING, whole), *sorted(parts.items(), key=lambda pair: -pair[1])]
        table = pd.DataFrame(rows, columns=["parameter", "value"])
        return table.assign(share=table["value"] / whole if whole else np.nan)

    def sentences(self) -> Iterator[str]:
        output, sign, costs = self.criterion
        first = self.best.loc[self.best["expected_loss"].idxmin()]
        by = f"By the {'lowest' if sign > 0 else 'highest'} {output}{', with costs' * bool(costs)}"
        if len(self.losses) == 1:
            yield f"{by}, the best scenario is {first['scenario']}."
            return
        yield (
            f"{by}, the scenario that is best on average is {first['scenario']}. It is best in "
            f"{first['chance_best']:.0%} of the draws."
        )
        whole, *parts = self.information.itertuples()
        if not whole.value:
            yield "No measurement would change that choice."
            return
        alone = "No one parameter would change the choice."
        if parts and parts[0].value:
            alone = f"Knowing only {parts[0].parameter} would gain {rounded(parts[0].value)}."
        yield f"Knowing everything before choosing would gain {rounded(whole.value)}. {alone}"


def _gain(losses: Losses) -> float:
    """What choosing draw by draw gains on one choice for all."""
    return float(max(losses.mean(axis=0).min() - losses.min(axis=1).mean(), 0.0))


def _expected(losses: Losses, x: Float[Array, " draws"]) -> Losses:
    """Regress each column on `x`, by the linear spline with the lowest BIC, or by its mean."""
    count = len(x)
    fits = [(np.broadcast_to(losses.mean(axis=0), losses.shape), 1)]
    for pieces in (each for each in _PIECES if each * _DRAWS_A_PIECE <= count):
        knots = np.unique(np.quantile(x, np.linspace(0, 1, pieces + 1)))
        basis = np.transpose([np.interp(x, knots, hat) for hat in np.eye(len(knots))])
        fits.append((basis @ np.linalg.lstsq(basis, losses)[0], len(knots)))
    scores = [
        count * np.log(((losses - fitted) ** 2).sum(axis=0) + 1e-300) + size * np.log(count)
        for fitted, size in fits
    ]
    chosen = np.argmin(scores, axis=0)
    return np.transpose([fits[place][0][:, column] for column, place in enumerate(chosen)])
