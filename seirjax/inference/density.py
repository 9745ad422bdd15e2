"""A problem's log posterior as a pure JAX function of one vector, for any optimizer or sampler."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jaxtyping import Float, Int

from seirjax.errors import InputError
from seirjax.inference.search.paths import Guide, packed
from seirjax.model.arrays import Array
from seirjax.model.model import Model
from seirjax.model.values import flatten, resolve
from seirjax.model.varying.drift import segments, with_knots
from seirjax.problems.objective import violations
from seirjax.problems.problem import LEAD, Free, Prediction, Problem, Segment, State
from seirjax.problems.settings import Settings
from seirjax.problems.setup import Setup
from seirjax.runtime.precision import call_in_precision, is_traced
from seirjax.solvers.derivatives import through_jacobian
from seirjax.solvers.methods import FixedSteps, StaticSteps

Vector = Float[Array, " size"]

# An estimate that was saved on its natural scale can come back this far from its bound.
_ROUNDING = 1e-12


class Density:
    """The log posterior of a model and data, which `seirjax.problem` and `Fit.problem` give.

    Its functions take a vector `x`, and work under `jit`, `grad`, `hessian` and `vmap`. `x` holds
    the free parameters, positive ones as logarithms, and then each drift's standardized changes.
    Past a bound it is reflected back, so every `x` is valid.

    Attributes:
        start: A fit's mode, or else the model's own values.
        names: What each element of `x` stands for.
    """

    def __init__(
        self,
        names: Sequence[str],
        start: Vector,
        bounds: tuple[Vector, Vector],
        log_density: Callable[[Vector], Float[Array, ""]],
        parameters: Callable[[Vector], dict[str, Float[Array, ""]]],
    ) -> None:
        """Wrap two functions, which are given x with its first elements within the `bounds`."""
        self.names, self.start, count = tuple(names), np.array(start, float), len(bounds[0])
        for bound in bounds:
            on_it = np.flatnonzero(abs(self.start[:count] - bound) < _ROUNDING)
            self.start[on_it] = bound[on_it]

        def within(x: Vector) -> Vector:
            return jnp.append(_reflected(x[:count], *bounds), x[count:])

        def finite_or_impossible(x: Vector) -> Float[Array, ""]:
            value = log_density(within(x))
            return jnp.where(jnp.isnan(value), -jnp.inf, value)

        self._compiled = jax.jit(finite_or_impossible), jax.jit(lambda x: parameters(within(x)))

    def __repr__(self) -> str:
        return f"<Density in {len(self.names)} dimensions>"

    def log_density(self, x: Vector) -> Float[Array, ""]:
        """Give the log-likelihood plus the log prior of `x`, or minus infinity if a solve fails."""
        return self._call(self._compiled[0], x)

    def parameters(self, x: Vector) -> dict[str, Float[Array, ""]]:
        """Give every parameter on its natural scale, under the names of `Fit.parameters`."""
        return self._call(self._compiled[1], x)

    def _call(self, function: Callable[[Vector], Any], x: Vector) -> Any:
        if is_traced(x) and not jax.enable_x64.value:
            raise InputError(
                "A density needs float64, but this jit, grad or vmap runs in JAX's 32-bit mode. "
                'First call jax.config.update("jax_enable_x64", True).'
            )
        x = jnp.asarray(x) if is_traced(x) else np.asarray(x)
        if x.shape != self.start.shape:
            raise InputError(
                f"x is a vector of {len(self.start)} numbers, as `start` is, not an array of shape "
                f"{x.shape}. For many at once, use jax.vmap."
            )
        return call_in_precision(function, x, "float64")


def refuse_stochastic(settings: Settings) -> None:
    if settings.stochastic:
        raise InputError(
            "A stochastic model has no density to differentiate, since a particle filter only "
            "estimates its likelihood. Take a fit's `sample`, or leave out --stochastic."
        )


def density_of(
    setup: Setup, w: Free, guide: Guide | None = None, held: Collection[str] = ()
) -> Density:
    """Give a setup's density, starting from the constants `w`. The `held` ones stay there.

    With a `guide`, a drift's changes count from the guide's path.
    """
    space, knots = setup.problem.space, setup.grid.knots
    moving = np.flatnonzero([name not in held for name in space.names])
    # Knots are named by the model's day, and one more stands on the first report.
    lead = round(setup.values(w).get(LEAD, 0.0))
    days = (*([lead] if lead else []), *(lead + day for day in knots))
    model = with_knots(setup.model, days) if knots else setup.model
    factors = (
        [name for name in model.elements if name.startswith(f"{prefix}.")][-len(knots) :]
        for prefix in segments(setup.problem.model)
    )
    changes = [name for names in zip(*factors, strict=True) for name in names]
    posterior = _Posterior(setup, w, moving, guide, model, changes)
    return Density(
        [*(space.names[index] for index in moving), *changes],
        np.append(w[moving], np.zeros(len(changes))),
        (space.low[moving], space.high[moving]),
        posterior.log_density,
        posterior.parameters,
    )


@dataclass(frozen=True, eq=False)
class _Posterior:
    """A setup as functions of the `moving` constants and of a change for each of `factors`."""

    setup: Setup
    w: Free
    moving: Int[Array, " moving"]
    guide: Guide | None
    with_knots: Model
    factors: Sequence[str]

    def _unpacked(self, x: Vector) -> tuple[Problem, Free, Float[Array, "knots drifts"]]:
        problem = jax.tree.map(jnp.asarray, self.setup.problem)
        if isinstance(stepping := self.setup.problem.stepping, FixedSteps):
            problem = replace(problem, stepping=StaticSteps(int(stepping.steps)))
        constants, changes = jnp.split(x, [len(self.moving)])
        changes = changes.reshape(len(self.setup.grid.knots), len(problem.drifts.sd))
        return problem, jnp.asarray(self.w).at[self.moving].set(constants), changes

    def _solved(self, problem: Problem, w: Free, given: Array) -> tuple[Array, Array, Array]:
        """Each segment's log-likelihood, and for each knot the drifts' changes and log factors."""
        count = self.setup.grid.count
        # Nothing drifts in the segments before the first report.
        before = count - len(given)
        guide = self.guide and (self.guide.path, self.guide.gains, self.guide.roots)
        along = jax.tree.map(lambda rows: rows[:count], (problem.segments, guide))

        def advance(state: State, segment: Segment, changes: Array) -> tuple[State, Array]:
            return problem.step(state, segment, changes)[:2]

        def step(state: State, row: Any) -> tuple[State, tuple[Array, ...]]:
            changes, (segment, guide) = row
            if guide:
                path, gains, root = guide
                changes = path.changes + gains @ (packed(state) - path.states) + root @ changes
            state, means = _reversible(problem, advance, state, segment, changes)
            each = problem.log_likelihood(Prediction(means, problem.log_noise(w)), segment.reports)
            return state, (each[0].sum(), changes, state.levels)

        first = _reversible(problem, problem.init, w)
        rows = jnp.pad(given, ((before, 0), (0, 0))), along
        likelihoods, changes, levels = jax.lax.scan(step, first, rows)[1]
        return likelihoods, changes[before:], levels[before:]

    def log_density(self, x: Vector) -> Float[Array, ""]:
        problem, w, given = self._unpacked(x)
        likelihoods, changes, _ = self._solved(problem, w, given)
        space, guide = self.setup.problem.space, self.guide
        flat = [index for index in self.moving if not space.families[index]]
        total = likelihoods.sum() + problem.log_prior(w) - (violations(problem, w) ** 2).sum() / 2
        total -= np.log((space.high - space.low)[flat]).sum()
        total += stats.t.logpdf(changes, problem.drifts.change_tails).sum()
        if guide:
            # The map from x to the changes is triangular, so its Jacobian is a constant.
            roots = guide.roots[: self.setup.grid.count][-len(changes) :]
            total += np.linalg.slogdet(roots)[1].sum()
        return total

    def parameters(self, x: Vector) -> dict[str, Float[Array, ""]]:
        problem, w, given = self._unpacked(x)
        named, model = problem.space.named(w), self.with_knots
        own = problem.model_values(w) | {n: named[n] for n in problem.structure.after_lead}
        own = {name: value for name, value in own.items() if name in model.all_parameters}
        known = {*problem.model.all_parameters, *problem.model.elements}
        found = flatten(model, resolve(model, own))
        found |= {name: value for name, value in named.items() if name not in known}
        if self.factors:
            factors = jnp.exp(self._solved(problem, w, given)[2]).ravel()
            found |= zip(self.factors, factors, strict=True)
        return found


def _reversible(problem: Problem, solve: Callable[..., Any], *arguments: Any) -> Any:
    """Call `solve` so that reverse mode works, though diffrax's loop allows forward mode alone."""
    if isinstance(problem.method, FixedSteps):
        return solve(*arguments)
    return through_jacobian(lambda arguments: solve(*arguments), arguments)


def _reflected(x: Vector, low: Vector, high: Vector) -> Vector:
    """Fold the line onto the bounds. On a bound the slope is 0, the mean of its two sides."""
    width = high - low
    folded = high - abs((x - low) % (2 * width) - width)
    inside = jnp.where((low < x) & (x < high), x, jnp.clip(folded, low, high))
    return jnp.where(x == low, low, jnp.where(x == high, high, inside))
