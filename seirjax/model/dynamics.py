"""What a model's statement implies: its state, its transitions and its vector field.

The state is a dict with a leaf for each stage of each compartment, called a slot, and one for the
running total of each counted flow, and those that campaigns and measures track. A leaf is a number,
or a vector over strata. `values` always comes from `resolve`. `pieces` says, for each of the
model's schedules, how many of its breaks have passed. If anything in the model goes by whole days,
they end with the last day that the solver's interval touches.

Every time and rate that these functions take or return is in days. This file alone converts to and
from the model's own time unit.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial, reduce
from operator import add, mul
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from seirjax.errors import InputError
from seirjax.model.arrays import Array, Index, PerStratum, Scalar, Values, ratio
from seirjax.model.flow import Flow
from seirjax.model.formulas.formula import Formula, GroupFormula
from seirjax.model.formulas.scope import Scope
from seirjax.model.interventions.campaign import Campaign
from seirjax.model.model import Model, days_per_unit, interventions, parts_of
from seirjax.model.movement import Destinations, Movement, arrivals, by_shift
from seirjax.model.populations import populations
from seirjax.model.varying.covariates import covariate_at
from seirjax.model.varying.daily import DailySchedule, Day, Near

State = dict[str, PerStratum]
Pieces = Sequence[Index]


class Transition(NamedTuple):
    """A movement of `rate` people a day between slots. `flow` is None between two stages.

    They stay in their stratum unless `to` says otherwise, and `rate` is by the one they leave.
    """

    flow: Flow | Movement | None
    source: str | None
    target: str | None
    rate: PerStratum
    to: Destinations = 0


def slots(model: Model, compartment: str) -> list[str]:
    """The state's keys for a compartment's stages. The first is the compartment's name."""
    later = range(2, model.stages.get(compartment, 1) + 1)
    return [compartment, *(f"{compartment}#{stage}" for stage in later)]


def counter(flow: str) -> str:
    """The state's key for a flow's running total."""
    return f"#{flow}"


def counted_flows(formulas: Iterable[Formula]) -> list[str]:
    return sorted({flow for formula in formulas for flow in formula.counted})


def state_keys(model: Model, counted: Collection[str] = ()) -> list[str]:
    """The state's keys: the slots, the running totals, and what policies track."""
    watched = counted_flows(measure.watch for measure in model.measures)
    return [
        *(slot for name in model.compartments for slot in slots(model, name)),
        *map(counter, dict.fromkeys([*counted, *watched])),
        *(key for part in interventions(model) for key in part.tracked),
    ]


def initial_state(
    model: Model, values: Values, counted: Collection[str] = (), whole: bool = False
) -> State:
    """The state on day 0, after any vaccination that comes first: of whole people, if `whole`."""
    state = {name: jnp.asarray(values[f"initial.{name}"]) for name in model.compartments}
    nobody = jnp.zeros_like(state[model.compartments[0]])
    state |= {key: nobody for key in state_keys(model, counted) if key not in state}
    for campaign in model.campaigns:
        own, sizes = _own(values, campaign.name), _sizes(model, values)
        share, tracked = campaign.at_start(own, sizes, _open_to(model, campaign, state))
        state |= tracked
        for source, target in campaign.protects.items():
            moved = jnp.minimum(share, 1) * state[source]
            moved = jnp.round(moved) if whole else moved
            state |= {source: state[source] - moved, target: state[target] + moved}
    return state


def _sizes(model: Model, values: Values) -> PerStratum:
    return _within(model, {"N": jnp.asarray(values["N"])}, None)["N"]


def _open_to(model: Model, campaign: Campaign, state: State) -> PerStratum:
    return reduce(add, (state[slot] for name in campaign.protects for slot in slots(model, name)))


def compartments(model: Model, state: State) -> State:
    """Each compartment as the sum of its stages."""
    return {
        name: reduce(add, (state[slot] for slot in slots(model, name)))
        for name in model.compartments
    }


