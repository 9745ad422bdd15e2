import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from seirjax.model.analysis.perron import leading_eigenvalue

_leading = jax.jit(leading_eigenvalue)


def leading(matrix):
    with jax.enable_x64(True):
        return float(_leading(np.array(matrix, float)))


@given(
    arrays(float, (5, 5), elements=st.floats(0.01, 10)),
    arrays(float, 5, elements=st.floats(0, 30)),
)
def test_it_matches_lapack(inflows, exits):
    matrix = inflows - np.diag(exits)
    assert leading(matrix) == pytest.approx(np.linalg.eigvals(matrix).real.max(), abs=1e-11)


@pytest.mark.parametrize(
    ("matrix", "expected"),
    [
        (np.zeros((5, 5)), 0),
        (np.eye(5) * 3, 3),
        (np.roll(np.diag([1, 2, 4, 2, 2]), 1, axis=0), 2),
        (np.eye(5, k=-1) - np.eye(5), -1),
        (np.diag([1, 1 + 1e-9, -50, 0, 0]), 1 + 1e-9),
    ],
    ids=["zero", "repeated", "cycle", "chain of equal stages", "near tie"],
)
def test_matrices_that_defeat_power_iteration(matrix, expected):
    assert leading(matrix) == pytest.approx(expected, abs=1e-12)
