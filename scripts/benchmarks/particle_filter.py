"""The particle filter beside pypomp's, and one whole stochastic fit.

Both filter an SIR outbreak's daily cases with a negative binomial, at the true rates. pypomp takes
binomial steps of a tenth of a day with its own fast sampler, in single precision.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
import small_outbreaks as study
from benchmarks.timing import Comparison, Measurement, interleaved, require_agreement
from pypomp import functional
from pypomp.random import fast_binomial
from scipy.special import logsumexp

import seirjax as sj
from seirjax.inference.stochastic.particle_filter import run_filters
from seirjax.problems.settings import Settings
from seirjax.problems.setup import prepare
from seirjax.runtime.devices import cores
from seirjax.runtime.threads import computing_on

_PARTICLES, _FILTERS, _DAYS = 1024, 8, 60
_BETA, _GAMMA, _DISPERSION, _STEP = 0.5, 0.25, 0.05, 0.1


def _outbreak(people: int) -> study.Outbreak:
    random = np.random.default_rng(0)
    while (found := study.gillespie(people, _BETA, _GAMMA, random)).size < people / 2:
        pass
    return found


def _ours(cases: sj.Cases) -> Callable[[], np.ndarray]:
    fix = {"initial.I": 1, "initial.R": 0, "dispersion.cases": _DISPERSION}
    settings = Settings(likelihood="negbin", fix=fix, stochastic=True)
    setup = prepare(sj.Scenario(sj.models.sir()), cases, settings)
    w = np.tile(np.log([_BETA, _GAMMA]), (_FILTERS, 1))

    def filters() -> np.ndarray:
        with computing_on("cpu"):
            return run_filters(setup, _PARTICLES, w, np.random.default_rng(0)).log_likelihood

    return filters


def _theirs(cases: sj.Cases) -> Callable[[], np.ndarray]:
    people = float(cases.population)

    def rinit(theta_, key, covars, t0):
        return {"S": people - 1, "I": 1.0, "new": 0.0}

    def rproc(X_, theta_, key, covars, t, dt):
        rates = jnp.stack([theta_["beta"] * X_["I"] / people, theta_["gamma"]])
        infected, recovered = fast_binomial(
            key, jnp.stack([X_["S"], X_["I"]]), -jnp.expm1(-rates * dt)
        )
        return {
            "S": X_["S"] - infected,
            "I": X_["I"] + infected - recovered,
            "new": X_["new"] + infected,
        }

    def dmeas(Y_, X_, theta_, covars, t):
        size, mean = 1 / _DISPERSION, X_["new"] + 1e-9
        ways = jax.lax.lgamma(Y_["new"] + size) - jax.lax.lgamma(Y_["new"] + 1)
        chance = Y_["new"] * jnp.log(mean / (size + mean)) - size * jnp.log1p(mean / size)
        return ways - jax.lax.lgamma(size) + chance

    totals = cases.table["cases"]
    model = pypomp.Pomp(
        ys=pd.DataFrame({"new": np.diff(totals)}, totals.index[1:].astype(float)),
        theta=pypomp.PompParameters({"beta": _BETA, "gamma": _GAMMA}),
        statenames=["S", "I", "new"],
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=round(1 / _STEP),
        accumvars=["new"],
    )
    struct, theta = model.to_struct(), model.theta.to_jax_array(model.canonical_param_names)
    keys = jax.random.split(jax.random.key(0), (cores(), 1, _FILTERS // cores()))

    def some(own: Any) -> np.ndarray:
        return np.ravel(functional.pfilter(struct, theta, _PARTICLES, own, 0.0)["logLik"])

    def filters() -> np.ndarray:
        with ThreadPoolExecutor(cores()) as pool:
            return np.concatenate(list(pool.map(some, keys)))

    return filters


def run(repeats: int) -> Iterator[Comparison | Measurement]:
    for people in (100, 500, 20_000):
        cases = _outbreak(people).cases("cases").window(end=_DAYS)
        contenders = {"ours": _ours(cases), "theirs": _theirs(cases)}
        ours, theirs = (logsumexp(each()) - np.log(_FILTERS) for each in contenders.values())
        require_agreement("The log-likelihoods", abs(ours - theirs), 1.0)
        times = interleaved(contenders, repeats)
        yield Comparison(
            f"{_FILTERS} filters of {_PARTICLES:,} particles, SIR in {people:,} people",
            f"pypomp {pypomp.__version__}",
            times["ours"],
            times["theirs"],
            f"log-likelihoods {ours:.2f} and {theirs:.2f}",
        )
    for people in (100, 500):
        cases = _outbreak(people).cases("cases").window(end=_DAYS)
        fit = {"fit": lambda cases=cases: sj.fit("sir", cases, stochastic=True)}
        fit["fit"]()
        yield Measurement(
            f"a stochastic fit in {people} people, compiled", str(interleaved(fit, repeats)["fit"])
        )
