"""One whole fit of a PEtab problem, from its files to tables."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from seirjax.errors import InputError
from seirjax.findings import Finding, note, warning, worded
from seirjax.fitting.diagnostics.identifiability import (
    BOUND,
    FIXED,
    UNDETERMINED,
    bound_warning,
    judged,
    statuses_at,
)
from seirjax.fitting.diagnostics.remarks import on_the_search
from seirjax.fitting.petab.columns import BEFORE, CONDITION, CURVE, OBSERVABLE
from seirjax.fitting.petab.parameters import choose_starts
from seirjax.fitting.petab.problem import (
    Free,
    Observables,
    best_spreads,
    linearized,
    log_prior,
    loss,
)
from seirjax.fitting.petab.result import PetabFit
from seirjax.fitting.petab.search import EXACT, PetabSolver, agreeing, unsolved
from seirjax.fitting.petab.setup import PetabSetup
from seirjax.fitting.petab.study import read_study
from seirjax.fitting.summary.tables import COLUMNS
from seirjax.inference.laplace import LEVEL, Laplace, corrected, prior_precision
from seirjax.inference.residuals import Scatter, is_significant, run_length
from seirjax.inference.search.driver import minimize
from seirjax.inference.search.optimizers import Minimum
from seirjax.io.readable import rounded, some_of
from seirjax.keywords import RENAMED
from seirjax.problems.parameter_space import ParameterSpace
from seirjax.problems.problem import compile_ahead, evaluate
from seirjax.problems.settings import Settings
from seirjax.runtime.progress import Progress, stage

_SETTINGS = ("fix", "free", "bounds", "priors", "default_priors", "optimizer", "starts", "seed")
_STARTS = 64
_CURVE_POINTS = 120
_MOST_NAMED = 8


class Evaluation(NamedTuple):
    """The model solved tightly at `w`: at the measurements, and along the figure's curves."""

    w: Free
    loss: float
    objective: float
    prediction: Observables
    derivatives: Observables
    curves: pd.DataFrame


def petab_settings(choices: Mapping[str, Any]) -> Settings:
    """`choices` are the keywords of `fit`, where None changes nothing."""
    given = {name: value for name, value in choices.items() if value is not None}
    if given.get("intervals", "laplace") != "laplace":
        raise InputError(f"A PEtab problem has Laplace intervals only, not {given['intervals']}.")
    flags = {keyword: flag for flag, keyword in RENAMED.items()} | {"cases": "data"}
    for name in given.keys() - {*_SETTINGS, "intervals", "retries"}:
        raise InputError(
            f"--{flags.get(name, name.replace('_', '-'))} is not for a PEtab problem, whose files "
            "state its model, its data and its noise. Leave it out."
        )
    return Settings(starts=_STARTS).overridden(given)


