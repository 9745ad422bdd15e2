"""A model for a whole epidemic, with all of its waves, and how it suits a disease and its data."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from seirjax.data.cases import Cases
from seirjax.data.roles import CASES, DEATHS, PARTS, SERIES
from seirjax.data.series import Series
from seirjax.model.flow import Flow
from seirjax.model.frozen import Frozen
from seirjax.model.model import Model
from seirjax.model.parameter import Parameter
from seirjax.model.scenarios.scenario import Scenario, without_drift_knots
from seirjax.model.varying.drift import WEEK, Drift, with_drift
from seirjax.models import diseases, seasons
from seirjax.models.suiting import Suited

# The days of a generation, unless the disease is known.
_GENERATION = 5.0
# What is assumed of a disease of which nothing has been learnt.
_PLAIN: dict[str, Any] = {
    "depletion": 1.0,
    "protection": 0.0,
    "dilution": 0.0,
    "sd": 0.1,
    "pull": 0.4,
    "towards": "trend",
}
_OF_THE_DRIFT = ("sd", "pull", "towards", "pool")
# A series that counts nobody is scaled to this many infectious at its highest.
_NOMINAL = 100.0


def waves() -> Model:
    """SEIRS in reported cases, whose transmission and fatality ratio drift.

    Those who will die wait in F. A case stands for more than one infection, and the most exposed
    are infected first, so transmission falls with a power of the share that is susceptible.
    Deaths swing less than cases do, so a surge dilutes the fatality ratio.

    The defaults are those of COVID-19. A fit replaces them with those of its data's disease.
    """
    return _waves(Frozen(diseases.entry("covid-19")["waves"]), _GENERATION, True, True)


@lru_cache(maxsize=32)
def _waves(learnt: Mapping[str, Any], generation: float, fatal: bool, counted: bool) -> Model:
    """Build `waves` from what was learnt of a disease.

    `fatal` says whether some die, and `counted` whether their deaths are reported.
    """

    def constant(name: str, description: str) -> Parameter:
        return Parameter(name, learnt[name], "factor", fit=False, description=description)

    rate = 2 / generation
    dying = [
        Flow("worsening", "I", "F", "gamma * fatal * I"),
        Flow("death", "F", "D", "F / time_to_death"),
    ]
    parameters = [
        Parameter(
            "beta",
            round(rate + 0.2 * min(rate / 0.4, 1), 12),
            bounds=(0.01, 5),
            description="transmission rate on day 0",
        ),
        Parameter(
            "fatality",
            0.02,
            "share",
            bounds=(1e-5, 0.9),
            fit=counted,
            description="deaths a case on day 0",
        ),
        Parameter("sigma", rate, fit=False, description="1 / latent period"),
        Parameter("gamma", rate, fit=False, description="1 / infectious period"),
        Parameter(
            "omega", learnt.get("omega", 0.03), fit=False, description="1 / duration of immunity"
        ),
        Parameter(
            "time_to_death",
            12.0,
            "duration",
            bounds=(3, 40),
            prior="lognormal(12, 0.2)",
            fit=counted,
            description="mean stay in F",
        ),
        constant("depletion", "how immunity slows the spread"),
        constant("protection", "how immunity lowers fatality"),
        constant("dilution", "how a surge lowers fatality"),
    ]
    if "own_trend" in learnt:
        description = "in a forecast, the weight of deaths' own trend"
        own = Parameter(
            f"own_trend_{DEATHS}", learnt["own_trend"], "share", fit=False, description=description
        )
        parameters.append(own)
    of_deaths = () if fatal else ("fatality", "time_to_death", "protection", "dilution")
    share = "fatality * (S / N) ** protection / (1 + 1e4 * I / N) ** dilution"
    model = Model(
        "waves",
        compartments=["S", "E", "I", "R", *["F", "D"] * fatal],
        flows=[
            Flow("infection", "S", "E", "beta * I * (S / N) ** depletion"),
            Flow("onset", "E", "I", "sigma * E"),
            Flow("recovery", "I", "R", "gamma * (1 - fatal) * I" if fatal else "gamma * I"),
            *dying * fatal,
            Flow("waning", "R", "S", "omega * R"),
        ],
        parameters=[each for each in parameters if each.name not in of_deaths],
        definitions={"fatal": share} if fatal else {},
        infected=["E", "I", *["F"] * fatal],
        outputs={CASES: "cumulative(onset)", DEATHS: "D"} if fatal else {},
        description="Many waves: transmission and fatality drift, and immunity wanes",
    )
    model = model.vary("beta", Drift(**{n: learnt[n] for n in _OF_THE_DRIFT if n in learnt}))
    model = model.with_stages(F=3) if fatal else model
    drift = Drift(0.18, momentum=0.2, trend=learnt.get("fatality_trend", 0.0))
    return model.vary("fatality", drift) if counted else model


def suited(
    scenario: Scenario,
    cases: Cases,
    disease: str | None,
    generation: float | None,
    observe: Mapping[str, Any],
) -> Suited:
    """Suit the catalogue's `waves` to this disease and these series. Other models stay the same.

    Args:
        generation: The mean days of one, if that is known.
        observe: The series that the user chose to fit, with what each observes.
    """
    model, written = scenario.model, waves()
    names = _to_explain(cases, observe)
    found = Suited(scenario, {}, ())
    if model.name != written.name:
        return found
    if model.flows == written.flows and replace(model, variations=written.variations) == written:
        found = _built(without_drift_knots(scenario), cases, disease, generation, names, observe)
    return found._replace(scenario=_scaled(found.scenario, cases, names)) if names else found


def _to_explain(cases: Cases, observe: Mapping[str, Any]) -> list[str]:
    """The series that need a curve. The compartments count the first."""
    reported = cases.table.columns[cases.table.notna().any()]
    names = list(dict.fromkeys(cases.series[column].name for column in reported))
    if observe:
        own = (n for n, x in observe.items() if not isinstance(x, str) and "of" not in (x or ()))
        names = [name for name in own if name in names]
    elif {CASES, DEATHS} & set(names):
        names = [n for n in names if n in (CASES, DEATHS) or n not in (*SERIES, *PARTS)]
    return sorted(names, key=lambda n: (n != CASES, n == DEATHS, not _series(cases, n).accumulates))


def _series(cases: Cases, name: str) -> Series:
    return next(each for each in cases.series.values() if each.name == name)


def _built(
    scenario: Scenario,
    cases: Cases,
    disease: str | None,
    generation: float | None,
    names: list[str],
    observe: Collection[str],
) -> Suited:
    entry, days = diseases.entry(disease) if disease else {}, generation or _GENERATION
    by_formula = set(observe) - set(names)
    fatal = bool(by_formula or not names or {CASES, DEATHS} & set(names))
    # A quick disease needs less of a change in R for the same change in growth.
    learnt = {**_PLAIN, "sd": _PLAIN["sd"] * min(days / _GENERATION, 1)}
    season = entry.get("seasons") if names and names[0] != DEATHS else None
    if fatal and "waves" in entry:
        model, season = waves(), None
    else:
        learnt |= seasons.in_log_r(season, days) if season else {}
        added = {each.target for each in scenario.model.variations[len(waves().variations) :]}
        fatal |= bool(added - {"beta", "sigma", "gamma", "omega"})
        model = _waves(Frozen(learnt), days, fatal, bool(DEATHS in names or by_formula))
    if season:
        model = seasons.with_seasons(model, Frozen(season), days)
    for name in names:
        if name not in model.outputs:
            model = _with_series(model, _series(cases, name), name == names[0])
    own = model.variations[0]
    for variation in scenario.model.variations:
        target, prefix, schedule = variation
        usual = {each.prefix: each.schedule for each in waves().variations}.get(prefix)
        if usual is None:
            model = model.vary(target, schedule, variation.name)
        elif changed := {n: x for n, x in vars(schedule).items() if x != vars(usual)[n]}:
            model = with_drift(model, target, **changed)
    # With nothing learnt of the disease, the data choose how smooth transmission is.
    open_ = own == model.variations[0] and getattr(own.schedule, "towards", "") == "trend"
    # A measurement's scale would only repeat its ratio.
    scales = {f"scale.{n}": 1.0 for n in names if _series(cases, n).kind == "measurement"}
    return Suited(replace(scenario, model=model), scales, (f"{own.prefix}.sd",) * open_)


@lru_cache(maxsize=32)
def _with_series(model: Model, series: Series, leads: bool) -> Model:
    """Add an output for a series.

    The leading series counts onsets, or follows I. Any other is in a drifting ratio to that.
    """
    name, ratio = series.name, f"{series.name}_ratio"
    if leads and series.accumulates:
        outputs = {n: x for n, x in model.outputs.items() if n != CASES}
        return replace(model, outputs={name: "cumulative(onset)", **outputs})
    description = f"{name} for each one " + ("infected" if series.accumulates else "infectious")
    own = Parameter(ratio, 1.0, "factor", bounds=(1e-15, 1e15), description=description)
    model = replace(model, parameters=(*model.parameters, replace(own, fit=not leads)))
    curve = f"{ratio} * I / (1 + {ratio} * I)" if series.kind == "proportion" else f"{ratio} * I"
    if series.accumulates:
        curve, flow = f"cumulative(to_{name})", f"{ratio} * sigma * E"
        model = replace(
            model,
            compartments=tuple(dict.fromkeys([*model.compartments, "Counted"])),
            flows=(*model.flows, Flow(f"to_{name}", None, "Counted", flow)),
        )
    model = replace(model, outputs={**model.outputs, name: curve})
    return model if leads else model.vary(ratio, Drift(0.1))


def _scaled(scenario: Scenario, cases: Cases, names: list[str]) -> Scenario:
    """Set the numbers that the data give outright, in place of any that a saved fit had."""
    model, lead = scenario.model, _series(cases, names[0])
    gamma, found = model.parameter("gamma").default, {}
    onsets = _daily(cases, lead.name)
    if not onsets.any():
        return scenario
    if f"{lead.name}_ratio" in model.all_parameters:
        found[f"{lead.name}_ratio"] = ratio = WEEK if lead.is_count else onsets.max() / _NOMINAL
        onsets = onsets / ratio * gamma
    if lead.name not in (CASES, DEATHS):
        first = max(onsets[:WEEK].mean(), onsets.mean() / 100) / gamma
        starts = {f"initial.{name}": float(first) for name in ("E", "I")}
        scenario = replace(scenario, parameters=starts | dict(scenario.parameters))
    for name in names[1:]:
        if f"{name}_ratio" in model.all_parameters:
            people = onsets if _series(cases, name).accumulates else onsets / gamma
            found[f"{name}_ratio"] = max(_daily(cases, name).mean() / people.mean(), 1e-12)
    found = {name: float(value) for name, value in found.items()}
    scenario = replace(scenario, parameters={**scenario.parameters, **found})
    return seasons.learnt_from(scenario, cases, onsets)


def _daily(cases: Cases, name: str) -> np.ndarray:
    """A series' rise, or level, on each day, with its groups together."""
    days, found = np.arange(int(cases.days[-1]) + 1), []
    for column, series in cases.series.items():
        if series.name == name and (present := cases.table[column].notna().to_numpy()).any():
            curve = np.interp(days, cases.days[present], cases.table[column].to_numpy()[present])
            found.append(np.diff(curve) if series.accumulates else curve[1:])
    return np.maximum(np.sum(found, axis=0), 0)
