"""The particle filter (Gordon, Salmond and Smith 1993), on a fit's own `Problem`.

Each particle is a stochastic run. At each step of the grid the particles advance, are weighed by
the likelihood of the reports that they would have given, and are resampled systematically. The
product of the mean weights is an unbiased estimate of the likelihood (Del Moral 2004).

Few runs would hit a nearly exact count of new events by themselves. For such a series the
proposal is guided: each particle draws a count near the report, is held to it as a quota, and is
weighed for both.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from seirjax.inference.outcome import counting_outputs
from seirjax.model.arrays import Array
from seirjax.model.dynamics import State
from seirjax.observation.expected import Pending
from seirjax.observation.noise import rounded_loss, squared_scale, with_thinning
from seirjax.observation.observation import Observation, curves_of
from seirjax.observation.reports import Reports
from seirjax.problems.objective import violations
from seirjax.problems.problem import Free, Index, Prediction, Problem, Segment, compiled
from seirjax.problems.problem import State as ProblemState
from seirjax.problems.setup import Setup
from seirjax.runtime.programs import even_groups
from seirjax.runtime.threads import map_on_cores, stop_if_abandoned
from seirjax.solvers.stochastic import TRANSMISSION_NOISE, Quota, Run, advance, start
from seirjax.solvers.stochastic_runs import side_by_side
from seirjax.solvers.variates import Stream, stream_of, uniform

# The particles that each filter hands back.
KEPT = 4
NEARLY_EXACT = "rounded"
# With a larger dispersion, a run's own counts come near enough to the reports.
_MAX_GUIDED_DISPERSION = 0.4
# Each quota adds to the cost of every event.
_MAX_GUIDED_ROWS = 3
# Filters in one call, on a CPU and on a GPU.
_FEW, _MANY = 4, 64


class Filtered(NamedTuple):
    """One filter's results. For many, each array has a first axis over them."""

    log_prior: Float[Array, ""]
    # Of each step's reports, given the earlier ones.
    log_likelihoods: Float[Array, " steps"]
    effective_particles: Float[Array, " steps"]
    # How far each of those log-likelihoods is below that of expecting just what was reported.
    surprise: Float[Array, " steps"]
    # Draws of each report's mean, given the earlier reports.
    predicted: Float[Array, "steps kept rows"]
    # Draws of the people after each step, given the reports up to it.
    people: State
    # Whole runs, given all the reports. They have one more row, for the start.
    paths: State

    @property
    def log_likelihood(self) -> Float[Array, "*filters"]:
        return self.log_likelihoods.sum(axis=-1)


class _Particles(NamedTuple):
    """The particles' people and pending reports, and the random stream that each place keeps."""

    people: State
    pending: Pending
    streams: Stream


