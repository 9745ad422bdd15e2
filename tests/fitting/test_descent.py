import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from seirjax.inference.search.descent import descend
from seirjax.inference.search.optimizers import effort_of
from seirjax.model.analysis.linearization import eliminate
from seirjax.problems.objective import QuadraticModel

pytestmark = pytest.mark.slow

WIDE = (np.full(2, -3.0), np.full(2, 3.0))


def rosenbrock(w):
    return jnp.array([10 * (w[1] - w[0] ** 2), 1 - w[0]])


def minimum(residuals, choice, start, bounds):
    def objective(w):
        r, jacobian = residuals(w), jax.jacfwd(residuals)(w)
        return QuadraticModel(r @ r / 2, r @ jacobian, jacobian.T @ jacobian)

    # The tolerance that a likelihood is polished to.
    limits = effort_of(choice).polishing._replace(tolerance=1e-7)
    with jax.enable_x64(True):
        run = jax.jit(lambda *given: descend(objective, choice, *given, limits))
        return jax.device_get(run(np.array(start), bounds))


@pytest.mark.parametrize(
    "choice", ["gauss-newton", "lbfgs", "adam", pytest.param(optax.adabelief(0.02), id="own")]
)
@pytest.mark.parametrize(
    ("bounds", "answer"), [(WIDE, [1, 1]), ((WIDE[0], np.array([0.5, 3.0])), [0.5, 0.25])]
)
def test_every_optimizer_finds_rosenbrocks_minimum(choice, bounds, answer):
    found = minimum(rosenbrock, choice, [-1.2, 1.0], bounds)
    np.testing.assert_allclose(found.w, answer, atol=5e-3)


def test_a_step_into_nan_is_taken_back():
    found = minimum(lambda w: jnp.log(w / 0.01), "gauss-newton", [2.0, 1.0], WIDE)
    np.testing.assert_allclose(found.w, 0.01, rtol=1e-3)


def test_a_start_that_is_nan_ends_at_once_with_no_value():
    found = minimum(lambda w: jnp.log(w), "gauss-newton", [-2.0, 1.0], WIDE)
    assert (found.value, found.iterations) == (np.inf, 1)


def test_elimination_matches_lapack():
    random = np.random.default_rng(0)
    root, vector = random.normal(size=(12, 30)) * np.logspace(0, 4, 12)[:, None], np.ones(12)
    with jax.enable_x64(True):
        found = eliminate(root @ root.T, vector)
    np.testing.assert_allclose(found, np.linalg.solve(root @ root.T, vector), rtol=1e-9)
