import jax
import jax.numpy as jnp
import numpy as np

from seirjax.fitting.drift.riccati import Costs, Path, backward, forward


def test_one_step_solves_a_linear_chain_as_least_squares_does():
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
    calm = means_of(0 * unit[0])
    design = np.vstack([np.transpose([means_of(row) - calm for row in unit]), unit])
    expected, (least,), *_ = np.linalg.lstsq(design, np.r_[observed.ravel() - calm, 0 * unit[0]])

    def link(index, z, u):
        return tuple(jnp.asarray(m)[index] @ jnp.concatenate([z, u]) for m in (onward, seen))

    @jax.jit
    def step():
        none, ones = jnp.zeros((count, moving)), jnp.ones((count, moving))
        path = Path(jnp.zeros(0), none, jnp.zeros((count + 1, size)), none[:, :1])
        idle, _ = backward(link, 0, path, Costs(none[:, :1], ones[:, :1], none, ones))
        path = forward(link, count, path, idle, first, 0.0)
        rule, ahead = backward(
            link, count, path, Costs(path.means - observed, ones[:, :1], none, ones)
        )
        return forward(link, count, path, rule, first, 1.0).changes, ahead.value

    with jax.enable_x64(True):
        changes, gain = jax.device_get(step())
    np.testing.assert_allclose(changes.ravel(), expected, atol=1e-9)
    np.testing.assert_allclose(gain, (least - np.sum((observed.ravel() - calm) ** 2)) / 2)
