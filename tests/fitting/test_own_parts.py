"""A likelihood as a function, and a NumPyro distribution as a prior."""

import math

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy import stats as in_jax
from scipy import stats

import seirjax as sj
from seirjax.model.distributions import Distribution, log_density
from seirjax.observation.observation import as_likelihood, noise_named

ENDS = ["estimate", "lower", "upper"]
MEANS = np.array([1e-6, 0.02, 0.7, 3, 40, 900, 2e5])


def negbin(observed, mean, dispersion=0.3):
    return dist.NegativeBinomial2(mean, 1 / dispersion).log_prob(observed)


def noise_of(function):
    return noise_named(as_likelihood(function))


@pytest.mark.parametrize("dispersion", [0.003, 0.1, 3.0])
def test_the_variance_and_quantiles_of_counts_are_scipys(dispersion):
    noise, exact = noise_of(negbin), stats.nbinom(1 / dispersion, 1 / (1 + dispersion * MEANS))
    variance = noise.variance(MEANS, 1.0, dispersion)
    assert variance == pytest.approx(exact.var(), rel=0.06)
    for level in (0.025, 0.975):
        found = noise.quantile(level, MEANS, variance, 1.0, dispersion)
        assert found == pytest.approx(exact.ppf(level), rel=0.01, abs=1)


def test_the_information_of_a_density_with_a_kink_is_the_closed_form():
    noise = noise_of(lambda y, mean, width=3.0: in_jax.laplace.logpdf(y, mean, width))
    assert noise.variance(MEANS, 1.0, 20.0) == pytest.approx([400] * 7)
    assert noise.information(MEANS, 1.0, 20.0)[0] == pytest.approx([1] * 7, rel=0.02)
    # Four times the variance doubles the band.
    upper = noise.quantile(0.975, MEANS, 1600.0, 1.0, 20.0) - MEANS
    assert upper == pytest.approx([2 * stats.laplace(0, 20).ppf(0.975)] * 7, rel=0.03)


def test_a_proportion_takes_its_trials():
    noise = noise_of(lambda y, mean, trials: in_jax.binom.logpmf(y * trials, trials, mean))
    shares = np.array([1e-3, 0.1, 0.5, 0.97])
    variance = noise.variance(shares, 200.0)
    assert variance == pytest.approx(shares * (1 - shares) / 200, rel=0.06)
    upper = 200 * noise.quantile(0.975, shares, variance, 200.0)
    assert upper == pytest.approx(stats.binom.ppf(0.975, 200, shares))


def test_a_count_with_a_fraction_takes_from_its_neighbours():
    noise = noise_of(lambda y, mean: in_jax.poisson.logpmf(y, mean))
    assert noise.loss(2.25, 3.0, 1.0) == pytest.approx(
        -stats.poisson(3).logpmf([2, 3]) @ [3, 1] / 4
    )


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda y, mean: -in_jax.poisson.logpmf(y, mean), "do not add up to 1"),
        (lambda y, mean: y * jnp.log(mean) - mean, "all its constants"),
        (lambda y, mean: stats.poisson.logpmf(y, mean), "pure JAX"),
        (lambda y: y, "a report, its expected value"),
        (lambda y, mean, sd: y, "give sd a default"),
        (lambda y, mean, delay=1.0: y, "delay is taken"),
    ],
)
def test_a_function_that_is_no_likelihood_is_refused(function, reason, outbreak):
    with pytest.raises(sj.InputError, match=reason):
        sj.fit("sir", outbreak[1], likelihood=function)


@pytest.mark.slow
@pytest.mark.parametrize("drift", [None, "beta"])
def test_a_function_fits_as_the_likelihood_that_it_restates(outbreak, drift):
    own, named = (
        sj.fit("sir", outbreak[1], likelihood=each, drift=drift, starts=2)
        for each in (negbin, "negbin")
    )
    # With a drift, the dispersion is sought on a grid whose step moves the loss by about 0.1.
    assert own.loss == pytest.approx(named.loss, abs=0.15 if drift else 0.01)
    # The same grid sets the ends of the dispersion's interval.
    free = [name for name in named.covariance if not (drift and name == "dispersion.cases")]
    dispersions = [fit.parameters["estimate"]["dispersion.cases"] for fit in (own, named)]
    assert dispersions[0] == pytest.approx(dispersions[1], rel=0.03)
    expected = named.parameters.loc[free, ENDS].to_numpy()
    assert own.parameters.loc[free, ENDS].to_numpy() == pytest.approx(expected, rel=0.03)
    band = ["new_cases_lower", "new_cases_upper"]
    assert own.fitted[band][1:].to_numpy() == pytest.approx(named.fitted[band][1:], rel=0.06, abs=2)


