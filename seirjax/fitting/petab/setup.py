"""Laying out a study and the user's choices as the arrays of a `PetabProblem`."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from seirjax.fitting.petab.columns import BEFORE, CONDITION, OBSERVABLE
from seirjax.fitting.petab.expressions import names
from seirjax.fitting.petab.parameters import Estimated, choose_estimated
from seirjax.fitting.petab.problem import PetabProblem, PetabStructure, Rows
from seirjax.fitting.petab.solve import Stops
from seirjax.fitting.petab.study import Study
from seirjax.fitting.petab.system import of_parameter
from seirjax.problems.parameter_space import FreeParameter, ParameterSpace
from seirjax.problems.settings import Settings


@dataclass(frozen=True)
class PetabSetup:
    """A study with what is estimated. `spread_of` names a parameter that is a row's noise."""

    study: Study
    estimated: list[Estimated]
    fixed: dict[str, float]
    spread_of: pd.Series
    on_cpu: bool

    @classmethod
    def of(cls, study: Study, settings: Settings, on_cpu: bool = True) -> "PetabSetup":
        estimated, fixed = choose_estimated(study.parameters, settings)
        spread_of, elsewhere = _spreads(study)
        for index, (free, *rest) in enumerate(estimated):
            kinds = study.measurements[OBSERVABLE][spread_of == free.name].unique()
            alike = len({study.observables[name].laplace for name in kinds}) == 1
            alone = alike and free.name not in elsewhere and not free.prior and free.high > 0
            estimated[index] = Estimated(free._replace(of_noise=alone), *rest)  # type: ignore[arg-type]
        estimated.sort(key=lambda each: each.free.of_noise)
        return cls(study, estimated, fixed, spread_of, on_cpu)

    @property
    def free(self) -> list[FreeParameter]:
        return [each.free for each in self.estimated]

    @property
    def guess(self) -> np.ndarray:
        return np.array([each.working(each.guess) for each in self.free], float)

    def ordered(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Sort rows as a problem has them: one observable after another."""
        return pd.concat([rows[rows[OBSERVABLE] == name] for name in self.study.observables])

    def natural(self, rows: pd.DataFrame, values: np.ndarray) -> np.ndarray:
        """Take ordered rows' values from the scale of the noise to that of the measurements."""
        with np.errstate(over="ignore"):
            return np.concatenate(
                [
                    each.natural(values[(rows[OBSERVABLE] == name).to_numpy()])
                    for name, each in self.study.observables.items()
                ]
            )

    def problem(self, tolerance: float, rows: pd.DataFrame | None = None) -> PetabProblem:
        """Lay out the problem of the measurements, or of other rows like them."""
        study, parameters = self.study, tuple(self.study.parameters.index)
        rows = self.ordered(study.measurements if rows is None else rows)
        stops, stop_of = _stops(rows, list(study.conditions.index))
        known: dict[Any, int] = {name: place for place, name in enumerate(parameters)}
        known[math.nan] = len(known)

        def places(cells: Iterable[Any]) -> np.ndarray:
            cells = (cell if cell == cell else math.nan for cell in cells)
            return np.array([known.setdefault(cell, len(known)) for cell in cells])

        cells = tuple(places(column) for _, column in study.conditions.items())
        groups, observed, offset, laplace = [], [], 0.0, []
        for name, observable in study.observables.items():
            own = rows[rows[OBSERVABLE] == name]
            overrides = tuple(map(places, zip(*own["overrides"], strict=True)))
            groups.append(Rows(stop_of[own.index].to_numpy(), overrides))
            values = own["measurement"].to_numpy()
            observed.append(observable.transformed(values))
            laplace += [observable.laplace] * len(own)
            if observable.base:
                offset += np.log(values * math.log(observable.base)).sum()
        spread_of = self.spread_of.reindex(rows.index).to_numpy()
        spreads = [spread_of == each.name for each in self.free if each.of_noise]
        structure = PetabStructure(
            study.system,
            tuple(study.observables.values()),
            parameters,
            tuple(study.conditions.columns),
            bool(np.isinf(stops.time).any()),
            self.on_cpu,
        )
        return PetabProblem(
            structure,
            ParameterSpace.of(self.free, self.fixed),
            np.array(list(known)[len(parameters) :], float),
            cells,
            stops,
            tuple(groups),
            np.concatenate(observed),
            np.float64(offset),
            np.array(laplace),
            np.array(spreads, float).reshape(len(spreads), len(rows)),
            np.array([each.prior_on_value for each in self.estimated], float),
            np.float64(tolerance),
        )


def _spreads(study: Study) -> tuple[pd.Series, set[str]]:
    """The parameter that is each measurement's whole noise, and those that are used otherwise."""
    by_symbol = {of_parameter(name): name for name in study.parameters.index}

    def parameters_in(symbols: Iterable[str], overrides: dict[str, Any]) -> Iterator[Any]:
        return (overrides.get(symbol, by_symbol.get(symbol)) for symbol in symbols)

    elsewhere = {*parameters_in(names(*study.system.expressions), {})}
    elsewhere.update(study.conditions.to_numpy().ravel())
    rows = study.measurements
    found: dict[int, Any] = {}
    for (name, given), own in rows.groupby([OBSERVABLE, "overrides"], sort=False).groups.items():
        observable = study.observables[name]
        overrides = dict(zip(observable.placeholders, given, strict=True))
        elsewhere.update(parameters_in(names(observable.formula), overrides))
        of_noise = list(parameters_in(names(observable.noise), overrides))
        if isinstance(observable.noise, str):
            found |= dict.fromkeys(own, of_noise[0])
        else:
            elsewhere.update(of_noise)
    return pd.Series(found, rows.index, object), elsewhere


def _stops(rows: pd.DataFrame, conditions: list[str]) -> tuple[Stops, pd.Series]:
    """List the times to solve for, and the place among them of each row."""
    stops: list[tuple[float, int, bool, bool]] = []
    stop_of = pd.Series(0, rows.index)
    for (before, condition), own in rows.groupby([BEFORE, CONDITION], sort=False):
        if before:
            stops.append((math.inf, conditions.index(before), True, False))
        times, places = np.unique(own["time"], return_inverse=True)
        stop_of[own.index] = len(stops) + places
        place = conditions.index(condition)
        stops += [(time, place, time == times[0], bool(before)) for time in times]
    return Stops(*map(np.array, zip(*stops, strict=True))), stop_of
