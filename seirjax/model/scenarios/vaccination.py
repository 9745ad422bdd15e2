"""Giving a model the compartments and flows of a vaccination campaign."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from seirjax.errors import InputError, unknown
from seirjax.model.arrays import PerStratum, Scalar
from seirjax.model.flow import Flow, Rate
from seirjax.model.formulas.formula import Formula
from seirjax.model.formulas.scope import Scope
from seirjax.model.formulas.trees import Term, substituted, with_sums_edited
from seirjax.model.interventions.campaign import Campaign
from seirjax.model.model import Model, names_in_use
from seirjax.model.populations import past_infection, populations, susceptible
from seirjax.model.scenarios.scenario import Scenario


def with_campaign(scenario: Scenario, name: str, sources: Sequence[str], **form: Any) -> Scenario:
    """Add a campaign that protects people in `sources`, or in all susceptible compartments.

    The protected wait in a new compartment, where they die and move as they would have before.
    `form` holds the other arguments of `Campaign`.
    """
    model = scenario.model
    sources = _checked_sources(model, sources)
    protects = {source: f"{name}_{source}" for source in sources}
    if len(sources) == 1 and "V" not in names_in_use(model):
        protects = {sources[0]: "V"}
    campaign = Campaign(name, protects, **form)
    vaccinations = [
        Flow(
            f"{name}_{s}" if len(protects) > 1 else name,
            s,
            v,
            f"{campaign.rate} * {s}",
            background=True,
        )
        for s, v in protects.items()
    ]

    def counting(rate: Any) -> Any:
        return _counting_the_protected(model, protects, rate) if isinstance(rate, Formula) else rate

    flows = [
        Flow(f.name, f.source, f.target, counting(f.rate), background=f.background)
        for f in model.flows
    ]
    exits = {
        flow.name: _for_the_protected(flow, protects[str(flow.source)])
        for flow in flows
        if flow.source in protects and _strikes_the_protected(model, flow)
    }
    recovered = {s: protects[s] for s in past_infection(model) if s in protects}
    never_infected = {s: v for s, v in protects.items() if s not in recovered}
    twins = {f"cumulative({old})": f"cumulative({new.name})" for old, new in exits.items()}
    twins |= _parts(model, recovered)

    def reporting(formula: Formula) -> Formula:
        """In a report, a flow's total includes its twin's, and the recovered stay recovered."""
        formula = _counting_the_protected(model, never_infected, formula)
        return substituted(formula, {old: f"{old} + {new}" for old, new in twins.items()})

    changed = replace(
        model,
        compartments=(*model.compartments, *protects.values()),
        flows=(*flows, *vaccinations, *exits.values()),
        covariates=tuple(dict.fromkeys(filter(None, [*model.covariates, campaign.covariate]))),
        definitions={key: counting(rate) for key, rate in model.definitions.items()},
        outputs={key: reporting(x) for key, x in model.outputs.items()}
        | {campaign.doses: campaign.doses},
        capacities={key: tuple(map(reporting, pair)) for key, pair in model.capacities.items()},
        movements=tuple(
            replace(each, compartments=(*each.compartments, *_among(protects, each.compartments)))
            for each in model.movements
        ),
        measures=tuple(replace(each, watch=reporting(each.watch)) for each in model.measures),
        campaigns=(*model.campaigns, campaign),
    )
    series = {key: reporting(formula) for key, formula in scenario.series.items()}
    return replace(scenario, model=changed, series=series)


def _checked_sources(model: Model, sources: Sequence[str]) -> list[str]:
    if not (sources or any(map(model.is_infection, model.flows))):
        raise InputError(
            f"No flow of {model.name} infects people from a compartment, so nobody is known to be "
            "susceptible. Fit a model such as seir, or name the compartments with among=."
        )
    healthy = [name for name in model.compartments if name not in model.infected]
    if wrong := [name for name in sources if name not in healthy]:
        raise unknown("compartment to vaccinate", wrong[0], healthy)
    return list(sources) or [name for name in susceptible(model) if name in populations(model)[0]]


def _among(protects: Mapping[str, str], compartments: Sequence[str]) -> list[str]:
    return [protects[name] for name in compartments if name in protects]


def _strikes_the_protected(model: Model, flow: Flow) -> bool:
    """Whether a flow out of the susceptible is one, like natural death, that spares nobody."""
    if model.is_infection(flow) or flow.target in susceptible(model):
        return False
    vaccinates = any(flow.target in each.protects.values() for each in model.campaigns)
    return flow.target is None or (flow.background and not vaccinates)


def _for_the_protected(flow: Flow, protected: str) -> Flow:
    """The flow's twin, in whose rate the protected and the susceptible change places."""
    source = str(flow.source)
    rate: Rate = _Swapped(flow.rate, source, protected)
    if isinstance(flow.rate, Formula):
        rate = substituted(flow.rate, {source: protected, protected: source})
    return Flow(f"{flow.name}_{protected}", protected, flow.target, rate, background=True)


@dataclass(frozen=True)
class _Swapped:
    """A rate that is a Python function, with two compartments in each other's place."""

    rate: Rate
    one: str
    other: str

    def __call__(self, t: Scalar, y: Scope, p: Scope) -> PerStratum:
        seen = {**y, self.one: y[self.other], self.other: y[self.one]}
        return self.rate(t, Scope("compartment", seen, totals={n: y.total(n) for n in y}), p)


def _parts(model: Model, pairs: Mapping[str, str]) -> dict[str, str]:
    """Each way to write one of these compartments in a formula, with its partner written alike."""
    labels = model.strata.names if model.strata else ()
    forms = ["{}", "total({})", *(f"{{}}_{x}" for x in labels if f"_{x}".isidentifier())]
    return {form.format(old): form.format(new) for old, new in pairs.items() for form in forms}


def _counting_the_protected(model: Model, protects: Mapping[str, str], formula: Formula) -> Formula:
    """Count the protected with the susceptible where those stand for people not yet infected.

    That is so in a sum with other kinds of people, as `S + I + R`, and in a remainder, as `N - S`
    or `1 - S / N`. Elsewhere, as in `beta * S * I / N`, they stand for those at risk.
    """
    partners = _parts(model, protects)
    others = _parts(model, {n: n for n in model.compartments if n not in susceptible(model)})
    others |= _parts(model, {n: n for n in past_infection(model)})
    both = {old: f"{old} + {new}" for old, new in partners.items()}

    def edit(terms: list[Term]) -> list[Term]:
        mixed = any(text in others for text, _ in terms)
        edited = []
        for text, added in terms:
            edited.append((text, added))
            top, _, bottom = text.partition(" / ")
            if text in partners and (mixed or not added):
                edited.append((partners[text], added))
            elif top in partners and not added and bottom in ("N", "total(N)"):
                edited[-1] = f"({both[top]}) / {bottom}", added
        return edited

    return with_sums_edited(formula, edit)
