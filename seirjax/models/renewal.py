"""The renewal equation as compartments, for estimating R(t) with no population."""

import math

from seirjax.model.flow import Flow
from seirjax.model.model import Model
from seirjax.model.parameter import Parameter

_MOST_STAGES = 40
# The parameter that stretches an uncertain generation interval.
SCALE = "generation_scale"
# So many that no count comes near it. Nothing in the model reads it.
_UNLIMITED = 1e12


def renewal(mean: float, sd: float, uncertain: bool = False) -> Model:
    """Each infection causes R more, after a generation interval with this mean and sd.

    That interval is a stay in the equal stages of E and then one in I, which is close to a gamma
    distribution (the linear chain trick; Champredon, Dushoff and Earn 2018). Its sd lies between
    its mean and a sixth of that. If it is `uncertain`, a parameter stretches both stays.
    """
    count = min(max(math.ceil((mean / sd) ** 2 - 1e-9), 2), _MOST_STAGES)
    variance = min(max(sd**2, mean**2 / count), (0.95 * mean) ** 2)
    # The stay in I that gives the sum of the stays this variance.
    infectious = (mean + math.sqrt(max((count - 1) * (count * variance - mean**2), 0))) / count
    stretch = Parameter(SCALE, 1.0, "factor", fit=False, description="stretches the generation")
    over = f" / {SCALE}" if uncertain else ""
    model = Model(
        "renewal",
        compartments=["E", "I"],
        flows=[
            Flow("infection", None, "E", f"R * I / infectious_days{over}"),
            Flow("onset", "E", "I", f"E / latent_days{over}"),
            Flow("recovery", "I", None, f"I / infectious_days{over}"),
        ],
        parameters=[
            Parameter(
                "R",
                1.5,
                "factor",
                bounds=(0.02, 50),
                prior="lognormal(1.5, 0.7)",
                description="reproduction number on day 0",
            ),
            Parameter(
                "latent_days",
                mean - infectious,
                "duration",
                fit=False,
                description="mean stay in E",
            ),
            Parameter(
                "infectious_days", infectious, "duration", fit=False, description="mean stay in I"
            ),
            Parameter("N", _UNLIMITED, "people", fit=False, description="not used"),
            *([stretch] if uncertain else []),
        ],
        infected=["E", "I"],
        initial={"E": 1.0},
        transmission=["R"],
        outputs={"infections": "cumulative(infection)"},
        description="The renewal equation: each infection causes R more, a generation later",
    )
    return model.with_stages(E=count - 1)