def particle_filter(
    problem: Problem, particles: int, count: Index, w: Free, seed: UInt32[Array, "2"]
) -> Filtered:
    """Filter the first `count` steps of a problem with no drift. `seed` is the data of a key."""
    problem, key = counting_outputs(problem), jax.random.wrap_key_data(seed)
    first, whole, values = problem.init(w), problem.segment(0), problem.model_values(w)
    everyone, room = jnp.arange(particles, dtype=jnp.int32), len(whole.days) - 1
    gains = _gains(problem, first)

    def step(at: Index, carry: tuple) -> tuple:
        cloud, stream, ancestry, records = carry
        rest = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, at, 1, -1), whole[1:])
        segment = Segment(jax.lax.dynamic_slice_in_dim(whole.days, at, 2), *rest)
        stream, kept = _evenly_spaced(stream, particles)

        def move(particle: _Particles, index: Index) -> tuple:
            # The kept particles are left free, to predict the reports, and then have no weight.
            guided = (index != kept).all()
            particle, means, log = _moved(problem, first, gains, segment, particle, guided)
            if gains:
                log = jnp.where(guided, log - np.log1p(-KEPT / particles), -jnp.inf)
            return particle, means, log

        cloud, means, logs = side_by_side(move, problem.structure.on_cpu)(cloud, everyone)
        top = logs.max()
        weights = jnp.exp(jnp.where(top > -jnp.inf, logs - top, 0))
        stream, offset = uniform(stream, w.dtype)
        parents, total = systematic_parents(weights, offset), weights.sum()
        ancestry = _put(ancestry, (cloud.people, parents), at + 1)
        cloud = _Particles(
            _take(cloud.people, parents), _take(cloud.pending, parents), cloud.streams
        )

        log = top + jnp.log(total / particles)
        perfect = Prediction(jnp.maximum(segment.reports.observed, 1e-9), problem.log_noise(w))
        surprise = problem.log_likelihood(perfect, segment.reports)[0].sum() - log
        record = log, total**2 / (weights**2).sum(), surprise, *_take((means, cloud.people), kept)
        return cloud, stream, ancestry, _put(records, record, at)

    def begin(index: Index) -> _Particles:
        run = start(problem.model, values, stream_of(key, index), problem.structure.counted)
        return _Particles(run.people, first.pending, run.stream)

    cloud, zero = jax.vmap(begin)(everyone), jnp.zeros((), w.dtype)
    stream, last = _evenly_spaced(stream_of(key, particles), particles)
    blank = zero, zero, zero, *_copies((first.pending.gathered, first.people), KEPT)
    carry = cloud, stream, _copies((cloud.people, everyone), room + 1), _copies(blank, room)
    _, _, (history, parents), records = jax.lax.fori_loop(0, count, step, carry)
    log_prior = problem.log_prior(w) - (violations(problem, w) ** 2).sum() / 2
    return Filtered._make([log_prior, *records, _paths(history, parents, last, count)])


def _gains(problem: Problem, first: ProblemState) -> list[State]:
    """For each row that particles are guided to, what one more in each slot adds to its curve."""
    values, one = problem.model_values(first.w), jax.tree.map(lambda x: x[None], first.people)

    def curve(states: State, row: int) -> Float[Array, ""]:
        return curves_of(problem.model, problem.observations, jnp.zeros(1), states, values)[row, 0]

    rows = guided_rows(problem.observations)
    return [jax.tree.map(lambda x: x[0], jax.grad(curve)(one, row)) for row in rows]


def _moved(
    problem: Problem,
    first: ProblemState,
    gains: Sequence[State],
    segment: Segment,
    particle: _Particles,
    guided: Bool[Array, ""],
) -> tuple[_Particles, Float[Array, " rows"], Float[Array, ""]]:
    """Advance one particle by one step, and give the reports it expects and its log weight."""
    w, reports = first.w, segment.reports
    log_noise, noise = problem.log_noise(w), problem.space.named(w).get(TRANSMISSION_NOISE.name)
    run, drawn = Run(particle.people, particle.streams, jnp.int32(0)), []
    for row in guided_rows(problem.observations):
        run, log = _with_quota(run, guided, reports, particle.pending, log_noise, row)
        drawn.append(log)
    since, until = problem.times(w, segment.days)
    run = advance(problem.model, problem.model_values(w), run, since, until, noise, gains)

    ends = jax.tree.map(lambda *pair: jnp.stack(pair), particle.people, run.people)
    state = first._replace(pending=particle.pending)
    solved = problem.solve_segment(state, segment, first.slopes, ends)
    weight = problem.log_likelihood(Prediction(solved.means, log_noise), reports)[0].sum()
    for quota, log in zip(run.quotas, drawn, strict=True):
        weight += jnp.where(quota.binds, quota.log_weight - log, 0)
    weight = jnp.where((run.fault == 0) & (weight < jnp.inf), weight, -jnp.inf)
    return _Particles(run.people, solved.state.pending, run.stream), solved.means[:, 0], weight


def _paths(
    history: State,
    parents: Int[Array, "steps+1 particles"],
    last: Int[Array, " kept"],
    count: Index,
) -> State:
    """The runs that end in the particles `last`, traced back through their parents."""

    def back(places: Int[Array, " kept"], at: Index) -> tuple[Array, State]:
        # Padding repeats the last step.
        row = jnp.minimum(at, count)
        own = parents[row, places]
        return jnp.where(at > count, places, own), {k: x[row, own] for k, x in history.items()}

    return jax.lax.scan(back, last, jnp.arange(len(parents)), reverse=True)[1]


