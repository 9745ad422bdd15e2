"""A PEtab problem at given values: its tight solve, its residuals and its Laplace approximation."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from seirjax.fitting.petab.columns import BEFORE, CONDITION, CURVE, OBSERVABLE
from seirjax.fitting.petab.problem import (
    Column,
    Free,
    Observables,
    best_spreads,
    information,
    linearized,
    log_prior,
    loss,
)
from seirjax.fitting.petab.search import EXACT, unsolved
from seirjax.fitting.petab.setup import PetabSetup
from seirjax.inference.laplace import Laplace, corrected, prior_precision
from seirjax.inference.residuals import Scatter, is_significant, run_length
from seirjax.problems.problem import evaluate

_CURVE_POINTS = 120


class Evaluation(NamedTuple):
    """The model solved tightly at `w`: at the measurements, and along the figure's curves."""

    w: Free
    loss: float
    objective: float
    prediction: Observables
    derivatives: Observables
    curves: pd.DataFrame


class TightSolve:
    """Solves for the measurements, their derivatives and the curves between them in one program."""

    def __init__(self, setup: PetabSetup) -> None:
        self.setup, measured = setup, setup.study.measurements
        between = []
        for _, own in measured[np.isfinite(measured["time"])].groupby(CURVE, sort=False):
            if own["time"].nunique() > 1:
                times = np.linspace(own["time"].min(), own["time"].max(), _CURVE_POINTS)
                between.append(own.iloc[[0] * len(times)].assign(time=times))
        self.rows = setup.ordered(pd.concat([measured, *between], ignore_index=True))
        self.is_measured = self.rows.index < len(measured)
        self.problem = setup.problem(EXACT)
        self.with_curves: Any = setup.problem(EXACT, self.rows)

    def at(self, w: Free) -> Evaluation:
        whole = evaluate(linearized, self.with_curves, w)
        prediction, derivatives = jax.tree.map(lambda x: x[self.is_measured], whole)
        curves = self.rows.assign(simulation=self.setup.natural(self.rows, whole[0].mean))
        curves = curves.loc[~self.is_measured, [*CURVE, "time", "simulation"]]
        with np.errstate(all="ignore"):
            value = float(np.nan_to_num(loss(self.problem, prediction), nan=np.inf, posinf=np.inf))
        objective = value - float(log_prior(self.problem, w))
        return Evaluation(
            w, value, objective, prediction, derivatives, curves.reset_index(drop=True)
        )

    def with_best_spreads(self, x: Free) -> Evaluation:
        found = self.at(np.append(x, self.problem.space.high[x.size :]))
        if found.w.size == x.size or not math.isfinite(found.loss):
            return found
        return self.at(np.append(x, best_spreads(self.problem, found.prediction.mean)))

    def residuals(self, at: Evaluation) -> pd.DataFrame:
        """The ordered measurements, with each one's standardized residual and kind of noise."""
        setup, problem = self.setup, self.problem
        z = (problem.observed - at.prediction.mean) / np.exp(at.prediction.log_sigma)
        rows = setup.ordered(setup.study.measurements)
        return rows.assign(residual=z, laplace=problem.laplace, spread=setup.spread_of)

    def laplace(self, at: Evaluation) -> tuple[Laplace, Column]:
        """The Laplace approximation, and by what factor it inflates each row's variance.

        Each observable in each condition is a series, with its own scatter and autocorrelation.
        """
        rows, space = self.residuals(at), self.problem.space
        weights = information(self.problem, at.prediction)
        scaled = np.sqrt(weights)[..., None] * np.array(at.derivatives)
        if not np.isfinite(scaled).all():
            raise unsolved("around the best values found")
        by_time = rows.reset_index(drop=True).sort_values("time", kind="stable")
        series = [own for _, own in by_time.groupby([OBSERVABLE, BEFORE, CONDITION], sort=False)]
        blocks, scatter, places = [], [], []
        for own in series:
            jacobian = np.vstack(scaled[:, own.index])
            # Laplace's variance is twice the square of its scale.
            z = own["residual"].to_numpy() / np.sqrt(1 + own["laplace"].to_numpy())
            spread, freedom = own["spread"].iloc[0], max(len(z) * (1 - len(at.w) / len(rows)), 1.0)
            excess = float(z @ z / freedom)
            is_free = at.derivatives.log_sigma[own.index].any()
            trusted = is_free or not is_significant(excess, freedom)
            blocks.append(jacobian.T @ jacobian)
            scatter.append(Scatter(1.0 if trusted else excess, run_length(z)))
            places.append(space.names.index(spread) if spread in space.names else None)
        before, counts = prior_precision(self.setup.free, space), np.array(list(map(len, series)))
        normal = corrected(np.stack(blocks), before, len(before), counts, scatter, places)
        inflation = np.empty(len(rows))
        for own, (excess, run), bias in zip(series, scatter, normal.bias, strict=True):
            inflation[own.index] = excess * run * bias
        return normal, inflation
