"""From the arguments that say what to run to the rows of a batch."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from seirjax.batch.design import Rows, design_of, read_table, whole_number
from seirjax.batch.subject import Output, Subject
from seirjax.errors import InputError


def rows_of(
    subject: Subject,
    outputs: Mapping[str, Output],
    table: Any,
    grid: Any,
    vary: Any,
    samples: Any,
    draws: Any,
    seed: int,
) -> Rows:
    """Lay out the runs, from arguments that `simulate_batch` describes."""
    if draws is not None and not subject.fit:
        raise InputError("--draws takes draws of a fit. For a scenario, give ranges with --vary.")
    # Imported only for a fit, since it needs the fitting code.
    of_fit: Any = subject.fit and import_module("seirjax.batch.fit_draws")
    reported = any(isinstance(each, str) for each in outputs.values())

    def read(table: Any) -> Any:
        try:
            return read_table(subject.scenario.model, table)
        except InputError:
            if not of_fit:
                raise
        return read_table(subject.scenario.model, table, of_fit.other_headers(subject))

    if draws is None:
        design = design_of(subject.about, read, table, grid, vary, samples, seed)
        if of_fit and table is not None:
            return of_fit.of_table(subject, design, whole_number("seed", seed, 0), reported)
        return Rows(design, design.columns, (*design.columns,))
    if samples is not None:
        raise InputError("--draws and --samples both count the runs. Give --draws alone.")
    count, own = whole_number("draws", draws, 1), None
    if any(each is not None for each in (table, grid, vary)):
        own = design_of(subject.about, read, table, grid, vary, count if vary else None, seed)
    return of_fit.of_draws(subject, count, own, vary is None, seed, reported)