def _own(values: Values, prefix: str) -> Values:
    start = f"{prefix}."
    return {name[len(start) :]: value for name, value in values.items() if name.startswith(start)}


def _model_time(model: Model, t: Scalar) -> Scalar:
    """Convert day `t` to the model's time unit."""
    return t if model.time_unit == "day" else t / days_per_unit(model)


def _per_day(model: Model, rate: PerStratum) -> PerStratum:
    return rate if model.time_unit == "day" else rate / days_per_unit(model)


def breaks(model: Model, values: Values) -> list[Float[Array, " breaks"]]:
    """For each schedule, a vector of the days on which it has a jump or a kink."""
    none, found = jnp.zeros(0, values["N"].dtype), []
    for _, prefix, schedule in model.variations:
        times = jnp.hstack([none, *schedule.breaks(_own(values, prefix))])
        in_days = schedule.in_days or model.time_unit == "day"
        found.append(times if in_days else times * days_per_unit(model))
    return found


def pieces_at(model: Model, t: Scalar, values: Values) -> Pieces:
    """Count each schedule's breaks up to `t`. A switch holds from its own time on."""
    return [jnp.sum(times <= t) for times in breaks(model, values)]


def _day_of(model: Model, t: Scalar, pieces: Pieces | None, ending: bool = False) -> Day:
    """The whole day that `t` is in. At midnight that is the next, unless `ending` says the last.

    The solver's interval has the final say, so that its end is not taken for the day after.
    """
    if pieces is not None and len(pieces) > len(model.variations):
        number = jnp.minimum(jnp.floor(t), pieces[-1])
    else:
        number = jnp.ceil(t) - 1 if ending else jnp.floor(t)
    return Day(_model_time(model, number), 1 / days_per_unit(model))


def weeks_near(model: Model, t: Scalar, values: Values) -> dict[str, Near]:
    """Further values for a step of at most a day from `t`, which then reads no table of weeks."""
    day, found = _day_of(model, t - 1, None), {}
    for _, prefix, schedule in model.variations:
        own = _own(values, prefix)
        if isinstance(schedule, DailySchedule) and (weeks := schedule.weeks(own)) is not None:
            found[prefix] = Near.of(weeks, own["start"], [day])
    found |= {c.name: c.near(_own(values, c.name), day) for c in model.campaigns if c.weeks}
    return {f"{prefix}.near": near for prefix, near in found.items()}


def parameters_at(model: Model, t: Scalar, values: Values, pieces: Pieces | None = None) -> State:
    """The model's own parameters and its covariates at time `t`, with their schedules applied."""
    now = {parameter.name: values[parameter.name] for parameter in model.parameters}
    now |= {name: covariate_at(name, values, t, days_per_unit(model)) for name in model.covariates}
    pieces = pieces_at(model, t, values) if pieces is None else pieces
    for (target, prefix, schedule), piece in zip(model.variations, pieces, strict=False):
        time = t if schedule.in_days else _model_time(model, t)
        piece = _day_of(model, t, pieces) if isinstance(schedule, DailySchedule) else piece
        now |= _changed(
            model,
            now,
            target,
            partial(schedule.apply, t=time, piece=piece, own=_own(values, prefix)),
        )
    return now


def _changed(
    model: Model, now: State, target: str, change: Callable[[PerStratum], PerStratum]
) -> State:
    """The parameter that `target` names, or is an element of, with that part changed."""
    parameter = model.parameter(target)
    base = now[parameter.name]
    value = jnp.broadcast_to(change(base), jnp.shape(base))
    if target != parameter.name:
        # A covariate that all strata shared comes to have a value for each.
        value = jnp.where(np.array(parts_of(model, parameter)) == target, value, base)
    return {parameter.name: value}


