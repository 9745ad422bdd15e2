"""A PEtab fit's draws and density, against the closed forms of a straight line."""

import shutil

import jax
import numpy as np
import pytest
from scipy import stats

import seirjax as sj

pytestmark = pytest.mark.slow


def test_draws_of_a_line_have_the_intervals_and_correlation_of_least_squares(line):
    fit, known = sj.fit(line(), starts=4), stats.linregress(line.times, line.values)
    draws = fit.sample(2000)
    assert list(draws) == ["a", "b", "sd"]
    half = stats.t(10).ppf(0.975) * known.stderr
    ends = draws["b"].quantile([0.025, 0.975])
    np.testing.assert_allclose(ends, known.slope + np.array([-half, half]), atol=0.12 * half)
    correlation = -line.times.mean() / np.sqrt(np.mean(line.times**2))
    assert draws["a"].corr(draws["b"]) == pytest.approx(correlation, abs=0.03)
    assert fit.sample(30).equals(draws[:30])
    assert not fit.sample(30, seed=1).equals(draws[:30])


def test_draws_follow_a_curved_valley_and_fill_what_the_data_leave_open(files, line):
    model = files.sbml({}, {"a": 1, "b": 1, "c": 1, "d": 1}, rules={"y": "a + b * c * time"})
    wide = {"b": (1, 0.1, 5, "lin"), "c": (1, 0.1, 5, "lin"), "d": (1, 0, 4, "lin")}
    draws = sj.fit(line(model, wide), starts=4).sample(400)
    known = stats.linregress(line.times, line.values)
    assert (abs(draws["b"] * draws["c"] - known.slope) < 5 * known.stderr).all()
    assert draws["b"].max() > 5 * draws["b"].min()
    assert stats.kstest(draws["d"], stats.uniform(0, 4).cdf).statistic < 0.08


def test_a_bound_truncates_the_draws(line):
    known = stats.linregress(line.times, line.values)
    draws = sj.fit(line(), starts=4, bounds={"b": (0, known.slope)}).sample(1000)
    gaps = (known.slope - draws["b"]) / (known.stderr * stats.t(10).ppf(0.975) / 1.96)
    assert stats.kstest(gaps, stats.halfnorm.cdf).statistic < 0.06


def test_the_density_is_the_likelihood_and_the_priors_of_the_working_values(line):
    prior = {"objectivePriorType": "normal", "objectivePriorParameters": "2;0.1"}
    path = line(parameters={"a": (1, 0.01, 10, "log10", prior)})
    fit, unfitted = sj.fit(path, starts=4), sj.problem(path)
    problem = fit.problem

    def expected(log_a, b, log_sd):
        a, widths = np.exp(log_a), [20, np.log(1e9)]
        likelihood = stats.norm(a + b * line.times, np.exp(log_sd)).logpdf(line.values).sum()
        return likelihood + stats.norm(2, 0.1).logpdf(a) + log_a - np.log(widths).sum()

    assert unfitted.log_density(unfitted.start) == pytest.approx(expected(0, 1, 0))
    x = problem.start + 0.05
    assert problem.log_density(x) == pytest.approx(expected(*x))
    slopes = [(expected(*x + step) - expected(*x - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.grad(problem.log_density)(x), slopes, rtol=1e-5)
    found = {name: float(value) for name, value in problem.parameters(problem.start).items()}
    assert found == pytest.approx(fit.parameters["estimate"].to_dict())


def test_a_saved_fit_draws_by_its_files_and_says_when_they_have_changed_or_gone(line, tmp_path):
    path = line()
    fit = sj.fit(path, starts=4)
    saved = sj.load_fit(fit.save(tmp_path / "out"))
    np.testing.assert_allclose(saved.sample(20), fit.sample(20), rtol=1e-6)
    assert saved.problem.log_density(saved.problem.start) > -np.inf

    for spoil in (lambda: line(measurement=line.values + 1), lambda: shutil.rmtree(path.parent)):
        spoil()
        saved = sj.load_fit(tmp_path / "out")
        with pytest.warns(UserWarning, match="normal approximation, without the model"):
            draws = saved.sample(2000)
        error = stats.linregress(line.times, line.values).stderr
        assert draws["b"].std() == pytest.approx(error, rel=0.06)
        with pytest.raises(sj.InputError, match="needs the problem's own files"):
            saved.problem  # noqa: B018
    assert len(fit.sample(5)) == 5
