"""Severity and hospital capacity: A. Hill's model, with MITRE's extensions."""

from dataclasses import replace
from typing import Literal

from seirjax.errors import unknown
from seirjax.model.flow import Flow
from seirjax.model.model import Model
from seirjax.model.parameter import Parameter


def _fitted(
    name: str, default: float, kind: str, bounds: tuple[float, float], spread: float, meaning: str
) -> Parameter:
    """A parameter with a narrow prior, since clinical studies say more of it than counts do."""
    prior = f"lognormal({default}, {spread})"
    return Parameter(name, default, kind, bounds=bounds, prior=prior, description=meaning)


def _fixed(name: str, default: float, kind: str, meaning: str) -> Parameter:
    return Parameter(name, default, kind, fit=False, description=meaning)


def _supply(name: str, default: float, meaning: str) -> Parameter:
    return replace(_fixed(name, default, "factor", meaning), unit="per 1000")


_PARAMETERS = (
    _fitted("incubation", 5, "duration", (1, 21), 0.3, "from infection to infectiousness"),
    _fixed("asymptomatic", 0.25, "share", "of the infected, who never have symptoms"),
    _fitted("mild_days", 6, "duration", (1, 30), 0.3, "length of a mild infection"),
    _fitted("severe", 0.15, "share", (1e-3, 0.6), 0.7, "of the symptomatic, who need a ward only"),
    _fitted("critical", 0.05, "share", (1e-4, 0.4), 0.7, "of the symptomatic, who need an ICU"),
    _fitted("cfr", 0.02, "share", (1e-5, 0.4), 1.0, "of the symptomatic, who die"),
    _fitted("hospital_days", 6, "duration", (1, 40), 0.4, "stay on a ward"),
    _fitted("icu_days", 8, "duration", (1, 40), 0.4, "stay in intensive care"),
    _fitted("beta1", 0.5, "rate", (0.01, 5), 1.0, "transmission rate of mild cases"),
    _fixed("beta2", 0.1, "rate", "transmission rate of severe cases"),
    _fixed("beta3", 0.1, "rate", "transmission rate of critical cases"),
    _fixed("asymptomatic_infectiousness", 0.5, "factor", "relative to a mild case"),
    _supply("beds", 0.952, "free hospital beds"),
    _supply("icu_beds", 0.26, "free beds in intensive care"),
    _supply("ventilators", 0.155, "free ventilators"),
)

# max(..., 1e-12) lets a share or a capacity be exactly zero.
_RATES = {
    "beta0": "beta1 * asymptomatic_infectiousness",
    "a0": "asymptomatic / incubation",
    "a": "(1 - asymptomatic) / incubation",
    "g1": "(1 - severe - critical) / mild_days",
    "p1": "(severe + critical) / mild_days",
    "p2": "critical / max(severe + critical, 1e-12) / hospital_days",
    "g2": "1 / hospital_days - p2",
    "u": "cfr / max(critical, 1e-12) / icu_days",
    "g3": "1 / icu_days - u",
}

# Wards are shared by all strata, hence the totals. The sigmoid of a logarithm is the Hill function
# 1 / (1 + (c / x)^m), in a form that cannot overflow.
_CROWDING = {
    "hc": "max(beds * total(N) / 1000, 1e-12)",
    "vc": "max(min(icu_beds, ventilators) * total(N) / 1000, 1e-12)",
    "wards_full": "sigmoid(m * log((max(total(I2), 0) + 1e-6) / hc))",
    "p2_crowded": "p2 + (g2 * f / (1 - f) - p2) * wards_full",
}
_CROWDED_DEATH = {
    "saturating": {
        "icu_full": "sigmoid(m * log((max(total(I3), 0) + 1e-6) / vc))",
        "u_crowded": "u + (g3 * f / (1 - f) - u) * icu_full",
    },
    "pole": {"u_crowded": "u / (abs(1 - (max(total(I3), 1e-30) / vc)^m) + 1e-6)"},
}


def _flows(worsening: str, dying: str) -> list[Flow]:
    force = "(beta0 * I0 + beta1 * I1 + beta2 * I2 + beta3 * I3) / N"
    return [
        Flow("infection", "S", "E", f"S * {force}"),
        Flow("onset", "E", "I1", "a * E"),
        Flow("silent_onset", "E", "I0", "a0 * E"),
        Flow("admission", "I1", "I2", "p1 * I1"),
        Flow("icu_admission", "I2", "I3", f"{worsening} * I2"),
        Flow("death", "I3", "D", f"{dying} * I3"),
        Flow("silent_recovery", "I0", "R", "g1 * I0"),
        Flow("recovery", "I1", "R", "g1 * I1"),
        Flow("discharge", "I2", "R", "g2 * I2"),
        Flow("icu_discharge", "I3", "R", "g3 * I3"),
    ]


def clinical() -> Model:
    """Asymptomatic (I0), mild (I1), severe (I2) and critical (I3) cases, in clinical quantities."""
    return Model(
        "clinical",
        compartments=["S", "E", "I0", "I1", "I2", "I3", "R", "D"],
        flows=_flows("p2", "u"),
        parameters=_PARAMETERS,
        definitions=_RATES,
        infected=["E", "I0", "I1", "I2", "I3"],
        transmission=["beta1", "beta2", "beta3"],
        outputs={
            "cases": "cumulative(onset)",
            "active": "I1 + I2 + I3",
            "recovered": "cumulative(recovery) + cumulative(discharge) + cumulative(icu_discharge)",
            "deaths": "D",
            "hospitalized": "I2 + I3",
            "icu": "I3",
        },
        capacities={
            "beds": ("I2", "beds * N / 1000"),
            "icu_beds": ("I3", "icu_beds * N / 1000"),
            "ventilators": ("I3", "ventilators * N / 1000"),
        },
        constraints={
            "1 - severe - critical": "severe + critical is over 1, but both are shares of the "
            "symptomatic. Lower one.",
            "critical - cfr": "cfr is over critical, but only critical cases die. Lower cfr, or "
            "raise critical.",
        },
        description="Asymptomatic, mild, severe and critical cases, and the need for beds",
    )


def clinical_capacity(form: Literal["saturating", "pole"] = "saturating") -> Model:
    """The clinical model with outcomes that worsen as wards fill.

    `pole` is the death rate in MITRE's write-up, for comparison only: it is unbounded at capacity,
    and lower above it than below.
    """
    if form not in _CROWDED_DEATH:
        raise unknown("form of capacity", str(form), _CROWDED_DEATH)
    base, pole = clinical(), form == "pole"
    return replace(
        base,
        name="clinical-capacity" + "-pole" * pole,
        flows=_flows("p2_crowded", "u_crowded"),
        parameters=[
            *_PARAMETERS,
            _fixed("m", 4, "factor", "how sharply outcomes worsen at capacity"),
            _fixed("f", 0.5, "share", "of those without care, who get worse"),
        ],
        definitions=_RATES | _CROWDING | _CROWDED_DEATH[form],
        constraints={**base.constraints, "0.999999 - f": "f must be below 1. Lower it."},
        stiff=pole,
        description="The clinical model with a death rate that has a pole at capacity (MITRE)"
        if pole
        else "The clinical model with outcomes that worsen as wards fill",
    )
