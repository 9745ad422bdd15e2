"""Where a fit's descents begin."""

import numpy as np

from seirjax.fitting.setup import Task

# A prior narrows the range of the starts to this many of its standard deviations.
_REACH = 3.0


def choose_starts(task: Task, count: int, seed: int) -> np.ndarray:
    """The parameters' own values first, and then a Latin hypercube over their ranges.

    The ranges of the initial values come from the first reports. A spread always starts wide, since
    a narrow one makes every other parameter's first steps erratic.
    """
    random = np.random.default_rng(seed)
    guess = np.array([unknown.working(unknown.guess) for unknown in task.unknowns])
    starts = np.tile(guess, (count, 1))
    for index, unknown in enumerate(task.unknowns):
        if unknown.name.startswith(("dispersion.", "sd.", "weekday.")):
            continue
        low, high = task.inputs.low[index], task.inputs.high[index]
        if unknown.prior and unknown.prior.family == "lognormal":
            median, width = unknown.prior.arguments
            near = unknown.working(median * np.exp([-_REACH * width, _REACH * width]))
            if near[0] < high and near[1] > low:
                low, high = max(low, near[0]), min(high, near[1])
        cells = random.permutation(count - 1) + random.random(count - 1)
        starts[1:, index] = low + (high - low) * cells / max(count - 1, 1)
    return starts
