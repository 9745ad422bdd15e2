"""A fit as mathematics: a first state, a step, a likelihood and a prior.

Time is cut into segments at the knots of the model's drifts, and with no drift there is one. A step
takes the state, and one standardized change for each drift, across a segment. It gives the next
state and the reports that are expected on the way.

`Structure` decides what is compiled. All else in a `Problem` is numbers, so that another country,
other bounds or finer steps reuse the program.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from seirjax.data.roles import CASES
from seirjax.model import dynamics
from seirjax.model.analysis.generation import generation_of
from seirjax.model.analysis.reproduction import initial_growth_of, r0_of
from seirjax.model.arrays import Array, Values, namespace
from seirjax.model.model import Model, covariate_parts, days_per_unit
from seirjax.model.values import resolve
from seirjax.model.varying.drift import WEEK, on_segment, segments
from seirjax.observation.expected import Gathering, Pending, expected_reports, first_pending
from seirjax.observation.grid import Grid
from seirjax.observation.noise import MOST_PARAMETERS, censored_loss, student_t_loss
from seirjax.observation.observation import Observation, by_noise, curves_of
from seirjax.observation.reports import Reports
from seirjax.problems.parameter_space import ParameterSpace, working_density
from seirjax.problems.shared_initial import SharedInitial, spread
from seirjax.problems.tilt import Tilt
from seirjax.runtime.devices import is_cpu
from seirjax.runtime.programs import prepare_program, program
from seirjax.solvers.march import march
from seirjax.solvers.methods import FixedSteps, Method, SolverSteps, StaticSteps

# The days from the model's day 0 to the first report.
LEAD = "lead"
# In a model with imported cases, how many arrive for each that is reported.
IMPORTS_PER_REPORT = "imports_per_report"


@cache
def traced_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of a model, whose trace and derivatives JAX then shares among all programs."""
    return jax.jit(function, static_argnums=0)


# What follows from the parameters with no solve. Each can have a prior.
AT_START: dict[str, Callable[[Model, Values], Float[Array, ""]]] = {
    "R0": traced_once(r0_of),
    "growth_rate": traced_once(initial_growth_of),
    "generation_mean": lambda model, values: traced_once(generation_of)(model, values)[0],
    "generation_sd": lambda model, values: traced_once(generation_of)(model, values)[1],
}
# Those of them that can be 0 or negative.
SIGNED = ("growth_rate",)
# Degrees of freedom: of heavy tails, and so many that they are as good as a normal's.
HEAVY_TAILS, NO_TAILS = 4.0, 1e8

Free = Float[Array, " free"]
Index = Int[Array, ""]


class EarlierCases(NamedTuple):
    """Cases from before the window are in `sink`, less those who are still in `others`."""

    row: int
    sink: str
    others: tuple[str, ...]


@dataclass(frozen=True)
class Structure:
    """
    Args:
        model: With a `Segment` in the place of each drift.
        counted: The flows whose running totals are part of the state.
        derived_priors: Each of `AT_START` that has a prior and each parameter that the data may
            not move, with its prior's family and whether that is taken on the log scale.
        after_lead: The model's parameters that are days counted from the first report.
    """

    model: Model
    observations: tuple[Observation, ...]
    counted: tuple[str, ...]
    derived_priors: tuple[tuple[str, str, bool], ...] = ()
    after_lead: tuple[str, ...] = ()
    earlier_cases: EarlierCases | None = None
    solver: Any = None
    on_cpu: bool = True
    shared_initial: tuple[SharedInitial, ...] = ()

    def __hash__(self) -> int:
        # Every call of a program looks it up, and hashing the whole model would show in a fit.
        return hash((self.model.name, self.model.compartments, len(self.observations)))


