"""The ranges that a global sensitivity analysis takes when it is given none."""

from itertools import product

import numpy as np

from seirjax.errors import InputError
from seirjax.model.parameter import KINDS, Parameter
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.values import checked, flatten

# A quarter either way, or less where the model's constraints would be broken.
_SHARES = (0.25, 0.1, 0.02)
# A day has no scale of its own, so a quarter either way stands for a week.
_DAYS_FOR_A_SHARE_OF_ONE = 28
# With more than eight parameters, a random sample of the corners is checked.
_MOST_CORNERS = 256


def default_ranges(scenario: Scenario) -> tuple[dict[str, tuple[float, float]], str]:
    """Choose ranges for the fitted rates and the interventions, and say how they were set.

    A parameter that is zero is taken to be switched off, and stays so.
    """
    model = scenario.model
    values = flatten(model, checked(model, scenario.parameters))
    replaced = {each.target for each in model.variations if each.schedule.replaces}
    scheduled = tuple(f"{each.prefix}." for each in model.variations)
    chosen = {
        name: parameter
        for name, (parameter, _) in model.elements.items()
        if (parameter.fit or name.startswith(scheduled))
        and not (name.startswith("initial.") or parameter.name in replaced)
        and values[name] != 0
    }
    for share in _SHARES if chosen else ():
        ranges = {name: _around(float(values[name]), each, share) for name, each in chosen.items()}
        if _all_corners_allowed(scenario, ranges):
            how = f"within {share:.0%} of its value"
            if any(each.kind == "day" for each in chosen.values()):
                how += f", and a day within {share * _DAYS_FOR_A_SHARE_OF_ONE:g} days"
            return ranges, how
    raise InputError(f"No ranges can be chosen for {model.name}. Give them, as beta=0.1:0.5.")


def _around(value: float, parameter: Parameter, share: float) -> tuple[float, float]:
    half_width = share * (_DAYS_FOR_A_SHARE_OF_ONE if parameter.kind == "day" else abs(value))
    least, most = KINDS[parameter.kind].limits
    return max(value - half_width, least), min(value + half_width, most)


def _all_corners_allowed(scenario: Scenario, ranges: dict[str, tuple[float, float]]) -> bool:
    if 2 ** len(ranges) <= _MOST_CORNERS:
        sides = np.array(list(product((0, 1), repeat=len(ranges))))
    else:
        sides = np.random.default_rng(0).integers(2, size=(_MOST_CORNERS, len(ranges)))
    try:
        for corner in sides:
            ends = {name: ranges[name][side] for name, side in zip(ranges, corner, strict=True)}
            checked(scenario.model, {**scenario.parameters, **ends})
    except InputError:
        return False
    return True
