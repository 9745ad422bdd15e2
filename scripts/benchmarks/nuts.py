"""NUTS on the boarding-school fit, beside plain NumPyro on an adaptive diffeqsolve."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from benchmarks.timing import Comparison, interleaved, require_agreement
from numpyro import diagnostics, distributions
from numpyro.infer import MCMC, NUTS

import seirjax as sj
from seirjax.inference.nuts import CHAINS
from seirjax.runtime.devices import cores
from seirjax.runtime.threads import computing_on

_FIT = Path(__file__).resolve().parents[2] / "fits" / "boarding-school" / "fit.toml"
_NAMES = ["beta", "gamma", "dispersion.active"]


def _model(in_bed: np.ndarray) -> None:
    beta = numpyro.sample("beta", distributions.TruncatedNormal(2, 1, low=0))
    gamma = numpyro.sample("gamma", distributions.TruncatedNormal(0.4, 0.5, low=0))
    dispersion = numpyro.sample("dispersion.active", distributions.Exponential(5))

    def change(t: Any, y: Any, _: None) -> Any:
        infections = beta * y[0] * y[1] / 763
        return jnp.stack([-infections, infections - gamma * y[1]])

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(change),
        diffrax.Tsit5(),
        0,
        len(in_bed),
        None,
        jnp.array([762.0, 1.0]),
        saveat=diffrax.SaveAt(ts=jnp.arange(1.0, len(in_bed) + 1)),
        stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-5),
        adjoint=diffrax.ForwardMode(),
        throw=False,
    )
    means = jnp.maximum(solution.ys[:, 1], 1e-9)
    noise = distributions.NegativeBinomial2(means, 1 / dispersion, validate_args=False)
    numpyro.sample("in_bed", noise, obs=in_bed)


def run(repeats: int, device: str, shared: Path) -> list[Comparison]:
    path = shared / "data" / "classic" / "boarding_school_1978.csv"
    cases = sj.read_cases(path, columns={"active": "in_bed"}, population=763)
    in_bed = cases.table["active"].to_numpy()
    draws: dict[str, np.ndarray] = {}

    @jax.jit
    def chain(key: Any) -> Any:
        kernel = NUTS(_model, dense_mass=True, forward_mode_differentiation=True)
        sampler = MCMC(kernel, num_warmup=500, num_samples=1000, progress_bar=False)
        sampler.run(key, in_bed)
        return jnp.stack([sampler.get_samples()[name] for name in _NAMES], axis=-1)

    def one_chain(seed: int) -> np.ndarray:
        with computing_on(device):
            return np.asarray(chain(jax.random.key(seed)))

    def theirs() -> None:
        with ThreadPoolExecutor(cores()) as pool:
            draws["theirs"] = np.stack(list(pool.map(one_chain, range(CHAINS))))

    def ours() -> None:
        table = sj.fit(_FIT, cases, device=device).draws[_NAMES]
        draws["ours"] = table.to_numpy().reshape(CHAINS, -1, len(_NAMES))

    ours(), one_chain(0)
    times = interleaved({"ours": ours, "theirs": theirs}, repeats)
    means = [chains.mean(axis=(0, 1)) for chains in draws.values()]
    require_agreement("The posterior means", np.abs(means[0] - means[1]).max(), 0.02)
    effective = {name: diagnostics.effective_sample_size(d).min() for name, d in draws.items()}
    rates = [f"{effective[name] / times[name].median:,.0f}" for name in times]
    return [
        Comparison(
            "1,000 effective NUTS draws of the boarding-school fit, compiled",
            "NumPyro on an adaptive diffeqsolve",
            *(times[name].scaled(1000 / effective[name]) for name in times),
            note=f"{rates[0]} effective draws a second against {rates[1]}; means within 0.02",
        )
    ]
