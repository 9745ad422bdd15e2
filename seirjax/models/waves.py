"""A model for a whole epidemic, with all of its waves."""

from seirjax.model.drift import Drift
from seirjax.model.flow import Flow
from seirjax.model.model import Model
from seirjax.model.parameter import Parameter


def waves() -> Model:
    """SEIRS in reported cases, whose transmission and fatality ratio drift.

    Those who will die wait in F. A case stands for more than one infection, and the most exposed
    are infected first, so transmission falls with a power of the share that is susceptible.
    Deaths swing less than cases do, so a surge dilutes the fatality ratio.
    """
    model = Model(
        "waves",
        compartments=["S", "E", "I", "R", "F", "D"],
        flows=[
            Flow("infection", "S", "E", "beta * I * (S / N) ** depletion"),
            Flow("onset", "E", "I", "sigma * E"),
            Flow("recovery", "I", "R", "gamma * (1 - fatal) * I"),
            Flow("worsening", "I", "F", "gamma * fatal * I"),
            Flow("death", "F", "D", "F / time_to_death"),
            Flow("waning", "R", "S", "omega * R"),
        ],
        parameters=[
            Parameter("beta", 0.6, bounds=(0.01, 5), description="transmission rate on day 0"),
            Parameter(
                "fatality", 0.02, "share", bounds=(1e-5, 0.9), description="deaths a case on day 0"
            ),
            Parameter("sigma", 0.4, fit=False, description="1 / latent period"),
            Parameter("gamma", 0.4, fit=False, description="1 / infectious period"),
            Parameter("omega", 0.03, fit=False, description="1 / duration of immunity"),
            Parameter(
                "time_to_death",
                12.0,
                "duration",
                bounds=(3, 40),
                prior="lognormal(12, 0.2)",
                description="mean stay in F",
            ),
            Parameter(
                "depletion", 10.0, "factor", fit=False, description="how immunity slows the spread"
            ),
            Parameter(
                "protection", 4.0, "factor", fit=False, description="how immunity lowers fatality"
            ),
            Parameter(
                "dilution", 0.4, "factor", fit=False, description="how a surge lowers fatality"
            ),
        ],
        definitions={"fatal": "fatality * (S / N) ** protection / (1 + 1e4 * I / N) ** dilution"},
        infected=["E", "I", "F"],
        outputs={"cases": "cumulative(onset)", "deaths": "D"},
        description="Many waves: transmission and fatality drift, and immunity wanes",
    )
    model = model.with_stages(F=3).vary("beta", Drift(0.14, pull=0.5))
    return model.vary("fatality", Drift(0.18, momentum=0.2))
