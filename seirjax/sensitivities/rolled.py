"""The exact derivatives of an output that only a rollout can read, such as `reported.deaths`."""

import re

import jax
import jax.numpy as jnp
import numpy as np

from seirjax.batch.subject import Subject
from seirjax.errors import InputError
from seirjax.model.arrays import Array
from seirjax.model.values import following
from seirjax.projection.outputs import Runs
from seirjax.projection.readings import read
from seirjax.sensitivities.local import Derivatives
from seirjax.solvers.derivatives import with_jacobian
from seirjax.solvers.methods import AdaptiveSteps

_WHOLE_DAYS = re.compile(r"\b(peak_day|days_over|first_day_over)\.")


def rolled_derivatives(subject: Subject, text: str) -> tuple[list[str], Derivatives]:
    """Differentiate through a rollout, and name the parameters. Call it in 64-bit mode."""
    ensemble, output = subject.ensemble, subject.projected(text)
    if output.kind == "chance" or _WHOLE_DAYS.search(text):
        raise InputError(
            f"{text} is a whole number, so it has no derivative. Use the sobol or prcc method."
        )
    model = ensemble.model
    derived = following(model, ensemble.scenario.parameters)
    stated = [name for name in subject.scenario.model.elements if name in model.elements]
    names = [name for name in [*stated, *ensemble.outside] if name not in derived]
    point = np.array([np.ravel(ensemble.values[name])[0] for name in names])
    problem = ensemble.problem(output.wanted.formulas, AdaptiveSteps(rtol=1e-10, stiff=model.stiff))
    draw = jax.tree.map(lambda x: x[0], ensemble.draws(np.zeros(1, int)))

    def at(point: Array) -> tuple[Array, list[Array]]:
        values = dict(zip(names, point, strict=True))
        found = read(problem, output.wanted, draw._replace(values=ensemble.solved_values(values)))
        runs = Runs(found, output.wanted, ensemble.window, ensemble.values | values)
        return output.of(runs), [each.of(runs) for each in output.curves[:1]]

    (value, curves), (gradient, along) = jax.device_get(
        jax.jit(with_jacobian(at))(jnp.asarray(point))
    )
    curve, by_day = (curves[0], along[0]) if len(output.curves) == 1 else (None, None)
    return names, Derivatives(point, float(value), gradient, curve, by_day)