def _situation(
    model: Model, t: Scalar, state: State, values: Values, pieces: Pieces | None
) -> State:
    """All that formulas read besides people: the parameters under any measures, and policies."""
    now = parameters_at(model, t, values, pieces)
    for measure in model.measures:
        now |= {key: _shared(state, key) for key in measure.tracked}
        factor = 1 + (values[f"{measure.name}.factor"] - 1) * now[measure.active]
        for target in measure.targets:
            now |= _changed(model, now, target, partial(mul, factor))
    for campaign in model.campaigns:
        rate = _campaign_rates(model, campaign, t, state, values, pieces)[0]
        now[campaign.rate] = rate * days_per_unit(model)
    return now


def _shared(state: State, key: str) -> Scalar:
    """Read a measure's leaf, which is alike in every stratum, or 0 if the state has none."""
    return jnp.ravel(state[key])[0] if key in state else 0.0


def _campaign_rates(
    model: Model, campaign: Campaign, t: Scalar, state: State, values: Values, pieces: Pieces | None
) -> tuple[PerStratum, State]:
    def covariate(time: Scalar) -> PerStratum:
        name = campaign.covariate
        # A delay reaches further back than the weeks that are near.
        whole = {key: x for key, x in values.items() if not isinstance(x, Near)}
        doses = parameters_at(model, time * days_per_unit(model), whole)[name]
        return jnp.where(time < values[f"{name}.start"], 0.0, doses)

    # The day that has ended is read, so that R0 is that of before any dose.
    day, sizes = _day_of(model, t, pieces, ending=True), _sizes(model, values)
    tracked = {key: state.get(key, 0 * sizes) for key in campaign.tracked}
    own, susceptible = _own(values, campaign.name), _open_to(model, campaign, state)
    return campaign.rates(day, own, tracked, sizes, covariate, susceptible)


def tracking_rates(
    model: Model, t: Scalar, state: State, values: Values, pieces: Pieces | None = None
) -> State:
    """How fast the leaves change that count doses, and days under a measure."""
    rates = {each.days: state[each.active] for each in model.measures if each.active in state}
    for campaign in model.campaigns:
        rates |= _campaign_rates(model, campaign, t, state, values, pieces)[1]
    return {key: rate for key, rate in rates.items() if key in state}


def excesses(
    model: Model, t: Scalar, state: State, values: Values, pieces: Pieces | None = None
) -> Float[Array, " measures"]:
    """How far past its next threshold each measure is. From 0 up, it is due to switch."""
    watched = read(model, [each.watch for each in model.measures], t, state, values, pieces)
    return jnp.stack(
        [
            each.excess(level, _shared(state, each.active), _own(values, each.name))
            for each, level in zip(model.measures, watched, strict=True)
        ]
    )


def measure_starts(model: Model, values: Values) -> Float[Array, " measures"]:
    """The day from which each measure may switch."""
    starts = jnp.stack([values[f"{each.name}.start"] for each in model.measures])
    return starts * days_per_unit(model)


def switched(model: Model, state: State, due: Bool[Array, " measures"]) -> State:
    """The state with each measure that is due turned the other way."""
    return state | {
        each.active: jnp.where(due[place], 1 - state[each.active], state[each.active])
        for place, each in enumerate(model.measures)
    }


def _scope(model: Model, t: Scalar, y: Scope, now: Values, population: Scalar) -> Scope:
    lazy: dict = {}
    time = _model_time(model, t)
    p = Scope("parameter", model.shaped(now), lazy=lazy, totals={"N": population})
    lazy |= {name: partial(rate, time, y, p) for name, rate in model.definitions.items()}
    return p


def _call(function: Callable[..., PerStratum], what: str, *arguments: Any) -> PerStratum:
    """Call a user's function, and say in plain words why JAX could not trace it."""
    try:
        result = function(*arguments)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise InputError(
            f"{what} is not pure JAX. Use jax.numpy in place of numpy and math, and jnp.where in "
            "place of `if`. For a switch on a day, use a Step."
        ) from error
    if result is None:
        raise InputError(f"{what} returns nothing. End it with `return`.")
    return result


