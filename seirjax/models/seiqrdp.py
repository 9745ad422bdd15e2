"""SEIQRDP: an SEIR model with protection and quarantine (Peng et al. 2020)."""

from typing import Literal, NamedTuple

from seirjax.errors import unknown
from seirjax.model.flow import Flow
from seirjax.model.model import Model
from seirjax.model.parameter import Parameter


class _Shape(NamedTuple):
    """A rate's formula, and what its size, its speed and its day (if it has one) mean."""

    formula: str
    size: str
    speed: str
    day: tuple[float, str] | None = None


# The parameters mean what they do in E. Cheynet's fitter, so that its estimates carry over.
_CURE = {
    "saturating": _Shape(
        "lambda0 * (1 - exp(-lambda1 * t))", "final cure rate", "rise of the cure rate"
    ),
    "logistic": _Shape(
        "lambda0 * sigmoid(lambda1 * (t - lambda2))",
        "final cure rate",
        "rise of the cure rate",
        (20, "when the cure rate is half way"),
    ),
    "plateau": _Shape(
        "lambda0 + exp(-lambda1 * (t + lambda2))",
        "final cure rate",
        "fall of the cure rate",
        (100, "head start of the cure rate's fall"),
    ),
}
_DEATH = {
    "exponential": _Shape(
        "kappa0 * exp(-kappa1 * t)", "first death rate", "fall of the death rate"
    ),
    "sech": _Shape(
        "kappa0 * sech(kappa1 * (t - kappa2)) / 2",
        "twice the highest death rate",
        "1 / width of the pulse",
        (20, "when the death rate is highest"),
    ),
    "gaussian": _Shape(
        "kappa0 * exp(-(kappa1 * (t - kappa2))^2)",
        "highest death rate",
        "1 / width of the pulse",
        (20, "when the death rate is highest"),
    ),
    "plateau": _Shape(
        "kappa0 + exp(-kappa1 * (t + kappa2))",
        "final death rate",
        "fall of the death rate",
        (100, "head start of the death rate's fall"),
    ),
}


def seiqrdp(
    cure: Literal["saturating", "logistic", "plateau"] = "saturating",
    death: Literal["exponential", "sech", "gaussian", "plateau"] = "exponential",
) -> Model:
    """SEIR with protection, quarantine, and cure and death rates of these shapes in time."""
    chosen = []
    for option, choice, shapes in (("cure", cure, _CURE), ("death", death, _DEATH)):
        if choice not in shapes:
            raise unknown(f"shape of the {option} rate", str(choice), shapes)
        if choice != next(iter(shapes)):
            chosen.append(f"{option}={choice}")
    return Model(
        f"seiqrdp:{','.join(chosen)}" if chosen else "seiqrdp",
        compartments=["S", "E", "I", "Q", "R", "D", "P"],
        flows=[
            Flow("protection", "S", "P", "alpha * S"),
            Flow("infection", "S", "E", "beta * S * I / N"),
            Flow("onset", "E", "I", "gamma * E"),
            Flow("confirmation", "I", "Q", "delta * I"),
            Flow("recovery", "Q", "R", "cure_rate * Q"),
            Flow("death", "Q", "D", "death_rate * Q"),
        ],
        definitions={"cure_rate": _CURE[cure].formula, "death_rate": _DEATH[death].formula},
        parameters=[
            Parameter("alpha", 0.05, bounds=(1e-4, 1), description="protection rate"),
            Parameter("beta", 1.0, bounds=(0.01, 5), description="transmission rate"),
            Parameter("gamma", 0.25, bounds=(0.01, 1), description="1 / latent period"),
            Parameter("delta", 0.2, bounds=(0.01, 1), description="1 / time to quarantine"),
            *_parameters_of(_CURE[cure], "lambda", size=0.05, least=1e-4),
            *_parameters_of(_DEATH[death], "kappa", size=0.01, least=1e-5),
        ],
        infected=["E", "I"],
        outputs={
            "cases": "Q + R + D",
            "active": "Q",
            "recovered": "R",
            "deaths": "D",
            "all_active": "I + Q",
            "all_cases": "I + Q + R + D",
        },
        description="SEIR with protection, quarantine, and cure and death rates that change",
    )


def _parameters_of(shape: _Shape, stem: str, size: float, least: float) -> list[Parameter]:
    parameters = [
        Parameter(f"{stem}0", size, bounds=(least, 1), description=shape.size),
        Parameter(f"{stem}1", 0.03, bounds=(1e-4, 1), description=shape.speed),
    ]
    if shape.day:
        day, meaning = shape.day
        parameters.append(Parameter(f"{stem}2", day, "day", bounds=(0, 365), description=meaning))
    return parameters
