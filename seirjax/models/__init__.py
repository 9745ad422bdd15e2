"""The catalogue. Nothing outside this package knows a model by name."""

import inspect
from collections.abc import Callable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from seirjax.data.cases import Cases
from seirjax.errors import unknown
from seirjax.model.model import Model
from seirjax.model.scenarios.scenario import Scenario
from seirjax.models.clinical import clinical, clinical_capacity
from seirjax.models.seiqrdp import seiqrdp
from seirjax.models.seir import seir, seird, seirs, seirv, sir
from seirjax.models.suiting import Suited
from seirjax.models.variants import NAME as _VARIANTS
from seirjax.models.variants import suited as _suited_variants
from seirjax.models.variants import variants, with_shares
from seirjax.models.waves import suited as _suited_waves
from seirjax.models.waves import waves

__all__ = [
    "clinical",
    "clinical_capacity",
    "named",
    "seiqrdp",
    "seir",
    "seird",
    "seirs",
    "seirv",
    "sir",
    "variants",
    "waves",
]

CATALOGUE: dict[str, Callable[..., Model]] = {
    "sir": sir,
    "seir": seir,
    "seird": seird,
    "seirs": seirs,
    "seirv": seirv,
    "seiqrdp": seiqrdp,
    "clinical": clinical,
    "clinical-capacity": lambda: clinical_capacity("saturating"),
    "clinical-capacity-pole": lambda: clinical_capacity("pole"),
    "waves": waves,
    "variants": variants,
}
DEFAULT = "seiqrdp"
DEFAULT_FOR_FORECASTS = "waves"
SCENARIOS: dict[str, Path] = dict(
    sorted((path.stem, path) for path in (Path(__file__).parent / "scenarios").glob("*.toml"))
)


def options(name: str) -> dict[str, tuple[str, ...]]:
    """A built-in model's options, each with its choices."""
    return {
        option: get_args(declared.annotation)
        for option, declared in inspect.signature(CATALOGUE[name]).parameters.items()
        if get_origin(declared.annotation) is Literal
    }


@lru_cache(maxsize=32)
def named(name: str) -> Model:
    """The built-in model of this name. Options follow a colon: `seiqrdp:cure=logistic`."""
    name, _, listed = name.partition(":")
    if name not in CATALOGUE:
        raise unknown("model", name, CATALOGUE)
    chosen = {}
    for text in filter(None, listed.split(",")):
        option, _, choice = (part.strip() for part in text.partition("="))
        if option not in options(name):
            raise unknown(f"option of {name}", option, options(name))
        chosen[option] = choice
    return CATALOGUE[name](**chosen)


def in_its_terms(model: Model, cases: Cases) -> Cases:
    """Restate the data as a built-in model needs them, such as counts by variant as shares."""
    return with_shares(cases) if _is_variants(model) else cases


def suited(
    scenario: Scenario,
    cases: Cases,
    disease: str | None,
    generation: float | None,
    observe: Mapping[str, Any],
    as_written: bool = False,
) -> Suited:
    """Let a built-in model adapt to the disease and the series of a fit. Others stay the same.

    Args:
        generation: The mean days of one, if that is known.
        observe: The series that the user chose to fit, with what each observes.
        as_written: Keep what the model says of the disease.
    """
    if _is_variants(scenario.model):
        return _suited_variants(scenario, cases, generation, observe)
    if as_written:
        return Suited(scenario, {}, ())
    return _suited_waves(scenario, cases, disease, generation, observe)


def _is_variants(model: Model) -> bool:
    has_advantage = any(each.name.startswith("advantage_") for each in model.parameters)
    return model.name.partition(":")[0] == _VARIANTS and has_advantage