def fit_petab(path: Path, settings: Settings, on_cpu: bool, progress: Progress = None) -> PetabFit:
    setup = PetabSetup.of(read_study(path), settings, on_cpu)
    study, free = setup.study, setup.free
    exact = TightSolve(setup)
    problem, count = exact.problem, settings.starts or 1
    solved, guess = problem.space.solved, np.array([each.working(each.guess) for each in free])
    solver = PetabSolver(
        problem=problem,
        optimizer=settings.optimizer,
        seed=settings.seed,
        minima=Minimum.at(guess[:0], 0.0),
    )
    if solved:
        compile_ahead(linearized, exact.with_curves, guess)
        starts = choose_starts(setup.estimated, count, settings.seed)[:, :solved]
        with stage(progress, f"Fitting from {count} starts") as report:
            solver = minimize(replace(solver, progress=report), starts)
    nominal, found = exact.at(guess), exact.with_best_spreads(solver.w)
    # A descent starts just inside the bounds, so it may not quite get back to one.
    best = min(found, nominal, key=lambda each: each.objective)
    if not math.isfinite(best.objective):
        raise unsolved("at the best values found" if solved else "at the nominal values")

    rows = setup.ordered(study.measurements)
    residuals = (problem.observed - best.prediction.mean) / np.exp(best.prediction.log_sigma)
    rows = rows.assign(residual=residuals, laplace=problem.laplace, spread=setup.spread_of)
    normal = _laplace(setup, problem.space, rows, best) if free else None
    parameters = _parameter_table(setup, problem.space, best.w, normal)
    minima, converged = solver.minima, solver.converged
    agreed, names = agreeing(minima.value), problem.space.names
    # The winner comes first. The others' values are rough, and may seem a little lower.
    objectives = np.append(
        minima.value[solver.winner], np.sort(np.delete(minima.value, solver.winner))
    )
    findings = [
        *(note("petab", text) for text in study.notes),
        *_notes(setup, normal),
        *on_the_search(converged, agreed, len(minima.value)),
        *_findings(setup, parameters),
    ]
    return PetabFit(
        model_name=study.name,
        source=str(path),
        loss=best.loss,
        converged=converged,
        parameters=parameters,
        fitted=_fitted_table(setup, rows, best, normal),
        curves=best.curves,
        covariance=pd.DataFrame(
            normal.covariance if normal else None, pd.Index(names, name="parameter"), names, float
        ),
        observed={
            name: {"title": study.titles["observables"][name], "likelihood": each.likelihood}
            for name, each in study.observables.items()
        },
        conditions=study.titles["conditions"],
        time_unit=study.time_unit,
        search={
            "objective": best.objective,
            "nominal_loss": nominal.loss if math.isfinite(nominal.loss) else None,
            "starts": len(minima.value),
            "agreed": agreed,
            "failed": int(np.isinf(minima.value).sum()),
            "objectives": objectives[np.isfinite(objectives)].tolist() if solved else [],
            "bounds": {each.name: [each.low, each.high] for each in free},
            "priors": {each.name: str(each.prior) for each in free if each.prior},
            "on_log_scale": [each.name for each in free if each.log],
        },
        settings=settings,
        notes=worded(findings, "note"),
        warnings=worded(findings, "warning"),
    )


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
        curves = self.rows.assign(simulation=_natural(self.setup, self.rows, whole[0].mean))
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


def _natural(setup: PetabSetup, rows: pd.DataFrame, values: np.ndarray) -> np.ndarray:
    """From the scale of the noise to that of the measurements."""
    with np.errstate(over="ignore"):
        return np.concatenate(
            [
                each.natural(values[(rows[OBSERVABLE] == name).to_numpy()])
                for name, each in setup.study.observables.items()
            ]
        )


def _laplace(
    setup: PetabSetup, space: ParameterSpace, rows: pd.DataFrame, best: Evaluation
) -> Laplace:
    """From Fisher's information, with a block for each observable in each condition."""
    laplace, spent = rows["laplace"].to_numpy(), len(best.w) / len(rows)
    by_mean = best.derivatives.mean / np.exp(best.prediction.log_sigma)[:, None]
    by_noise = best.derivatives.log_sigma * np.where(laplace, 1.0, math.sqrt(2))[:, None]
    if not np.isfinite(by_mean + by_noise).all():
        raise unsolved("around the best values found")
    blocks, counts, scatter, places = [], [], [], []
    by_time = rows.reset_index(drop=True).sort_values("time", kind="stable")
    for _, own in by_time.groupby([OBSERVABLE, BEFORE, CONDITION], sort=False):
        jacobian = np.vstack([by_mean[own.index], by_noise[own.index]])
        # Laplace's variance is twice the square of its scale.
        z = own["residual"].to_numpy() / np.sqrt(1 + own["laplace"].to_numpy())
        spread, freedom = own["spread"].iloc[0], max(len(z) * (1 - spent), 1.0)
        excess = float(z @ z / freedom)
        is_free = best.derivatives.log_sigma[own.index].any()
        trusted = is_free or not is_significant(excess, freedom)
        blocks.append(jacobian.T @ jacobian)
        counts.append(len(z))
        scatter.append(Scatter(1.0 if trusted else excess, run_length(z)))
        places.append(space.names.index(spread) if spread in space.names else None)
    before = prior_precision(setup.free, space)
    return corrected(np.stack(blocks), before, len(before), np.array(counts), scatter, places)