def _evenly_spaced(stream: Stream, particles: int) -> tuple[Stream, Int[Array, " kept"]]:
    """Draw evenly spaced places, among which every particle is as likely as any other."""
    stream, offset = uniform(stream, float)
    return stream, ((jnp.arange(KEPT) + offset) * (particles / KEPT)).astype(jnp.int32)


def guided_rows(observations: Sequence[Observation]) -> list[int]:
    """The first few rows of new counts whose noise can be nearly nothing."""
    rows = enumerate(observations)
    return [r for r, o in rows if (o.counts, o.likelihood) == ("new", NEARLY_EXACT)][
        :_MAX_GUIDED_ROWS
    ]


def _with_quota(
    run: Run, guided: Array, reports: Reports, pending: Pending, log_noise: Array, row: int
) -> tuple[Run, Float[Array, ""]]:
    """Draw a run's quota, which is what the report lacks plus noise, with its log probability."""
    observed = reports.observed[row, 0]
    dispersion = with_thinning(jnp.exp(log_noise[row, 0]), reports.trials[row, 0])
    lacking, square = observed - pending.gathered[row], squared_scale(observed, dispersion)
    stream, u = uniform(run.stream, observed.dtype)
    due = jnp.maximum(jnp.floor(lacking + jnp.sqrt(square) * jnp.log(u / (1 - u)) + 0.5), 0)
    binds = guided & reports.used[row, 0] & (dispersion < _MAX_GUIDED_DISPERSION)
    if reports.margins is not None:
        binds &= reports.margins[row, 0] == 0
    quotas = *run.quotas, Quota(binds, due, ways=1 + 0 * due, hazard=0 * due)
    return run._replace(stream=stream, quotas=quotas), -rounded_loss(due, lacking, square)


def systematic_parents(
    weights: Float[Array, " particles"], offset: Float[Array, ""]
) -> Int[Array, " particles"]:
    """Each new particle's parent, by systematic resampling (Kitagawa 1996) in linear time."""
    size, running = len(weights), jnp.cumsum(weights)
    ends = jnp.ceil(running * (size / running[-1]) - offset).astype(jnp.int32)
    ended = jnp.zeros(size + 1, jnp.int32).at[ends].add(1, mode="clip", wrap_negative_indices=False)
    return jnp.cumsum(ended[:-1], dtype=jnp.int32)


def _copies(tree: Array, count: int) -> Array:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), tree)


def _take(tree: Array, places: Int[Array, " some"]) -> Array:
    return jax.tree.map(lambda x: x.at[places].get(mode="clip", wrap_negative_indices=False), tree)


def _put(tree: Array, rows: Array, at: Index) -> Array:
    return jax.tree.map(
        lambda x, row: jax.lax.dynamic_update_index_in_dim(x, row, at, 0), tree, rows
    )


def _filters(problem: Problem, particles: int, count: Index, *draws: Array) -> Filtered:
    def one(draw: Sequence[Array]) -> Filtered:
        return particle_filter(problem, particles, count, *draw)

    return jax.lax.map(one, draws) if problem.structure.on_cpu else jax.vmap(one)(draws)


def run_filters(
    setup: Setup, particles: int, w: Float[Array, "filters free"], random: np.random.Generator
) -> Filtered:
    """Run an independent filter at each row of `w`."""
    points, on_cpu = len(setup.grid.days), setup.problem.structure.on_cpu
    size = _FEW if on_cpu else _MANY
    seeds = random.integers(2**32, size=(len(w), 2), dtype=np.uint32)
    count, batches = np.asarray(points), even_groups(len(w), size)
    first = count, w[batches[0]], seeds[batches[0]]
    run = compiled(_filters, setup.problem, *first, static=(particles,), hot=True)

    def some(rows: Int[Array, " some"]) -> Filtered:
        stop_if_abandoned()
        return run(count, w[rows], seeds[rows])

    found = map_on_cores(some, batches) if on_cpu else list(map(some, batches))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(w)], *found)
