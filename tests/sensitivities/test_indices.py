import numpy as np
import pytest
from scipy import stats

from seirjax.batch import design as designs
from seirjax.sensitivities import indices


def ishigami(samples, seed, offset=0.0):
    marginals = dict.fromkeys("xyz", designs.Marginal(-np.pi, np.pi))
    x, y, z = designs.saltelli(marginals, samples, seed).values()
    outputs = offset + np.sin(x) + 7 * np.sin(y) ** 2 + 0.1 * z**4 * np.sin(x)
    return indices.sobol(outputs.reshape(5, samples), seed)


@pytest.mark.parametrize("offset", [0, 1e9])
def test_sobol_indices_of_the_ishigami_function(offset):
    alone_x, alone_y = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 7**2 / 8
    together = 0.1**2 * np.pi**8 * (1 / 18 - 1 / 50)
    variance = alone_x + alone_y + together
    exact = np.array([[alone_x, alone_y, 0], [alone_x + together, alone_y, together]]) / variance
    for found, truth in zip(ishigami(4096, 0, offset), exact, strict=True):
        assert ((found.lower <= truth) & (truth <= found.upper)).all()
        assert (found.upper - found.lower).max() < 0.12
        np.testing.assert_allclose(found.value, truth, atol=0.015)


def test_intervals_halve_with_four_times_the_samples():
    few, many = (ishigami(samples, 3)[1] for samples in (1024, 4096))
    np.testing.assert_allclose((few.upper - few.lower) / (many.upper - many.lower), 2, rtol=0.2)


def test_prcc_is_the_correlation_of_rank_residuals_with_ties_too():
    random = np.random.default_rng(0)
    inputs = random.random((3, 400))
    output = np.round(np.exp(2 * inputs[0]) - 3 * inputs[1] + random.normal(size=400))
    ranks, target = stats.rankdata(inputs, axis=1), stats.rankdata(output)
    expected = []
    for index in range(3):
        others = np.column_stack([np.ones(400), *np.delete(ranks, index, axis=0)])
        residuals = [v - others @ np.linalg.lstsq(others, v)[0] for v in (ranks[index], target)]
        expected.append(stats.pearsonr(*residuals).statistic)
    found = indices.prcc(inputs, output, seed=0)
    np.testing.assert_allclose(found.value, expected, atol=1e-8)
    assert found.lower[0] > 0 > found.upper[1]
    # For no effect, Fisher's standard error is 1 / sqrt(n - 5).
    assert found.upper[2] - found.lower[2] == pytest.approx(2 * 1.96 / np.sqrt(395), rel=0.2)


def test_prcc_of_an_output_that_follows_one_input_alone():
    inputs = np.random.default_rng(0).random((2, 200))
    found = indices.prcc(inputs, -np.exp(inputs[0]), seed=0)
    np.testing.assert_allclose(found.value, [-1, 0], atol=1e-3)
