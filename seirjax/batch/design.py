"""What a batch runs, checked: a table, a grid, or draws."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from seirjax.batch import sampling as designs
from seirjax.batch.refinement import Columns
from seirjax.batch.runs import R0, sets_r0
from seirjax.batch.sampling import Spread
from seirjax.batch.table import read_table
from seirjax.errors import InputError
from seirjax.model.model import Model
from seirjax.model.parameter import Parameter
from seirjax.model.scenario import Scenario
from seirjax.runtime.devices import require_memory

DEFAULT_SAMPLES = 1024


@dataclass(frozen=True)
class Design:
    """`columns` has a value for each run. `axes` are those of a grid, if it is one."""

    columns: Columns
    labels: Columns = field(default_factory=dict)
    axes: Columns = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))


def design_of(model: Model, table: Any, grid: Any, vary: Any, samples: Any, seed: int) -> Design:
    if sum(given is not None for given in (table, grid, vary)) != 1:
        raise InputError("Say what to run in one way: a table, a grid, or ranges to vary.")
    if samples is not None and vary is None:
        raise InputError("samples is the number of draws from ranges. Leave it out, or vary some.")
    if table is not None:
        return Design(*read_table(model, table))
    if grid is not None:
        axes = {name: _axis(model, name, given) for name, given in _by_name("grid", grid).items()}
        runs = math.prod(map(len, axes.values()))
        require_memory(8 * runs * len(axes), f"A grid of {runs:,} runs", "Make it coarser.")
        return Design(designs.grid(axes), axes=axes)
    spreads = spreads_of(model, vary)
    count = whole_number("samples", DEFAULT_SAMPLES if samples is None else samples, 1)
    require_memory(24 * count * len(spreads), f"Drawing {count:,} samples", "Draw fewer.")
    cut = [f"{name} follows {each.text}." for name, each in spreads.items() if each.is_cut]
    return Design(designs.draws(spreads, count, whole_number("seed", seed, 0)), notes=tuple(cut))


def spreads_of(model: Model, vary: Any) -> dict[str, Spread]:
    given = _by_name("vary", vary)
    return {name: Spread.of(how, parameter_of(model, name), name) for name, how in given.items()}


def parameter_of(model: Model, name: str) -> Parameter:
    return Parameter(R0, 0.0, "factor") if sets_r0(model, name) else model.parameter(name)


def whole_number(name: str, given: Any, least: int) -> int:
    whole = isinstance(given, int | np.integer) or (isinstance(given, float) and given % 1 == 0)
    if isinstance(given, bool) or not whole or given < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {given!r}.")
    return int(given)


def check_names(scenario: Scenario, names: Iterable[str]) -> None:
    """Refuse to vary what would be overruled."""
    model, names = scenario.model, list(names)
    wholes = {parameter_of(model, name).name for name in names}
    for target, prefix, schedule in model.variations:
        if schedule.replaces and target in wholes:
            raise InputError(f"Varying {target} would do nothing, since {prefix} replaces it.")
    if any(sets_r0(model, name) for name in names):
        if not model.transmission:
            raise InputError(
                f"To vary R0, {model.name} must list the parameters to scale as `transmission`."
            )
        if len(model.transmission) == 1 and model.transmission[0] in names:
            raise InputError(f"R0 sets {model.transmission[0]}. Vary one or the other.")


def _by_name(what: str, given: Any) -> Mapping[str, Any]:
    if not (isinstance(given, Mapping) and given):
        raise InputError(f"{what} takes a dict with an entry for each parameter, not {given!r}.")
    return {str(name): value for name, value in given.items()}


def _axis(model: Model, name: str, given: Any) -> np.ndarray:
    parameter = parameter_of(model, name)
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        values = np.empty(0)
    # (0.1, 0.5, 20) is most likely meant as a range and a count.
    like_a_range = isinstance(given, tuple) and len(given) == 3 and type(given[0]) is float
    if values.ndim != 1 or not values.size or (like_a_range and type(given[2]) is int):
        raise InputError(
            f"A grid takes the list of values of {name}, such as np.linspace(0.1, 0.5, 20), not "
            f"{repr(given)[:80]}."
        )
    for end in (values.min(), values.max()):
        parameter.checked(float(end), name)
    return values