class Segment(NamedTuple):
    """From one knot to the next. In a `Problem`, each array has a first axis over segments."""

    # Since the first report. Padding repeats the last day, which leaves nothing to solve.
    days: Float[Array, " steps+1"]
    gathering: Gathering
    # None where there is nothing to compare with.
    reports: Reports = None  # type: ignore[assignment]

    @classmethod
    def along(cls, grid: Grid, gathering: Gathering, reports: Reports | None = None) -> "Segment":
        """Every segment's, from arrays on the points of the grid."""
        found = cls(grid.segment_days(), jax.tree.map(grid.split, gathering))
        return found._replace(reports=reports.split(grid)) if reports else found


class Drifts(NamedTuple):
    """Each drift's settings, and the degrees of freedom of the reports' and the changes' tails."""

    sd: Float[Array, " drifts"]
    momentum: Float[Array, " drifts"]
    report_tails: Float[Array, ""]
    change_tails: Float[Array, ""]


class State(NamedTuple):
    """The Markov state: the free constants, each drift's log factor and its change a week."""

    w: Free
    levels: Float[Array, " drifts"]
    slopes: Float[Array, " drifts"]
    people: dynamics.State
    pending: Pending


class Solved(NamedTuple):
    """One segment. `amounts` is each row's rise or level in each step, as it would be reported."""

    state: State
    means: Float[Array, "rows steps"]
    amounts: Float[Array, "rows steps"]
    times: Float[Array, " steps+1"]
    people: dynamics.State
    values: Values


