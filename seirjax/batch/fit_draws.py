"""A fit's draws as the rows of a batch, alone or crossed with other values."""

import zlib
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from seirjax.batch.design import Design, Rows, settable
from seirjax.batch.rollouts import CHANCE_OF
from seirjax.batch.runs import R0, sets_r0
from seirjax.batch.subject import Subject
from seirjax.errors import InputError
from seirjax.findings import worded
from seirjax.fitting.sampling import sample_of
from seirjax.io.readable import listed
from seirjax.problems.problem import LEAD
from seirjax.projection.conditioning import with_chance
from seirjax.projection.ensemble import Ensemble
from seirjax.projection.from_fit import ensemble_of
from seirjax.runtime.devices import require_memory
from seirjax.runtime.threads import computing_on
from seirjax.solvers.stochastic import TRANSMISSION_NOISE


def _worked_out(subject: Subject) -> list[str]:
    """The columns of the fit's own draws.csv that follow from the others."""
    fit = subject.fit
    own = () if fit.draws is None else fit.draws.select_dtypes("number")
    return [name for name in own if name not in fit.covariance]


def other_headers(subject: Subject) -> list[str]:
    """List what a fit's table may hold besides the model's parameters."""
    return [*subject.fit.parameters.index, *subject.outside, *_worked_out(subject)]


def _matters(subject: Subject, name: str) -> bool:
    """Whether a run depends on one of the fit's names. Its noise and weekdays alter none."""
    return name in settable(subject.scenario.model) or _is_total(name) or name in subject.outside


def _is_total(name: str) -> bool:
    return name.startswith("initial.") and name.endswith(".total")


def of_table(subject: Subject, design: Design, seed: int, reported: bool) -> Rows:
    """Run a table of a fit. One with every parameter that the fit estimated holds draws of it."""
    fit, columns, notes = subject.fit, dict(design.columns), []
    # Beside the sampler's other columns, R0 is what a draw has, and not what it should be given.
    passed = [name for name in _worked_out(subject) if name in columns]
    if passed and (passed != [R0] or {"chain", "diverging"} & design.labels.keys()):
        columns = {name: x for name, x in columns.items() if name not in passed}
        notes.append(f"What follows from a draw is passed over: the table's {_some(passed)}.")
    knots = {name for own in subject.knots for name in own}
    needed = [name for name in fit.covariance if _matters(subject, name) and name not in knots]
    if not (needed and all(name in columns for name in needed)):
        idle = {name: columns.pop(name) for name in list(columns) if not _matters(subject, name)}
        notes += [f"No run depends on the table's {_some(idle)}."] if idle else []
        for name in filter(_is_total, columns):
            subject.about(name)
        if not columns:
            raise InputError(f"The table has no column that alters a run. {' '.join(notes)}")
        return Rows(Design(columns, design.labels | idle, notes=tuple(notes)), columns, (*columns,))
    if lacking := sorted(knots - columns.keys()):
        notes.append(f"The table lacks the drift's {_some(lacking)}, which keep their estimates.")
    draws = pd.DataFrame({name: columns.pop(name) for name in fit.covariance if name in columns})
    levers = {name: x for name, x in columns.items() if _matters(subject, name)}
    labels = design.labels | {name: x for name, x in columns.items() if name not in levers}
    own = Design(levers, labels, notes=tuple(notes))
    return _joined(subject, draws, np.arange(len(draws)), own, seed, reported)


def of_draws(
    subject: Subject, count: int, design: Design | None, crossed: bool, seed: int, reported: bool
) -> Rows:
    """Draw from the fit. Each row of `design` runs on every draw if `crossed`, or else on one."""
    design = design or Design({})
    if idle := [name for name in design.columns if _is_total(name) or not _matters(subject, name)]:
        subject.about(idle[0])
        raise InputError(f"{idle[0]} follows from a draw. Leave it out, or leave out --draws.")
    points = len(design) if crossed else 1
    width = len(subject.fit.covariance) + len(design.columns)
    require_memory(24 * points * count * width, f"{points * count:,} runs", "Take fewer --draws.")
    with computing_on("cpu"):
        table, findings = sample_of(subject.fit, count, seed)
    rows, each = np.tile(np.arange(count), points), count if crossed else 1
    columns, labels = (
        {name: np.repeat(x, each) for name, x in part.items()}
        for part in (design.columns, design.labels)
    )
    if "draw" in labels:
        raise InputError("The table has draws of its own. Leave out --draws.")
    notes = (*design.notes, *worded(findings, "note"))
    design = Design(columns, labels | {"draw": rows}, design.axes, notes)
    found = _joined(subject, table[list(subject.fit.covariance)], rows, design, seed, reported)
    return found._replace(warnings=tuple(worded(findings, "warning")))