def _parameter_table(
    setup: PetabSetup, space: ParameterSpace, w: Free, normal: Laplace | None
) -> pd.DataFrame:
    """In the order of the problem's own table."""
    rows: dict[str, tuple] = {
        name: (value, np.nan, np.nan, FIXED) for name, value in setup.fixed.items()
    }
    if normal:
        points = np.clip([w, *normal.ends(w, space)], space.low, space.high).T
        statuses = statuses_at(setup.free, space, w, normal)
        for free, point, status in zip(setup.free, points, statuses, strict=True):
            rows[free.name] = (*np.clip(free.natural(point), free.low, free.high), status)
    table = pd.DataFrame.from_dict(rows, "index", columns=COLUMNS)
    table = table.reindex(setup.study.parameters.index).rename_axis("parameter")
    logs = [each.name for each in setup.free if each.log and not each.of_noise]
    return judged(table, logs, UNDETERMINED)


def _fitted_table(
    setup: PetabSetup, rows: pd.DataFrame, best: Evaluation, normal: Laplace | None
) -> pd.DataFrame:
    """The measurement table with the fit, and where 95% of new measurements would lie."""
    mean, sigma = best.prediction.mean, np.exp(best.prediction.log_sigma)
    reach = normal.reach if normal else NormalDist().inv_cdf((1 + LEVEL) / 2)
    noise = sigma * np.where(rows["laplace"], -math.log(1 - LEVEL), reach)
    half = np.hypot(noise, reach * normal.sd_of(best.derivatives.mean) if normal else 0.0)
    table = rows.drop(columns=["overrides", "laplace", "spread", "residual"]).assign(
        simulation=_natural(setup, rows, mean),
        lower=_natural(setup, rows, mean - half),
        upper=_natural(setup, rows, mean + half),
        sigma=sigma,
        residual=rows["residual"],
    )
    return table.sort_index()


def _findings(setup: PetabSetup, parameters: pd.DataFrame) -> Iterator[Finding]:
    status = parameters["status"]
    if loose := list(status.index[status == UNDETERMINED]):
        yield (
            warning(
                "undetermined",
                f"The data do not determine {some_of(loose, _MOST_NAMED)}: very different values "
                f"fit about as well. Fix some from other knowledge (--fix {loose[0]}=X), or give "
                "them priors.",
            )
        )
    if bounded := list(status.index[status == BOUND]):
        yield bound_warning([some_of(bounded, _MOST_NAMED)])
    if setup.study.system.jumps_with_state:
        yield (
            warning(
                "rate-jumps",
                "A rate has a piecewise or a rounding that depends on the species. If the rate "
                "jumps there, the search and the intervals miss how that moment moves with the "
                "parameters. An event has no such fault.",
            )
        )


def _notes(setup: PetabSetup, normal: Laplace | None) -> Iterator[Finding]:
    if normal is None:
        yield note("petab", "No parameter is estimated, so this is the model at the given values.")
        return
    nominal = setup.study.parameters.get("nominalValue", {})
    if moved := [f.name for f in setup.free if float(nominal.get(f.name, math.nan)) != f.guess]:
        yield (
            note(
                "petab",
                f"The nominal value of {some_of(moved, _MOST_NAMED)} is missing or out of bounds. "
                "The middle of the bounds stands for one that is missing, and the nearer bound for "
                "any other.",
            )
        )
    if doubt := [excess * run for excess, run in normal.scatter if excess * run > 1]:
        count = len(normal.scatter)
        which = f"of {len(doubt)} of the {count} series by up to " * (count > 1)
        yield (
            note(
                "variance-inflated",
                "Errors are larger or more correlated than the likelihood assumes, which raises "
                f"the variance {which}{rounded(max(doubt))} times. The intervals allow for that.",
            )
        )
