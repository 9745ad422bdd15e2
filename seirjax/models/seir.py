"""The SEIR family."""

from collections.abc import Sequence

from seirjax.model.flow import Flow
from seirjax.model.model import Model
from seirjax.model.parameter import Parameter

_BETA = Parameter("beta", 0.4, bounds=(0.01, 10), description="transmission rate")
_SIGMA = Parameter("sigma", 0.2, bounds=(0.01, 5), description="1 / latent period")
_GAMMA = Parameter("gamma", 0.15, bounds=(0.005, 5), description="1 / infectious period")
_MU = Parameter("mu", 0.002, bounds=(1e-6, 1), description="death rate of the infectious")
_OMEGA = Parameter("omega", 0.005, bounds=(1e-5, 1), description="1 / duration of immunity")
_NU = Parameter("nu", 0.002, bounds=(1e-6, 1), description="vaccination rate")
_TURNOVER = Parameter(
    "turnover", 0.0, bounds=(1e-6, 0.1), fit=False, description="birth rate, and natural death rate"
)

_INFECTION = Flow("infection", "S", "E", "beta * S * I / N")
_ONSET = Flow("onset", "E", "I", "sigma * E")
_RECOVERY = Flow("recovery", "I", "R", "gamma * I")


def sir() -> Model:
    """The SIR model: susceptible, infectious and recovered."""
    return Model(
        "sir",
        compartments=["S", "I", "R"],
        flows=[Flow("infection", "S", "I", "beta * S * I / N"), _RECOVERY],
        parameters=[_BETA, _GAMMA],
        infected=["I"],
        outputs={"cases": "I + R", "active": "I", "recovered": "R"},
        description="Susceptible, infectious, recovered",
    )


def seir() -> Model:
    """SIR with a latent period, and with births and deaths if `turnover` is set."""
    return _with_turnover("seir", "SIR with a latent period, and optional births and deaths")


def seirs() -> Model:
    """SEIR in which immunity wanes at the rate `omega`."""
    waning = Flow("waning", "R", "S", "omega * R")
    return _with_turnover("seirs", "SEIR with immunity that wanes", [waning], [_OMEGA])


def seirv() -> Model:
    """SEIR in which the susceptible are vaccinated at the rate `nu`."""
    vaccination = Flow("vaccination", "S", "V", "nu * S")
    return _with_turnover("seirv", "SEIR with vaccination", [vaccination], [_NU], "SEIRV")


def seird() -> Model:
    """SEIR in which the infectious die at the rate `mu`."""
    return Model(
        "seird",
        compartments=["S", "E", "I", "R", "D"],
        flows=[_INFECTION, _ONSET, _RECOVERY, Flow("death", "I", "D", "mu * I")],
        parameters=[_BETA, _SIGMA, _GAMMA, _MU],
        infected=["E", "I"],
        outputs={"cases": "I + R + D", "active": "I", "recovered": "R", "deaths": "D"},
        description="SEIR with deaths from the disease",
    )


def _with_turnover(
    name: str,
    description: str,
    flows: Sequence[Flow] = (),
    parameters: Sequence[Parameter] = (),
    compartments: str = "SEIR",
) -> Model:
    birth = Flow("birth", None, "S", "turnover * N")
    deaths = [Flow(f"death_{x}", x, None, f"turnover * {x}", background=True) for x in compartments]
    return Model(
        name,
        compartments=list(compartments),
        flows=[_INFECTION, _ONSET, _RECOVERY, *flows, birth, *deaths],
        parameters=[_BETA, _SIGMA, _GAMMA, *parameters, _TURNOVER],
        infected=["E", "I"],
        # People leave R again, so totals are counted along the flows.
        outputs={"cases": "cumulative(onset)", "active": "I", "recovered": "cumulative(recovery)"},
        description=description,
    )
