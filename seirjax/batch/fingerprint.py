"""What identifies a batch to its checkpoint, whatever the release of seirjax or JAX."""

import hashlib
import itertools
import math
from typing import Any

import jax
import numpy as np

from seirjax.batch.refinement import Columns
from seirjax.batch.runs import Work, shared_settings
from seirjax.model.arrays import Values
from seirjax.model.dynamics import breaks, counted_flows, initial_state, read, vector_field
from seirjax.model.formulas.formula import Formula, GroupFormula
from seirjax.model.values import checked, margins
from seirjax.projection.summaries import (
    Accrued,
    AtStart,
    Incidence,
    OfSolution,
    Output,
    Part,
    Summary,
    solution_series,
)

# Times at which the model is evaluated: several a day, so that a brief change shows.
_PROBES = 1024


def digest(work: Work, columns: Columns) -> str:
    """Hash every input of a batch but its Python functions, by SHA-256."""
    scenario, model = work.scenario, work.scenario.model
    flows = [(f.name, f.source, f.target, getattr(f.rate, "text", None)) for f in model.flows]
    definitions = [getattr(rate, "text", None) for rate in model.definitions.values()]
    roles = (model.infected, model.transmission, model.stiff, sorted(shared_settings(scenario, {})))
    named, curves = list(map(_format_1_text, work.outputs)), tuple(map(_format_1_text, work.curves))
    about = (scenario.days, work.precision, named, curves, roles, flows, definitions)
    found = hashlib.sha256(repr(about).encode())
    for name, numbers in [*checked(model, scenario.parameters).items(), *columns.items()]:
        found.update(repr((name, np.shape(numbers))).encode())
        found.update(np.ascontiguousarray(numbers, "<f8").data)
    return found.hexdigest()


class _Verbatim(str):
    """Text that is written with no quotes round it."""

    def __repr__(self) -> str:
        return str(self)


def _format_1_text(output: Output | Formula) -> _Verbatim:
    """Write an output as checkpoint format 1 does, whatever its class is named today."""
    match output:
        case GroupFormula(text=text, weights=weights):
            words = f"GroupFormula(text={text!r}, weights={weights})"
        case Incidence(summary=summary):
            words = f"Incidence(summary={_format_1_text(summary)})"
        case Formula(text=text):
            words = f"{'Part' if isinstance(output, Part) else 'Formula'}(text={text!r})"
        case Summary(kind=kind, formula=formula, day=day):
            words = f"Summary(kind={kind!r}, formula={_format_1_text(formula)}, day={day})"
        case Accrued(before=before, since=since):
            words = f"Accrued(before={_format_1_text(before)}, since={_format_1_text(since)})"
        case AtStart(name=name):
            words = f"AtStart(name={name!r})"
        case OfSolution():
            # `behaviour` stands for a function.
            words = "None"
    return _Verbatim(words)


def behaviour(work: Work, columns: Columns) -> list[float]:
    """Evaluate the model at many times and states, so that an edited function shows too."""
    scenario, model, formulas = work.scenario, work.scenario.model, work.kernel.formulas
    values = checked(model, scenario.parameters)
    # A term that is off by default may be on in the runs.
    values |= {n: np.max(x) for n, x in columns.items() if n in values and not values[n].ndim}
    people, steps = float(values["N"]), (math.sqrt(n + 0.3) for n in itertools.count())

    def counts(*shape: int) -> np.ndarray:
        """Numbers of people over eight decades, with no random generator to depend on."""
        count = np.arange(1, np.prod(shape) + 1).reshape(shape)
        return people * 10 ** (-8 * (count * next(steps) % 1))

    def at(t: Any, state: Values) -> Any:
        return vector_field(model, t, dict(state), values), read(
            model, formulas, t, dict(state), values
        )

    def probe(states: Values, curves: Values) -> Any:
        times = np.linspace(0, scenario.days, _PROBES)
        own = [o.of(model, dict(curves)) for o in work.outputs if isinstance(o, OfSolution)]
        return jax.vmap(at)(times, states), own, breaks(model, values), margins(model, values)

    with jax.enable_x64(True):
        values = jax.device_put(values)
        like = jax.eval_shape(lambda: initial_state(model, values, counted_flows(formulas)))
        states = {slot: counts(_PROBES, *leaf.shape) for slot, leaf in like.items()}
        curves = {name: counts(scenario.days + 1) for name in solution_series(model)}
        found = jax.device_get(jax.tree.leaves(jax.jit(probe)(states, curves)))
    # On a logarithmic scale, so that small rates count as much as large ones.
    return [float(np.nan_to_num(np.arcsinh(1e6 * x), posinf=1e3, neginf=-1e3).sum()) for x in found]
