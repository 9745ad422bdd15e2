"""Two ways across an interval: equal steps, which are fast, and adaptive ones, which are sure.

diffrax is imported when a solve is traced, which a program from the cache never is.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from seirjax.model.arrays import Numeric
from seirjax.model.dynamics import State

Field: TypeAlias = Callable[[Numeric, State], State]

# Error control sees the state but not its derivatives, so from an empty compartment it would take
# steps too long for them. This keeps them stable up to rates of about 25 a day.
_LONGEST_STEP = 0.125


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FixedSteps:
    """`steps` equal RK4 steps from one output time to the next. Nothing checks their error.

    With a plain integer, reverse mode backpropagates through the steps. A traced `steps` needs no
    new program for a finer step, and allows forward mode alone.
    """

    steps: Numeric = 2

    def advance(self, derivative: Field, start: Numeric, end: Numeric, state: State) -> State:
        import diffrax

        from seirjax.solvers.rk4 import RK4

        term = diffrax.ODETerm(lambda t, y, _: derivative(t, y))
        length = (end - start) / jnp.asarray(self.steps, start.dtype)

        def step(index: Numeric, y: State) -> State:
            t = start + jnp.asarray(index, start.dtype) * length
            return RK4().step(term, t, t + length, y, None, None, False)[0]

        return jax.lax.fori_loop(0, self.steps, step, state)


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

    def advance(self, derivative: Field, start: Numeric, end: Numeric, state: State) -> State:
        import diffrax

        flat, unflatten = ravel_pytree(state)
        # After a failure there is nothing to solve, and no steps should be spent on it.
        alive = jnp.isfinite(flat).all()
        length = end - start

        # Time is scaled to [0, 1], so that even an interval of no length has a gradient.
        def scaled(fraction: Numeric, y: Numeric, _: None) -> Numeric:
            change = ravel_pytree(derivative(start + fraction * length, unflatten(y)))[0]
            return jnp.where(alive, length * change, 0.0)

        longest = jax.lax.stop_gradient(_LONGEST_STEP / jnp.maximum(length, _LONGEST_STEP))
        precision = 16 * float(jnp.finfo(flat.dtype).eps)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(scaled),
            _implicit(flat, max(self.rtol, precision), self.atol)
            if self.stiff
            else diffrax.Tsit5(),
            t0=0.0,
            t1=1.0,
            dt0=1.0,
            y0=jnp.where(alive, flat, 1.0),
            stepsize_controller=diffrax.PIDController(
                rtol=max(self.rtol, precision), atol=self.atol, dtmax=longest
            ),
            adjoint=diffrax.ForwardMode(),
            max_steps=self.max_steps,
            throw=False,
        )
        solved = alive & (solution.result == diffrax.RESULTS.successful)
        # A product, so that the derivatives of a failed solve are NaN too.
        return unflatten(solution.ys[0] * jnp.where(solved, 1.0, jnp.nan).astype(flat.dtype))


def _implicit(state: Numeric, rtol: float, atol: float) -> Any:
    """Kvaerno5, with its iteration's tolerance set by the size of each compartment.

    It iterates on derivatives. Where large flows balance, the derivative is all rounding, and a
    tolerance relative to that alone could never be met.
    """
    import diffrax

    size = jax.lax.stop_gradient(jnp.where(jnp.isfinite(state), jnp.abs(state), 1.0))
    tolerance: Numeric = atol + rtol * jnp.maximum(size, 1e-6 * size.max())
    return diffrax.Kvaerno5(root_finder=diffrax.VeryChord(rtol=rtol, atol=tolerance))


Method: TypeAlias = FixedSteps | AdaptiveSteps
