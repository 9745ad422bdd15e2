"""Ways across an interval: equal steps, adaptive ones, or those of any diffrax solver.

diffrax is imported when a solve is traced, which a program from the cache never is.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, Int

from seirjax.errors import InputError, check_choice
from seirjax.model.arrays import Array, Scalar
from seirjax.model.dynamics import State

Field: TypeAlias = Callable[[Scalar, State], State]

# Error control sees the state but not its derivatives, so from an empty compartment it would take
# steps too long for them. This keeps them stable up to rates of about 25 a day.
_LONGEST_STEP = 0.125


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FixedSteps:
    """RK4 in `steps` equal steps from one output time to the next. Nothing checks their error.

    For a plain integer, reverse mode backpropagates through the steps. A traced `steps` needs no
    new program for a finer step, and allows forward mode alone.
    """

    steps: Int[Array, ""] = 2

    def advance(self, derivative: Field, start: Scalar, end: Scalar, state: State) -> State:
        import diffrax

        from seirjax.solvers.rk4 import RK4

        # Under `jit` the four stages are traced, and differentiated, once.
        term = diffrax.ODETerm(jax.jit(lambda t, y, _: derivative(t, y)))
        length = (end - start) / jnp.asarray(self.steps, start.dtype)

        def step(index: Int[Array, ""], y: State) -> State:
            t = start + jnp.asarray(index, start.dtype) * length
            return RK4().step(term, t, t + length, y, None, None, False)[0]

        return jax.lax.fori_loop(0, self.steps, step, state)


@partial(jax.tree_util.register_dataclass, data_fields=[], meta_fields=["steps"])
@dataclass(frozen=True)
class StaticSteps(FixedSteps):
    """Steps whose number stays known under `jit`, for reverse mode and so that no GPU waits."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AdaptiveSteps:
    """Tsit5 with error control, or the implicit Kvaerno5 if `stiff`.

    A solve that needs over `max_steps` between two output times fails, and is NaN from there on.
    """

    rtol: float = field(default=1e-9, metadata={"static": True})
    atol: float = field(default=1e-12, metadata={"static": True})
    stiff: bool = field(default=False, metadata={"static": True})
    max_steps: int = field(default=10_000, metadata={"static": True})

    def advance(self, derivative: Field, start: Scalar, end: Scalar, state: State) -> State:
        import diffrax

        flat = ravel_pytree(state)[0]
        rtol = max(self.rtol, 16 * float(jnp.finfo(flat.dtype).eps))
        longest = jax.lax.stop_gradient(_LONGEST_STEP / jnp.maximum(end - start, _LONGEST_STEP))
        return _diffeqsolve(
            derivative,
            start,
            end,
            state,
            solver=_implicit(flat, rtol, self.atol) if self.stiff else diffrax.Tsit5(),
            dt0=1.0,
            stepsize_controller=diffrax.PIDController(rtol=rtol, atol=self.atol, dtmax=longest),
            max_steps=self.max_steps,
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SolverSteps:
    """Any diffrax solver, or its name, in `steps` steps or as many more as its error asks for."""

    solver: Any = field(metadata={"static": True})
    steps: Int[Array, ""]

    def advance(self, derivative: Field, start: Scalar, end: Scalar, state: State) -> State:
        import diffrax

        solver, step = diffrax_solver(self.solver), 1 / self.steps
        controller: Any = diffrax.ConstantStepSize()
        if isinstance(solver, diffrax.AbstractAdaptiveSolver):
            controller = diffrax.PIDController(rtol=1e-6, atol=1e-6, dtmax=step)
        options = {"dt0": step, "stepsize_controller": controller, "max_steps": 1000}
        return _diffeqsolve(derivative, start, end, state, solver=solver, **options)


def diffrax_solver(solver: Any) -> Any:
    """Check a diffrax solver, or look one up by its name in any letter case."""
    import diffrax

    if isinstance(solver, str):
        known = {
            name.lower(): kind
            for name, kind in vars(diffrax).items()
            if isinstance(kind, type)
            and issubclass(kind, diffrax.AbstractRungeKutta | diffrax.Euler | diffrax.ImplicitEuler)
            and not name.startswith("Abstract")
            and kind.term_structure is diffrax.AbstractTerm
        }
        check_choice("solver", solver.lower(), sorted(known))
        solver = known[solver.lower()]
    if isinstance(solver, type) and issubclass(solver, diffrax.AbstractSolver):
        solver = solver()
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(f"A solver is one of diffrax's, such as Tsit5(), not {solver!r}.")
    if solver.term_structure is not diffrax.AbstractTerm:
        raise InputError(
            f"{type(solver).__name__} needs its equations in several terms, and a model is one "
            "ODETerm. Choose a solver such as Tsit5 or Kvaerno5."
        )
    return solver


def _diffeqsolve(
    derivative: Field, start: Scalar, end: Scalar, state: State, **options: Any
) -> State:
    import diffrax

    flat, unflatten = ravel_pytree(state)
    # After a failure there is nothing to solve, and no steps should be spent on it.
    alive = jnp.isfinite(flat).all()
    length = end - start

    # Time is scaled to [0, 1], so that even an interval of no length has a gradient.
    def scaled(fraction: Scalar, y: Float[Array, " state"], _: None) -> Float[Array, " state"]:
        change = ravel_pytree(derivative(start + fraction * length, unflatten(y)))[0]
        return jnp.where(alive, length * change, 0.0)

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(scaled),
        t0=0.0,
        t1=1.0,
        y0=jnp.where(alive, flat, 1.0),
        adjoint=diffrax.ForwardMode(),
        throw=False,
        **options,
    )
    solved = alive & (solution.result == diffrax.RESULTS.successful)
    # A product, so that the derivatives of a failed solve are NaN too.
    return unflatten(solution.ys[0] * jnp.where(solved, 1.0, jnp.nan).astype(flat.dtype))


def _implicit(state: Float[Array, " state"], rtol: float, atol: float) -> Any:
    """Kvaerno5, with its iteration's tolerance set by the size of each compartment.

    It iterates on derivatives. Where large flows balance, the derivative is all rounding, and a
    tolerance relative to that alone could never be met.
    """
    import diffrax

    size = jax.lax.stop_gradient(jnp.where(jnp.isfinite(state), jnp.abs(state), 1.0))
    tolerance: Array = atol + rtol * jnp.maximum(size, 1e-6 * size.max())
    return diffrax.Kvaerno5(root_finder=diffrax.VeryChord(rtol=rtol, atol=tolerance))


Method: TypeAlias = FixedSteps | AdaptiveSteps | SolverSteps
