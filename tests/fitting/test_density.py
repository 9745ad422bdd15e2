"""The public density: against SciPy by hand, at a fit's mode, and under JAX's transformations."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import seirjax as sj

pytestmark = pytest.mark.slow

STORED = Path(__file__).parents[1] / "stored"
PEOPLE, DAYS = 1e5, 35
CHOICES = {
    "likelihood": "poisson",
    "fix": {"gamma": 0.2},
    "bounds": {"beta": (0.1, 0.6), "initial.I": (1, 500)},
    "priors": {"beta": "lognormal(0.3, 0.5)"},
    "default_priors": False,
    "disease": "none",
}


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


def new_cases(beta, first, log_factors=(0.0,) * 5):
    def change(t, y):
        factor = np.exp(np.interp(t, np.arange(0, DAYS + 1, 7), [0, *log_factors]))
        infections = factor * beta * y[0] * y[1] / PEOPLE
        return [-infections, infections - 0.2 * y[1]]

    days = np.arange(DAYS + 1)
    solved = solve_ivp(change, (0, DAYS), [PEOPLE - first, first], "DOP853", days, rtol=1e-11)
    return -np.diff(solved.y[0])


COUNTS = np.random.default_rng(0).poisson(new_cases(0.35, 50))


@pytest.fixture(scope="module")
def cases():
    table = pd.DataFrame({"day": np.arange(DAYS + 1), "cases": np.cumsum([0, *COUNTS])})
    return sj.read_cases(table, columns={"cases": "cases"}, start=0, population=PEOPLE)


def log_prior(beta):
    """Of the logarithms of beta and the first cases, each normalised within its bounds."""
    normal = stats.norm(np.log(0.3), 0.5)
    mass = np.diff(normal.cdf(np.log([0.1, 0.6]))).item()
    return normal.logpdf(np.log(beta)) - np.log(mass) - np.log(np.log(500))


def by_hand(x):
    beta, first = np.exp(x)
    return stats.poisson.logpmf(COUNTS, new_cases(beta, first)).sum() + log_prior(beta)


def differences(function, x, step=1e-5):
    return np.array([function(x + h) - function(x - h) for h in step * np.eye(len(x))]) / 2 / step


@pytest.fixture(scope="module")
def problem(cases):
    return sj.problem("sir", cases, **CHOICES)


@pytest.mark.parametrize("solver", [None, "tsit5"])
def test_the_density_and_its_derivatives_are_scipys(cases, solver):
    problem, x = sj.problem("sir", cases, solver=solver, **CHOICES), np.log([0.34, 60])
    assert problem.names == ("beta", "initial.I")
    assert problem.log_density(x) == pytest.approx(by_hand(x), abs=2e-3)
    gradient = jax.jit(jax.grad(problem.log_density))(x)
    assert gradient == pytest.approx(differences(by_hand, x), rel=1e-3)
    hessian = differences(lambda x: differences(by_hand, x, 1e-3), x, 1e-3)
    assert jax.jit(jax.hessian(problem.log_density))(x) == pytest.approx(hessian, rel=1e-3)


def test_past_a_bound_x_is_reflected(problem):
    inside, low, high = np.log([0.5, 60]), np.log([0.1, 1]), np.log([0.6, 500])
    points = np.array([inside, 2 * high - inside, 2 * low - inside, inside + 8 * (high - low)])
    assert jax.vmap(problem.parameters)(points)["beta"] == pytest.approx([0.5] * 4)
    assert jax.vmap(problem.log_density)(points) == pytest.approx([by_hand(inside)] * 4, rel=1e-4)


def test_a_drifts_density_is_scipys(cases):
    problem = sj.problem("sir", cases, drift={"beta": 0.1}, **CHOICES)
    assert problem.names[2:] == tuple(f"beta.drift.factor_{day}" for day in range(7, 36, 7))

    def drifting(x):
        means = new_cases(*np.exp(x[:2]), np.cumsum(0.1 * x[2:]))
        changes = stats.t(4).logpdf(x[2:]).sum()
        return stats.poisson.logpmf(COUNTS, means).sum() + log_prior(np.exp(x[0])) + changes

    x = np.array([*np.log([0.35, 50]), 0.5, -1.0, 0.3, 0.2, 0.4])
    assert problem.parameters(x)["beta.drift.factor_14"] == pytest.approx(np.exp(-0.05))
    # A drift's expected reports have a background of a hundredth of a case.
    assert problem.log_density(x) == pytest.approx(drifting(x), abs=0.1)
    assert jax.grad(problem.log_density)(x) == pytest.approx(differences(drifting, x), rel=0.02)


def check_mode(fit, gain=0.01):
    """The start gives the estimates, and a Newton step from it would gain next to nothing."""
    problem = fit.problem
    found = {name: float(value) for name, value in problem.parameters(problem.start).items()}
    assert found == pytest.approx(fit.parameters["estimate"].to_dict(), rel=1e-5)
    slope = jax.jit(jax.grad(problem.log_density))
    gradient = slope(problem.start)
    moving = np.flatnonzero(gradient)
    curvature = -differences(slope, problem.start, 1e-6)[np.ix_(moving, moving)]
    assert np.linalg.eigvalsh(curvature).min() > 0
    assert gradient[moving] @ np.linalg.solve(curvature, gradient[moving]) / 2 < gain


def test_a_fits_start_is_its_mode_before_and_after_saving(sir_fit, tmp_path):
    check_mode(sir_fit)
    again, x = sj.load_fit(sir_fit.save(tmp_path / "fit")).problem, sir_fit.problem.start
    assert again.log_density(again.start) == pytest.approx(float(sir_fit.problem.log_density(x)))


def test_with_no_fitting_the_defaults_are_a_fits(sir_fit, outbreak):
    problem, fitted = sj.problem("sir", outbreak[1]), sir_fit.problem
    assert problem.names == fitted.names
    assert problem.log_density(fitted.start) == pytest.approx(
        float(fitted.log_density(fitted.start)), abs=0.01
    )


def test_a_mode_on_a_bound_has_no_slope(cases):
    fit = sj.fit("sir", cases, starts=4, **CHOICES | {"bounds": {"beta": (0.1, 0.34)}})
    assert fit.parameters["status"]["beta"] == "bound"
    check_mode(fit)


@pytest.mark.study
def test_a_drifting_fit_starts_at_its_mode_with_its_variances_held(outbreak):
    fit = sj.fit("sir", outbreak[1], drift="beta", origin=-6, free=["delay.cases"])
    assert "dispersion.cases" not in fit.problem.names
    check_mode(fit)


def test_a_guide_only_changes_the_variables(cases):
    """The two densities differ by the Jacobian of the map between their vectors."""
    guided = sj.fit("sir", cases, drift={"beta": 0.1}, **CHOICES).problem
    plain = sj.problem("sir", cases, drift={"beta": 0.1}, **CHOICES)

    def as_plain(x):
        values = guided.parameters(x)
        logs = jax.numpy.log(jax.numpy.stack([values[name] for name in plain.names]))
        return jax.numpy.append(logs[:2], jax.numpy.diff(logs[2:], prepend=0) / 0.1)

    x = guided.start + np.array([0.01, -0.02, 1, -1, 0.5, 2, -0.3])
    volume = np.linalg.slogdet(differences(as_plain, x))[1]
    expected = float(plain.log_density(as_plain(x))) + volume
    assert guided.log_density(x) == pytest.approx(expected, abs=1e-3)


def test_a_region_of_a_joint_fit_holds_what_is_shared():
    joint = sj.load_joint_fit(STORED / "1/joint-fit")
    fit = next(iter(joint.fits.values()))
    assert fit.settings.share
    assert not set(fit.settings.share) & set(fit.problem.names)
    check_mode(fit, gain=0.1)


def test_in_32_bit_mode_values_keep_their_digits_and_transformations_are_refused(problem):
    x = np.log([0.34, 60])
    exact = float(problem.log_density(x))
    with jax.enable_x64(False):
        assert problem.log_density(x) == exact
        with pytest.raises(sj.InputError, match="jax_enable_x64"):
            jax.grad(problem.log_density)(x)


def test_what_has_no_density_is_refused(cases, problem):
    with pytest.raises(sj.InputError, match="particle filter"):
        sj.problem("sir", cases, stochastic=True)
    with pytest.raises(sj.InputError, match="vector of 2 numbers"):
        problem.log_density(np.zeros(3))
