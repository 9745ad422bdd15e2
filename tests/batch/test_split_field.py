import jax.numpy as jnp
import numpy as np
import pytest

from seirjax.batch.split_field import split_field

STATE = {"a": np.float32(2), "b": np.float32(3)}


def test_the_parts_make_the_field_and_only_terms_of_time_are_handed_over():
    def field(t, y):
        rate = jnp.sqrt(jnp.float32(4)) * (1 - jnp.exp(-t))
        return {"a": -rate * y["a"], "b": t}

    split = split_field(field, np.float32(0), STATE)
    _, terms = split.terms(np.float32([1, 1.5]), np.float32(0.5), [0, 1])
    rate = 2 * (1 - np.exp(-1.5))
    np.testing.assert_allclose(terms, [-rate, 1.5], rtol=1e-6)
    change = split.change(terms, STATE)
    np.testing.assert_allclose([change["a"], change["b"]], [-2 * rate, 1.5], rtol=1e-6)


@pytest.mark.parametrize(
    ("rate", "rational"),
    [
        (lambda t, a: jnp.exp(t) * a / (1 + a), True),
        (lambda t, a: jnp.minimum(a, 5), False),
        (lambda t, a: jnp.where(a > 1, a, 0), False),
        (lambda t, a: jnp.tanh(100 * a), False),
    ],
)
def test_a_kink_or_a_switch_in_the_state_is_noticed(rate, rational):
    def field(t, y):
        return {"a": rate(t, y["a"]), "b": y["b"]}

    assert split_field(field, np.float32(0), STATE).rational == rational


@pytest.mark.parametrize(
    "exponent",
    [
        lambda t: -(t - 3) / 7 + 0.2 * t,
        lambda t: -t * t / 9,
        lambda t: 2 / (1 + t),
        lambda t: -abs(t - 2),
        lambda t: -jnp.exp(-t),
    ],
)
def test_only_exponentials_of_a_line_are_carried_by_products(exponent):
    def field(t, y):
        return {"a": jnp.exp(exponent(t)) * y["a"], "b": y["b"]}

    times = np.float32([1, 1.5, 2.5, 3])
    found = split_field(field, times[0], STATE).terms(times, np.float32(0.5), [0, 1, 3, 4])
    np.testing.assert_allclose(np.ravel(found), np.exp(exponent(times)), rtol=1e-5)