def _joined(
    subject: Subject,
    draws: pd.DataFrame,
    rows: np.ndarray,
    design: Design,
    seed: int,
    reported: bool,
) -> Rows:
    """Give each row of `design` one of the draws, whose values yield to any that are given.

    Args:
        reported: Whether an output needs the draws of the reporting.
    """
    fit, model, notes = subject.fit, subject.scenario.model, list(design.notes)
    knots = [name for own in subject.knots for name in own if name in draws]
    with computing_on("cpu"):
        ensemble, factual = ensemble_of(fit, draws), None
        if fit.settings.stochastic:
            factual = _with_chance(subject, ensemble, draws, seed)
    of_epidemic = (LEAD, TRANSMISSION_NOISE.name)
    drawn = {
        name: x
        for name, x in ensemble.columns.items()
        if reported or name in of_epidemic or name not in ensemble.outside
    } | {name: draws[name].to_numpy(float) for name in knots}

    levers = dict(design.columns)
    if subject.r0 is not None and sets_r0(model, R0):
        levers.setdefault(R0, np.full(len(rows), subject.r0))
    if factual and LEAD in levers:
        raise InputError("The random numbers of a stochastic fit's draws go with their own lead.")
    given = {*levers, *subject.given}
    if R0 in levers and sets_r0(model, R0) and len(model.transmission) == 1:
        # R0 sets it anew, but a vector's parts keep their drawn proportions.
        given |= {name for name in model.transmission if name in model.elements}
    replaced = [name for name in [*draws, *drawn] if _is_among(subject, name, given)]
    if replaced:
        notes.append(f"What is given takes the place of the draws of {_some(replaced)}.")
    columns = {name: x[rows] for name, x in drawn.items() if name not in replaced} | levers
    if factual:
        columns[CHANCE_OF] = 1.0 * rows
    if not columns:
        raise InputError("Nothing that the fit estimated is left to vary. Leave out --draws.")
    if knots and subject.scenario.days > fit.scenario.days:
        notes.append(
            "After the last report each draw's drift keeps its last value, so the runs are too "
            "much alike there. `project` lets it go on drifting."
        )

    shown = {name: draws[name].to_numpy()[rows] for name in draws if name not in replaced}
    acting = {
        name: x
        for name, x in shown.items()
        if name not in knots and (name in drawn or name in settable(model) or _is_total(name))
    }
    labels = design.labels | {name: x for name, x in shown.items() if name not in acting}
    return Rows(
        Design(design.columns | acting, labels, design.axes, tuple(notes)),
        columns,
        (*design.columns,),
        factual,
    )


def _with_chance(subject: Subject, ensemble: Ensemble, draws: pd.DataFrame, seed: int) -> Ensemble:
    """Choose the random numbers that `project` would choose for these draws."""
    scenario = replace(ensemble.scenario, days=max(subject.scenario.days, ensemble.scenario.days))
    seeds = [seed, zlib.crc32((subject.fit.cases.region or "").encode())]
    found = with_chance(replace(ensemble, scenario=scenario), draws, seeds, True)
    return replace(found, scenario=replace(scenario, days=subject.scenario.days))


def _is_among(subject: Subject, name: str, given: Iterable[str]) -> bool:
    """Whether a name is given, by itself or as a part of a vector."""
    elements: Mapping = subject.scenario.model.elements
    name = name.removesuffix(".total")
    return name in given or (name in elements and elements[name][0].name in given)


def _some(names: Iterable[str], most: int = 4) -> str:
    names = list(dict.fromkeys(names))
    return listed(names if len(names) <= most else [*names[: most - 1], "others"])