@pytest.mark.slow
def test_a_saved_fit_needs_its_function_again(outbreak, tmp_path):
    fit = sj.fit("sir", outbreak[1], noise={"cases": negbin}, starts=2)
    saved = sj.load_fit(fit.save(tmp_path / "fit"))
    assert saved.likelihood == "custom:negbin"
    assert sj.simulate(saved).table.equals(sj.simulate(fit).table)
    for job in (sj.fit, lambda fit: fit.problem):
        with pytest.raises(sj.InputError, match="likelihood=YOUR_FUNCTION"):
            job(saved)
    whole = sj.load_fit(tmp_path / "fit", likelihood=negbin).problem
    assert whole.log_density(whole.start) == pytest.approx(
        float(fit.problem.log_density(whole.start))
    )


@pytest.mark.study
def test_a_function_that_reads_a_changed_value_meets_no_old_program(outbreak):
    def normal(observed, mean):
        return in_jax.norm.logpdf(observed, mean, sd)

    for sd in (500.0, 2000.0):
        fit = sj.fit("sir", outbreak[1], likelihood=normal, starts=2)
        seen, fitted = (fit.fitted[f"new_cases_{part}"][1:] for part in ("observed", "fitted"))
        assert fit.loss == pytest.approx(-stats.norm(fitted, sd).logpdf(seen).sum())


@pytest.mark.parametrize(
    ("prior", "exact"),
    [
        (dist.HalfNormal(2.0), stats.halfnorm(0, 2)),
        (dist.TruncatedNormal(0.2, 0.1, low=0.0), stats.truncnorm(-2, np.inf, 0.2, 0.1)),
        (dist.StudentT(3, 0.1, 2), stats.t(3, 0.1, 2)),
        (
            dist.TransformedDistribution(dist.Normal(-1, 0.5), dist.transforms.ExpTransform()),
            stats.lognorm(0.5, scale=math.exp(-1)),
        ),
    ],
)
def test_a_numpyro_prior_comes_back_from_its_text(prior, exact):
    found, x = Distribution.parse(str(Distribution.parse(prior))), np.array([0.05, 0.3])
    assert found.support == pytest.approx(exact.support())
    assert log_density(found.family, x, ()) == pytest.approx(exact.logpdf(x))
    assert found.cdf(x) == pytest.approx(exact.cdf(x))


class Shifted(dist.Normal):
    pass


@pytest.mark.parametrize(
    ("prior", "reason"),
    [
        (dist.Poisson(2.0), "one continuous number"),
        (dist.Normal(np.zeros(2), 1), "one continuous number"),
        (dist.FoldedDistribution(dist.StudentT(3)), "no cdf"),
        (Shifted(0, 1), "could not keep it"),
        ("numpyro.Normel(0, 1)", "no distribution 'Normel'"),
    ],
)
def test_a_distribution_that_cannot_be_a_prior_is_refused(prior, reason):
    with pytest.raises(sj.InputError, match=reason):
        sj.Parameter("beta", 0.3, prior=prior)


@pytest.mark.study
@pytest.mark.parametrize("drift", [None, "beta"])
def test_numpyro_priors_fit_and_reopen_as_those_in_text_do(outbreak, drift, tmp_path):
    own = {"gamma": dist.Gamma(40, 100), "R0": dist.LogNormal(math.log(1.5), 0.1)}
    text = {"gamma": "gamma(40, 100)", "R0": "lognormal(1.5, 0.1)"}
    fit, expected = (
        sj.fit("sir", outbreak[1], priors=p, drift=drift, starts=2) for p in (own, text)
    )
    found = fit.parameters.loc[["beta", "gamma"], ENDS].to_numpy()
    assert found == pytest.approx(expected.parameters.loc[["beta", "gamma"], ENDS], rel=2e-3)
    saved, x = sj.load_fit(fit.save(tmp_path / "fit")).problem, fit.problem.start
    assert saved.log_density(x) == pytest.approx(float(fit.problem.log_density(x)))


def test_a_prior_leaves_bounds_within_its_support_alone(outbreak):
    choices = {"bounds": {"initial.I": (1e-6, 1e5)}, "priors": {"initial.I": "lognormal(1, 5)"}}
    problem = sj.problem("sir", outbreak[1], **choices)
    x = np.where(np.array(problem.names) == "initial.I", np.log(2e-6), problem.start)
    assert problem.parameters(x)["initial.I"] == pytest.approx(2e-6)


@pytest.mark.study
def test_regions_share_a_parameter_under_a_function_and_a_numpyro_prior(outbreak, tmp_path):
    regions = {"north": outbreak[1], "south": outbreak[1].window(end=40)}
    own, named = (
        sj.fit_regions(
            "sir", regions, share="gamma", likelihood=likelihood, priors={"gamma": prior}, starts=2
        )
        for likelihood, prior in ((negbin, dist.Gamma(40, 100)), ("negbin", "gamma(40, 100)"))
    )
    own.save(tmp_path / "joint")
    shared = sj.load_joint_fit(tmp_path / "joint").joint.parameters[ENDS].to_numpy()
    assert shared == pytest.approx(named.joint.parameters[ENDS].to_numpy(), rel=0.01)