def _shares_now(model: Model, people: State) -> PerStratum | None:
    """Each stratum's share of the first population, such as the hosts, if movement changes it."""
    if not model.movements:
        return None
    sizes = reduce(add, (people[name] for name in populations(model)[0]))
    # A stratum that has emptied must not make a rate 0 / 0.
    return jnp.maximum(ratio(sizes, jnp.sum(sizes)), 1e-30)


def _within(model: Model, now: State, shares: PerStratum | None) -> State:
    """The parameters, with each stratum's own N."""
    if not model.strata:
        return now
    own = jnp.asarray(model.strata.shares, now["N"].dtype) if shares is None else shares
    return now | {"N": now["N"] * own}


def transitions(
    model: Model, t: Scalar, state: State, values: Values, pieces: Pieces | None = None
) -> list[Transition]:
    """Every movement of people at time `t`, each with the shape of a leaf of the state."""
    if not model.flows:
        raise InputError(f"This needs a model's flows, and {model.name} is a bare vector field.")
    people = compartments(model, state)
    like = people[model.compartments[0]]
    totals = {name: jnp.sum(count) for name, count in people.items()} if model.strata else people
    whole = _situation(model, t, state, values, pieces)
    shares = _shares_now(model, people)
    within = _within(model, whole, shares)

    def evaluate(flow: Flow, seen: State, now: Values) -> PerStratum:
        y = Scope("compartment", seen, totals=totals)
        p = _scope(model, t, y, now, whole["N"])
        rate = _call(flow.rate, f"The rate of flow {flow.name}", _model_time(model, t), y, p)
        return jnp.broadcast_to(_per_day(model, jnp.asarray(rate, like.dtype)), like.shape)

    def out_of(flow: Flow, slot: str | None) -> PerStratum:
        if flow.source is None or slot is None:
            return evaluate(flow, people, within)
        if model.strata and model.is_infection(flow):
            # Each susceptible feels the force of the people whom their stratum meets.
            met = {name: model.strata.met(count, shares) for name, count in people.items()}
            return ratio(evaluate(flow, met, whole), met[flow.source]) * state[slot]
        if model.is_infection(flow) and flow.source in model.stages:
            return ratio(evaluate(flow, people, within), people[flow.source]) * state[slot]
        return evaluate(flow, people | {flow.source: state[slot]}, within)

    moves = []
    for flow in model.flows:
        *earlier, last = slots(model, flow.source) if flow.source else [None]
        if flow.background or model.is_infection(flow):
            moves += [Transition(flow, s, flow.target, out_of(flow, s)) for s in (*earlier, last)]
            continue
        count = len(earlier) + 1
        for slot, following in zip(earlier, [*earlier, last][1:], strict=True):
            moves.append(Transition(None, slot, following, count * out_of(flow, slot)))
        rate = out_of(flow, last)
        moves.append(Transition(flow, last, flow.target, count * rate if earlier else rate))
    for movement in model.movements:
        y = Scope("compartment", people, totals=totals)
        factor = _scope(model, t, y, within, whole["N"])[movement.name]
        each = _per_day(model, factor * jnp.asarray(movement.leaving, like.dtype))
        moves += [
            Transition(movement, slot, slot, each * state[slot], movement.destinations)
            for name in movement.compartments
            for slot in slots(model, name)
        ]
    return moves


def with_one_destination(moves: Iterable[Transition]) -> list[Transition]:
    """The transitions, split so that all who take one from a stratum arrive in the same stratum."""
    found = []
    for move in moves:
        if isinstance(move.to, int):
            found.append(move)
            continue
        for shift, shares in by_shift(move.to).items():
            found.append(move._replace(rate=move.rate * shares.astype(move.rate.dtype), to=shift))
    return found


def net_change(state: State, moves: Iterable[Transition]) -> State:
    """What the transitions add to each leaf of the state, the running totals included."""
    terms: dict[str, list[PerStratum]] = {slot: [] for slot in state}
    for flow, source, target, rate, to in moves:
        if source:
            # Outflows come together, so that a kernel can add their constant rates beforehand.
            terms[source].insert(0, -rate)
        if target:
            terms[target].append(arrivals(rate, to))
        if flow and counter(flow.name) in terms:
            terms[counter(flow.name)].append(rate)
    return {
        slot: reduce(add, parts) if parts else jnp.zeros_like(state[slot])
        for slot, parts in terms.items()
    }


