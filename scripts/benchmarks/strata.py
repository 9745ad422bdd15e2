"""How the cost of a solve grows with the number of strata.

A compartment is one vector over strata, so the program should be no longer for many than for two.
"""

import time

import jax
import numpy as np
from benchmarks.timing import Comparison, Measurement, interleaved, require_agreement
from scipy.integrate import solve_ivp

import seirjax as sj

DAYS = 180
BETA, SIGMA, GAMMA, MU = 0.04, 0.2, 0.15, 0.002


def population(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Sizes that fall with age, and about ten contacts a day, mostly with people of a like age."""
    age = (np.arange(count) + 0.5) / count
    sizes = 1e6 * (2 - age) / (2 - age).sum()
    contacts = np.exp(-4 * np.abs(age[:, None] - age[None, :]))
    return sizes, 10 * contacts / contacts.sum(axis=1).mean()


def _model(count: int) -> sj.Model:
    sizes, contacts = population(count)
    by_name = {f"age{index}": size for index, size in enumerate(sizes)}
    return sj.models.seird().stratify(by_name, contacts=contacts)


def _ours(model: sj.Model) -> np.ndarray:
    parameters = {"beta": BETA, "sigma": SIGMA, "gamma": GAMMA, "mu": MU}
    return np.asarray(sj.solve(model, parameters, DAYS)["I"])


def _scipy(count: int) -> np.ndarray:
    sizes, contacts = population(count)

    def change(t: float, y: np.ndarray) -> np.ndarray:
        S, E, I, _, _ = y.reshape(5, count)
        new = BETA * S * (contacts @ (I / sizes))
        return np.concatenate(
            [-new, new - SIGMA * E, SIGMA * E - (GAMMA + MU) * I, GAMMA * I, MU * I]
        )

    exposed = sizes / sizes.sum()
    start = np.concatenate([sizes - exposed, exposed, np.zeros(3 * count)])
    days = np.arange(DAYS + 1)
    solved = solve_ivp(change, (0, DAYS), start, "DOP853", days, rtol=1e-9, atol=1e-12)
    return solved.y.reshape(5, count, -1)[2].sum(axis=0)


def run(repeats: int) -> list[Comparison | Measurement]:
    models = {count: _model(count) for count in (2, 16, 160)}
    results: list[Comparison | Measurement] = []

    def afresh(count: int) -> None:
        jax.clear_caches()
        _ours(models[count])

    _ours(models[2])
    # CPU time, since compiling uses every core and other work on them would blur the comparison.
    first = interleaved({str(n): lambda n=n: afresh(n) for n in models}, repeats, time.process_time)
    for count, timing in first.items():
        against = timing.median / first["2"].median
        what = f"Compile and solve seird in {count} strata"
        results.append(Measurement(what, f"{timing} CPU seconds, {against:.2f} times that for 2"))
    for count in (16, 160):
        ours, theirs = _ours(models[count]), _scipy(count)
        difference = np.abs(ours - theirs).max() / theirs.max()
        require_agreement(f"The infectious in {count} strata", difference, 1e-6)
        contenders = {"ours": lambda n=count: _ours(models[n]), "scipy": lambda n=count: _scipy(n)}
        timings = interleaved(contenders, repeats)
        results.append(
            Comparison(
                f"One solve of seird in {count} strata",
                "SciPy DOP853",
                timings["ours"],
                timings["scipy"],
                note=f"I agrees to {difference:.0e} of its peak",
            )
        )
    return results
