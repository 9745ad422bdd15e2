import jax
import jax.numpy as jnp
import numpy as np

from seirjax.inference.search import riccati
from seirjax.inference.search.riccati import Chain, Costs, Path


def test_a_linear_chain_is_solved_and_differentiated_as_least_squares_is():
    random, count, size, moving = np.random.default_rng(0), 9, 3, 2
    onward = random.normal(size=(count, size, size + moving)) * 0.7
    seen = random.normal(size=(count, 1, size + moving))
    observed, first = random.normal(size=(count, 1)), random.normal(size=size)

    def means_of(changes):
        z, means = first, []
        for index, u in enumerate(changes.reshape(count, moving)):
            means.append(seen[index] @ np.r_[z, u])
            z = onward[index] @ np.r_[z, u]
        return np.ravel(means)

    unit = np.eye(count * moving)
    misses = observed.ravel() - means_of(0 * unit[0])
    design = np.transpose([means_of(row) - means_of(0 * row) for row in unit])
    expected, (least,), *_ = np.linalg.lstsq(np.vstack([design, unit]), np.r_[misses, 0 * unit[0]])

    def step(index, z, u):
        return tuple(jnp.asarray(m)[index] @ jnp.concatenate([z, u]) for m in (onward, seen))

    def costs(index, means, u):
        error = means - jnp.asarray(observed)[index]
        return Costs((error @ error + u @ u) / 2, error, 1 + 0 * error, u, 1 + 0 * u, error)

    @jax.jit
    def solve():
        chain, none = Chain(step, costs, count), jnp.zeros((count, moving))
        path = Path(none, jnp.zeros((count + 1, size)), none[:, :1])
        empty = riccati.empty_sweep(path, (1,))
        path, _ = riccati.forward(chain, path, empty.rule, first)
        sweep, ahead = riccati.backward(chain, path, empty)
        gradient, _ = riccati.gradient_under(chain, path, empty.rule.gains)
        return riccati.forward(chain, path, sweep.rule, first), ahead.value, gradient

    with jax.enable_x64(True):
        (path, value), gain, gradient = jax.device_get(solve())
    np.testing.assert_allclose(path.changes.ravel(), expected, atol=1e-9)
    np.testing.assert_allclose([value, gain], [least / 2, (least - misses @ misses) / 2])
    np.testing.assert_allclose(gradient.ravel(), -misses @ design)
