"""Letting the catalogue suit a model to the disease and the series of a fit."""

from dataclasses import replace

from seirjax import models
from seirjax.data.cases import Cases
from seirjax.fitting.defaults.natural_history import known_generation
from seirjax.model.scenarios.scenario import Scenario
from seirjax.models.diseases import NONE, catalogue
from seirjax.problems.settings import Settings


def suited(
    scenario: Scenario, cases: Cases, settings: Settings, always: bool = False
) -> tuple[Scenario, Settings]:
    """The disease is the one named, or else the publisher's.

    `none` keeps a model as it is written, unless it is `always` to be suited.
    """
    if settings.disease == NONE and not always:
        return scenario, settings
    known = known_generation(cases, settings)
    disease = settings.disease or (cases.disease if cases.disease in catalogue() else None)
    mean = known.mean if known else None
    found = models.suited(scenario, cases, disease, mean, settings.observe)
    if not (found.fix or found.free):
        return found.scenario, settings
    # What the user says of a parameter wins.
    said = {*settings.fix, *settings.asked}
    fix = {name: value for name, value in found.fix.items() if name not in said}
    free = [name for name in found.free if name not in said]
    return found.scenario, replace(
        settings, fix={**settings.fix, **fix}, free=(*settings.free, *free)
    )
