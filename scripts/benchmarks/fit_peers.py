"""The benchmark fit as most people would write it: SciPy's least_squares on odeint."""

import math

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares

# Looser than SciPy's default of 1e-8, which ends at the same losses in more time.
TOLERANCE = 1e-6


def _change(y: np.ndarray, t: float, p: tuple[float, ...], people: float) -> tuple[float, ...]:
    S, E, I, Q, _, _ = y.tolist()
    alpha, beta, gamma, delta, lambda0, lambda1, kappa0, kappa1 = p
    infections = beta * S * I / people
    cures = lambda0 * (1 - math.exp(-lambda1 * t)) * Q
    deaths = kappa0 * math.exp(-kappa1 * t) * Q
    onsets, confirmed = gamma * E, delta * I
    return (
        -alpha * S - infections,
        infections - onsets,
        onsets - confirmed,
        confirmed - cures - deaths,
        cures,
        deaths,
    )


def log_bounds(observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    active = observed[0, 0]
    low = [1e-4, 0.01, 0.01, 0.01, 1e-4, 1e-4, 1e-5, 1e-4, active / 100, active / 100]
    return np.log(low), np.log([1, 5, 1, 1, 1, 1, 1, 1, 100 * active, 100 * active])


def curves(observed: np.ndarray, people: float, w: np.ndarray) -> np.ndarray:
    p = np.exp(w)
    y0 = np.array([people - p[8] - p[9] - observed[0].sum(), p[8], p[9], *observed[0]])
    return odeint(_change, y0, np.arange(len(observed)), (tuple(p[:8].tolist()), people))[:, 3:]


def descend(
    observed: np.ndarray, people: float, tolerance: float, start: np.ndarray
) -> tuple[float, np.ndarray]:
    """The loss and the log parameters that one start reaches."""
    low, high = log_bounds(observed)
    roots = np.sqrt(observed + 1).ravel()

    # Shifted away from zero, since the finite differences' step is relative.
    def residuals(x: np.ndarray) -> np.ndarray:
        solved = curves(observed, people, x + low - 1)
        return np.sqrt(np.maximum(solved.ravel(), 0) + 1) - roots

    try:
        found = least_squares(
            residuals,
            np.clip(start, low, high) - low + 1,
            bounds=(1, high - low + 1),
            ftol=tolerance,
            diff_step=1e-6,
            max_nfev=300,
        )
    except ValueError:
        return math.inf, start
    return found.cost, found.x + low - 1
