"""What a catalogue model gives back once it has suited itself to a fit's data."""

from typing import NamedTuple

from seirjax.model.scenarios.scenario import Scenario


class Suited(NamedTuple):
    """A scenario, with what a fit of it should hold and estimate besides the usual."""

    scenario: Scenario
    fix: dict[str, float]
    free: tuple[str, ...]