class Prediction(NamedTuple):
    means: Float[Array, "rows steps"]
    log_noise: Float[Array, "rows parameters"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """A pytree. Its arrays have room for more segments than the `count` that are solved."""

    structure: Structure = field(metadata={"static": True})
    space: ParameterSpace
    segments: Segment
    count: Index
    drifts: Drifts
    stepping: Method
    # Whether the model starts before the data, and otherwise how many cases came before them.
    from_origin: Bool[Array, ""]
    earlier_cases: Float[Array, ""]
    derived_arguments: Float[Array, "derived 2"]
    # Powers of each derived prior, and of all priors against the data. Only a joint fit sets them.
    derived_weights: Float[Array, " derived"] = field(default_factory=lambda: np.ones(0))
    prior_weight: Float[Array, ""] = field(default_factory=lambda: np.ones(()))
    # Only draws from the posterior set it.
    tilt: Tilt | None = None

    @property
    def model(self) -> Model:
        return self.structure.model

    @property
    def observations(self) -> tuple[Observation, ...]:
        return self.structure.observations

    @property
    def method(self) -> Method:
        solver, stepping = self.structure.solver, self.stepping
        chosen = solver is not None and isinstance(stepping, FixedSteps)
        return SolverSteps(solver, stepping.steps) if chosen else stepping  # type: ignore[union-attr]

    def segment(self, index: Index) -> Segment:
        return jax.tree.map(lambda rows: rows[index], self.segments)

    def model_values(self, w: Free) -> dict[str, Array]:
        """The model's own, resolved."""
        model, named, xp = self.model, self.space.named(w), namespace(w)
        known = {*model.elements, *model.all_parameters, *covariate_parts(model)}
        own = {name: x for name, x in named.items() if name in known}
        for name in self.structure.after_lead:
            own[name] = own[name] + named[LEAD] / days_per_unit(model)
        if shared := self.structure.shared_initial:
            own = spread(model, shared, own, named, w.dtype)
        if IMPORTS_PER_REPORT in model.all_parameters:
            own[IMPORTS_PER_REPORT] = 1 / named.get(f"reporting.{CASES}", 1.0)
        if earlier := self.structure.earlier_cases:
            reporting = self.observations[earlier.row].find("reporting", named)
            values = resolve(model, own, w.dtype)
            rest = self.earlier_cases / (named[reporting] if reporting else 1.0)
            rest -= sum(values[f"initial.{name}"].sum() for name in earlier.others)
            own[f"initial.{earlier.sink}"] = xp.maximum(rest, 0.0)
        return resolve(model, own, w.dtype)

    def times(self, w: Free, days: Float[Array, "*days"]) -> Float[Array, "*days"]:
        """The model's time on days that count from the first report."""
        times = days + self.space.named(w).get(LEAD, 0.0)
        return jnp.where(times > 0, times, 0.0)

    def init(self, w: Free) -> State:
        values, named = self.model_values(w), self.space.named(w)
        people = dynamics.initial_state(self.model, values, self.structure.counted)
        times, states = jnp.arange(2.0), jax.tree.map(lambda y: jnp.stack([y, y]), people)
        if any(each.find("delay", named) for each in self.observations):
            states = march(self.model, values, times, self.method, first=people)
        curves = curves_of(self.model, self.observations, times, states, values)
        pending = first_pending(self.observations, named, curves, self.from_origin)
        none = jnp.zeros(len(segments(self.model)), w.dtype)
        return State(w, none, none, people, pending)

    def step(self, state: State, segment: Segment, changes: Float[Array, " drifts"]) -> Solved:
        """Solve one segment under these changes of the drifts, which begin at the first report."""
        named, prefixes = self.space.named(state.w), segments(self.model)
        if not prefixes:
            return self.solve_segment(state, segment, state.slopes)
        sd = jnp.stack([named.get(f"{p}.sd", self.drifts.sd[i]) for i, p in enumerate(prefixes)])
        begun = segment.days[-1] > 0
        weeks = jnp.where(begun, (segment.days[-1] - segment.days[0]) / WEEK, 1.0)
        slopes = self.drifts.momentum**weeks * state.slopes + begun * sd * changes / jnp.sqrt(weeks)
        return self.solve_segment(state, segment, slopes)

    def solve_segment(
        self,
        state: State,
        segment: Segment,
        slopes: Float[Array, " drifts"],
        people: dynamics.State | None = None,
    ) -> Solved:
        """Solve one segment, with each drift's log factor changing by its slope each week.

        `people`, on each of the segment's days, puts a stochastic run in the place of the solve.
        """
        model, times = self.model, self.times(state.w, segment.days)
        values = on_segment(model, self.model_values(state.w), times[0], state.levels, slopes)
        people = people or traced_once(march)(model, values, times, self.method, first=state.people)
        solved = self.observe(state, segment, values, people)
        levels = state.levels + slopes * (segment.days[-1] - segment.days[0]) / WEEK
        return solved._replace(state=solved.state._replace(levels=levels, slopes=slopes))

    def observe(
        self, state: State, segment: Segment, values: Values, people: dynamics.State
    ) -> Solved:
        """Work out what would be reported of these people, on each of the segment's days."""
        times = self.times(state.w, segment.days)
        pending, means, amounts = expected_reports(
            self.observations,
            self.space.named(state.w),
            times,
            curves_of(self.model, self.observations, times, people, values),
            segment.gathering,
            state.pending,
        )
        after = state._replace(people=jax.tree.map(lambda x: x[-1], people), pending=pending)
        return Solved(after, means, amounts, times, people, values)

    def log_noise(self, w: Free) -> Float[Array, "rows parameters"]:
        named, xp, rows = self.space.named(w), namespace(w), []
        for each in self.observations:
            own = [
                named.get(each.find(p.name, named) or "", p.default)
                for p in each.noise.parameters(1.0)
            ]
            rows.append(
                xp.stack(
                    [
                        xp.asarray(x, w.dtype)
                        for x in [*own, *[1.0] * MOST_PARAMETERS][:MOST_PARAMETERS]
                    ]
                )
            )
        return xp.log(xp.stack(rows))

    def log_likelihood(
        self, prediction: Prediction, reports: Reports
    ) -> tuple[Float[Array, "rows steps"], Float[Array, "rows steps"]]:
        """Each report's, and where rates drift its deviance, which then gets Student's tails."""

        def losses(means: Float[Array, "rows steps"]) -> Float[Array, "rows steps"]:
            # A NaN in an unused step would spoil the gradient even if it were masked afterwards.
            arrays = jnp.where(reports.used, means, 0.5), reports.trials
            rows, log_noise, seen = self.observations, prediction.log_noise, reports.observed
            if reports.margins is None:
                each = by_noise(rows, lambda noise, *x: noise.loss(*x), log_noise, seen, *arrays)
            else:
                each = by_noise(rows, censored_loss, log_noise, seen, reports.margins, *arrays)
            return jnp.where(reports.used, each, 0.0)

        loss = losses(prediction.means)
        if not segments(self.model):
            return -loss, jnp.zeros_like(loss)
        least = losses(jnp.maximum(reports.observed, 1e-12))
        deviance = 2 * (loss - least)
        # A noise whose best mean is not the report itself has a little left below zero.
        over = jnp.maximum(deviance, 0.0)
        tailed = student_t_loss(over, self.drifts.report_tails)[0]
        return -(least + tailed + (deviance - over) / 2), over

    def log_prior(self, w: Free) -> Float[Array, ""]:
        return self.space.log_prior(w) + self.log_derived_prior(self.derived(w))

    def derived(self, w: Free) -> Float[Array, " derived"]:
        """The derived quantities that have priors, each on its working scale."""
        named = self.space.named(w)
        pairs = (
            (named[name] if name in self.space.names else self.at_start(name, w), log)
            for name, _, log in self.structure.derived_priors
        )
        found = [jnp.log(value) if log else value for value, log in pairs]
        return jnp.stack(found) if found else jnp.zeros(0, w.dtype)

    def log_derived_prior(self, derived: Float[Array, " derived"]) -> Float[Array, ""]:
        return sum(
            (
                self.derived_weights[index]
                * working_density(family, derived[index], self.derived_arguments[index], log)
                for index, (_, family, log) in enumerate(self.structure.derived_priors)
            ),
            self.tilt.on_derived(derived) if self.tilt else 0 * derived.sum(),
        )

    def at_start(
        self, name: str, w: Free, levels: Float[Array, " drifts"] = None
    ) -> Float[Array, ""]:
        none = jnp.zeros(len(segments(self.model)), w.dtype)
        values = jax.tree.map(jnp.asarray, self.model_values(w))
        values = on_segment(
            self.model, values, 0 * w.sum(), none if levels is None else levels, none
        )
        return AT_START[name](self.model, values)


def _rejoined(
    function: Callable[..., Any], structure: Structure, static: tuple, numbers: Problem, *rest: Any
) -> Any:
    return function(replace(numbers, structure=structure), *static, *rest)


def _apart(function: Callable[..., Any], problem: Problem, static: tuple, arguments: tuple) -> Any:
    """The structure goes beside the pytree, where it is compared once and not at every call."""
    numbers = replace(problem, structure=None)  # type: ignore[arg-type]
    # A PEtab problem comes this way too, and chooses its own steps.
    if isinstance(stepping := getattr(problem, "stepping", None), FixedSteps) and not is_cpu():
        # A GPU waits for the host on each turn of a loop whose length is an argument.
        numbers = replace(numbers, stepping=StaticSteps(int(stepping.steps)))
    return _rejoined, (function, problem.structure, static), (numbers, *arguments)


def compiled(
    function: Callable[..., Any],
    problem: Problem,
    *arguments: Any,
    static: tuple[Hashable, ...] = (),
    hot: bool,
) -> Callable[..., Any]:
    """`function(problem, *static, *arguments)`, as a function of such `arguments`."""
    call = _apart(function, problem, static, arguments)
    run, numbers = program(*call, hot=hot), call[2][0]
    return lambda *arguments: run(numbers, *arguments)


def evaluate(
    function: Callable[..., Any],
    problem: Problem,
    *arguments: Any,
    static: tuple[Hashable, ...] = (),
    hot: bool = False,
) -> Any:
    """One call of what `compiled` gives."""
    call = _apart(function, problem, static, arguments)
    return program(*call, hot=hot)(*call[2])


def compile_ahead(
    function: Callable[..., Any], problem: Problem, *arguments: Any, static: tuple = ()
) -> None:
    """Begin on what `evaluate` will need, on another core."""
    prepare_program(*_apart(function, problem, static, arguments))
