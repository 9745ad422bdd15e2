"""SEIQRDP from Uruguay's day 0 in SciPy and in plain diffrax, written by hand for speed.

Each peer takes rows of the eight rates, in the order of RATES, and returns for each run the peak,
the peak's day and the final value of the seven compartments. Nothing here imports seirjax.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from multiprocessing import get_context

import numpy as np
from scipy.integrate import odeint

RATES = {
    "alpha": 0.15,
    "beta": 0.96,
    "gamma": 1 / 2,
    "delta": 1 / 7,
    "lambda0": 0.03,
    "lambda1": 0.02,
    "kappa0": 0.03,
    "kappa1": 0.02,
}
COMPARTMENTS = "SEIQRDP"
PEOPLE = 3.5e6
START = (PEOPLE - 561, 280.0, 140.0, 140.0, 1.0, 0.0, 0.0)
DAYS = 180
# Errors are relative down to this many people.
FLOOR = 1e-3

Peer = Callable[[np.ndarray], np.ndarray]


def worst_error(found: np.ndarray, exact: np.ndarray) -> float:
    """The largest relative error of any peak or final value."""
    return float((abs(found - exact) / (abs(exact) + FLOOR))[:, ::2].max())


def _slopes(s, e, i, q, alpha, contact, gamma, delta, cure, death):
    protected, infected, onset, confirmed = alpha * s, contact * s * i, gamma * e, delta * i
    cured, died = cure * q, death * q
    return (
        -protected - infected,
        infected - onset,
        onset - confirmed,
        confirmed - cured - died,
        cured,
        died,
        protected,
    )


def _field(y, t, alpha, beta, gamma, delta, lambda0, lambda1, kappa0, kappa1):
    s, e, i, q, _, _, _ = y.tolist()
    cure, death = lambda0 * (1 - math.exp(-lambda1 * t)), kappa0 * math.exp(-kappa1 * t)
    return _slopes(s, e, i, q, alpha, beta / PEOPLE, gamma, delta, cure, death)


def odeint_loop(rtol: float | None, rows: np.ndarray) -> np.ndarray:
    """With no `rtol`, at odeint's default tolerances."""
    days, found = np.arange(DAYS + 1.0), np.empty((len(rows), 3, len(START)))
    for run, rates in enumerate(rows.tolist()):
        y = odeint(_field, START, days, tuple(rates), rtol=rtol, atol=rtol and rtol * FLOOR)
        found[run] = y.max(axis=0), y.argmax(axis=0), y[-1]
    return found


@contextmanager
def odeint_on(cores: int) -> Iterator[Callable[[float | None], Peer]]:
    """The loop shared out among processes, which are started beforehand."""
    with get_context("spawn").Pool(cores) as pool:

        def solve(rtol: float | None, rows: np.ndarray) -> np.ndarray:
            parts = np.array_split(rows, 4 * cores)
            return np.concatenate(pool.map(partial(odeint_loop, rtol), parts, chunksize=1))

        yield lambda rtol: partial(solve, rtol)


@cache
def _diffrax_kernel() -> Callable:
    import diffrax
    import jax
    import jax.numpy as jnp

    def field(t, y, rates):
        alpha, beta, gamma, delta, lambda0, lambda1, kappa0, kappa1 = rates
        cure, death = lambda0 * (1 - jnp.exp(-lambda1 * t)), kappa0 * jnp.exp(-kappa1 * t)
        return jnp.stack(_slopes(*y[:4], alpha, beta / PEOPLE, gamma, delta, cure, death))

    def solve(rtol, rates):
        y = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            t0=0.0,
            t1=float(DAYS),
            dt0=0.5,
            y0=jnp.array(START),
            args=rates,
            saveat=diffrax.SaveAt(ts=jnp.arange(DAYS + 1.0)),
            stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol * FLOOR),
            throw=False,
        ).ys
        return jnp.stack([y.max(axis=0), y.argmax(axis=0), y[-1]])

    return jax.jit(jax.vmap(solve, in_axes=(None, 0)))


def diffrax_vmap(rtol: float, cores: int, device: object, width: int) -> Peer:
    """`vmap` over Tsit5, in blocks of `width` runs, with a host thread for each core."""
    from concurrent.futures import ThreadPoolExecutor

    import jax

    def block(rows: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True), jax.default_device(device):
            return np.asarray(_diffrax_kernel()(rtol, rows))

    def solve(rows: np.ndarray) -> np.ndarray:
        blocks = [rows[start : start + width] for start in range(0, len(rows), width)]
        with ThreadPoolExecutor(cores) as pool:
            return np.concatenate(list(pool.map(block, blocks)))

    return solve
