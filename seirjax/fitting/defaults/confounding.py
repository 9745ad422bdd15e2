"""The constants that counts cannot tell from a drift."""

import numpy as np

from seirjax.inference.outcome import opening
from seirjax.model.analysis.strains import strain_specific, tell_strains_apart
from seirjax.model.varying.drift import WEEK, drifts
from seirjax.problems.problem import AT_START
from seirjax.problems.settings import Settings
from seirjax.problems.setup import Setup

# A parameter sets the pace if it moves the growth rate this much, against the one that does most.
_SETS_THE_PACE = 0.1
# A drift that can move its rate by less than this share over the window mimics nothing.
_STILL = 0.01


def confounded(setup: Setup, settings: Settings) -> dict[str, float]:
    """Find the constants that set the pace of growth as a drift does, with their defaults.

    The drift can give any growth whatever they are. Left free, they would run to the fastest
    epidemic, since that needs the least drift, and R would come out far too close to 1.
    """
    model, free = setup.model, len(setup.free)
    if not drifts(model):
        return {}
    growth = np.abs(opening(setup, setup.guess).jacobian[list(AT_START).index("growth_rate")])
    strong = growth > _SETS_THE_PACE * growth.max()
    moving = setup.problem.drifts.sd * np.sqrt(setup.cases.days[-1] / WEEK) > _STILL
    exempt = {*settings.asked, *(name for name, *_ in drifts(model))}
    # A drift that moves all strains alike cannot mimic what sets one apart.
    if tell_strains_apart(model, [each.formula for each in setup.observations]):
        exempt |= strain_specific(model)
    return {
        each.name: each.guess
        for each, pace in zip(setup.free, strong, strict=False)
        if pace
        and (strong[free:] & moving).any()
        and each.name in model.elements
        and not {each.name, model.parameter(each.name).name} & exempt
    }