def vector_field(
    model: Model, t: Scalar, state: State, values: Values, pieces: Pieces | None = None
) -> State:
    if model.vector_field is None:
        moves = transitions(model, t, state, values, pieces)
        return net_change(state, moves) | tracking_rates(model, t, state, values, pieces)
    y = jnp.stack([state[name] for name in model.compartments])
    now = parameters_at(model, t, values, pieces)
    p = _scope(model, t, Scope("compartment", state), now, now["N"])
    change = _call(
        model.vector_field, f"The vector field of {model.name}", _model_time(model, t), y, p
    )
    if isinstance(change, Mapping):
        change = [change[name] for name in model.compartments if name in change]
    if jnp.shape(jnp.asarray(change)) != y.shape:
        raise InputError(
            f"The vector field of {model.name} must return one derivative for each of "
            f"{', '.join(model.compartments)}."
        )
    return {
        name: _per_day(model, jnp.asarray(change[i], y.dtype))
        for i, name in enumerate(model.compartments)
    }


def _running_totals(model: Model, state: State) -> State:
    names = [flow.name for flow in model.flows] + [each.name for each in model.movements]
    return {name: state[counter(name)] for name in names if counter(name) in state}


def _counts(model: Model, state: State) -> State:
    """What outputs sum over strata: the compartments, and the doses given."""
    return compartments(model, state) | {each.doses: state[each.doses] for each in model.campaigns}


def read(
    model: Model,
    formulas: Sequence[Formula],
    t: Scalar,
    state: State,
    values: Values,
    pieces: Pieces | None = None,
) -> list[Scalar]:
    """Evaluate outputs at one time. `S` is a sum over strata, and `S_high` is one's part."""
    people, now = _counts(model, state), _situation(model, t, state, values, pieces)
    flows = {flow: jnp.sum(total) for flow, total in _running_totals(model, state).items()}
    parts = {}
    if model.strata:
        labels = list(enumerate(model.strata.names))
        vectors = people | {name: value for name, value in now.items() if jnp.ndim(value)}
        parts = {
            f"{name}_{label}": partial(jnp.take, vector, index)
            for name, vector in vectors.items()
            for index, label in labels
        }
        people = {name: jnp.sum(count) for name, count in people.items()}
    y = Scope("compartment", people, lazy=parts, flows=flows)
    p = _scope(model, t, y, now, now["N"])

    def evaluate(formula: Formula) -> Scalar:
        if isinstance(formula, GroupFormula):
            inside = np.flatnonzero(formula.weights)
            weights = np.take(formula.weights, inside).astype(values["N"].dtype)
            return (read_by_stratum(model, formula, t, state, values)[inside] * weights).sum()
        return formula(_model_time(model, t), y, p)

    results = [jnp.asarray(evaluate(formula), values["N"].dtype) for formula in formulas]
    for formula, result in zip(formulas, results, strict=True):
        if result.ndim:
            raise InputError(f"The output {formula} differs by stratum. Name each stratum's part.")
    return results


def read_by_stratum(
    model: Model, formula: Formula, t: Float[Array, ""], state: State, values: Values
) -> Float[Array, " strata"]:
    """Evaluate an output within each stratum, where people, flows' totals and N are its own."""
    people, now = _counts(model, state), _situation(model, t, state, values, None)
    flows = _running_totals(model, state)
    totals = {name: jnp.sum(count) for name, count in people.items()}
    y = Scope("compartment", people, totals=totals, flows=flows)
    within = _within(model, now, _shares_now(model, people))
    value = formula(_model_time(model, t), y, _scope(model, t, y, within, now["N"]))
    return jnp.broadcast_to(value, people[model.compartments[0]].shape)
