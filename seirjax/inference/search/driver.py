"""The one search: descend from every start, polish the best, check its steps, and refine them.

A `Solver` brings the linear algebra that suits its problem: dense for constant rates and PEtab,
a Riccati recursion for rates that drift, and Schur complements for regions fitted jointly.

Each keeps its own inner iteration, since what a trial step costs differs. A dense one gets the
value and curvature from one pass, so it damps the step: backtracking took 3 to 9 times the passes
on reference countries, and missed an optimum. A Riccati one gets the value from a cheap forward
pass and the curvature from a dear backward one, so it backtracks: the dense loop was some 90 times
slower on 172 knots. A joint one has the gradient of Laplace's approximation and no value to
compare, so a secant sets its length.
"""

from typing import ClassVar, Protocol, Self, TypeVar

from seirjax.model.arrays import Array


class Solver(Protocol):
    """A problem and the best point found in it so far. Each method returns a new solver."""

    # An error over the first needs finer steps. One over the second may have chosen the winner.
    accurate: ClassVar[float]
    misleading: ClassVar[float]

    def started(self, starts: Array) -> Self:
        """Descend from every start, and polish the best."""

    def polished(self) -> Self:
        """Descend from the best point until it has converged."""

    @property
    def error(self) -> float:
        """The error of the steps at the best point, which is infinite if no solve succeeded."""

    def refined(self) -> Self:
        """Take finer steps. Raises `NoResultError` if there are none that could help."""


S = TypeVar("S", bound=Solver)


def minimize(solver: S, starts: Array) -> S:
    """Find the best minimum that the starts lead to, with steps that are fine enough there."""
    return refine(solver.started(starts), starts)


def refine(solver: S, starts: Array) -> S:
    """Refine the steps until they are accurate, starting again if they may have misled."""
    while solver.error > solver.accurate:
        finer = solver.refined()
        solver = finer.started(starts) if solver.error > solver.misleading else finer.polished()
    return solver
