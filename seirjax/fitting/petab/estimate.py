"""One whole fit of a PEtab problem, from its files to tables."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from statistics import NormalDist
from typing import Any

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
from seirjax.fitting.petab.evaluation import Evaluation, TightSolve
from seirjax.fitting.petab.parameters import choose_starts
from seirjax.fitting.petab.posterior import density_at
from seirjax.fitting.petab.problem import (
    Free,
    linearized,
)
from seirjax.fitting.petab.result import PetabFit
from seirjax.fitting.petab.search import EXACT, PetabSolver, agreeing, unsolved
from seirjax.fitting.petab.setup import PetabSetup
from seirjax.fitting.petab.study import read_study
from seirjax.fitting.summary.tables import COLUMNS
from seirjax.inference.density import Density
from seirjax.inference.laplace import LEVEL, Laplace
from seirjax.inference.search.driver import minimize
from seirjax.inference.search.optimizers import Minimum
from seirjax.io.readable import rounded, some_of
from seirjax.keywords import RENAMED
from seirjax.problems.parameter_space import ParameterSpace
from seirjax.problems.problem import compile_ahead
from seirjax.problems.settings import Settings
from seirjax.runtime.progress import Progress, stage

_SETTINGS = ("fix", "free", "bounds", "priors", "default_priors", "optimizer", "starts", "seed")
_STARTS = 64
_MAX_NAMED = 8


def petab_settings(choices: Mapping[str, Any]) -> Settings:
    """Turn the keywords of `fit` into settings, and refuse those that the files decide."""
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


def petab_density(path: Path, settings: Settings) -> Density:
    """Give a problem's log posterior with no fit, starting from the nominal values."""
    setup = PetabSetup.of(read_study(path), settings)
    return density_at(setup.problem(EXACT), setup.guess)


def fit_petab(path: Path, settings: Settings, on_cpu: bool, progress: Progress = None) -> PetabFit:
    setup = PetabSetup.of(read_study(path), settings, on_cpu)
    study, free = setup.study, setup.free
    exact = TightSolve(setup)
    problem, count = exact.problem, settings.starts or 1
    solved, guess = problem.space.solved, setup.guess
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

    rows = exact.residuals(best)
    normal = exact.laplace(best)[0] if free else None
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
    return PetabFit(  # type: ignore[call-arg]
        model_name=study.name,
        source=str(path),
        _study=study,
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


def _parameter_table(
    setup: PetabSetup, space: ParameterSpace, w: Free, normal: Laplace | None
) -> pd.DataFrame:
    """Tabulate the estimates and intervals, in the order of the problem's own table."""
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
        simulation=setup.natural(rows, mean),
        lower=setup.natural(rows, mean - half),
        upper=setup.natural(rows, mean + half),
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
                f"The data do not determine {some_of(loose, _MAX_NAMED)}: very different values "
                f"fit about as well. Fix some from other knowledge (--fix {loose[0]}=X), or give "
                "them priors.",
            )
        )
    if bounded := list(status.index[status == BOUND]):
        yield bound_warning([some_of(bounded, _MAX_NAMED)])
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
                f"The nominal value of {some_of(moved, _MAX_NAMED)} is missing or out of bounds. "
                "The middle of the bounds stands for one that is missing, and the nearer bound for "
                "any other.",
            )
        )
    if factors := [excess * run for excess, run in normal.scatter if excess * run > 1]:
        count = len(normal.scatter)
        which = f"of {len(factors)} of the {count} series by up to " * (count > 1)
        yield (
            note(
                "variance-inflated",
                "Errors are larger or more correlated than the likelihood assumes, which raises "
                f"the variance {which}{rounded(max(factors))} times. The intervals allow for that.",
            )
        )
