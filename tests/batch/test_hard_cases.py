"""The batch's promise of 1e-3, on every day, where a step's own error says least about a run's."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import seirjax as sj

PEOPLE = 1e6
PLAIN = {"beta": 0.5, "sigma": 0.3, "gamma": 0.2, "waning": 0, "season": 0, "first": 10}
PLAIN |= {"cut": 1, "since": 0, "until": 1e4}
FLOWS = [
    sj.Flow("onset", "E", "I", "sigma * E"),
    sj.Flow("recovery", "I", "R", "gamma * I"),
    sj.Flow("waning", "R", "S", "waning * R"),
]


def infections(t, y, p):
    # The solver is not told of these switches.
    cut = jnp.where((t >= p.since) & (t < p.until), p.cut, 1)
    return p.beta * cut * (1 + p.season * jnp.cos(2 * np.pi * t / 365)) * y.S * y.I / p.N


MODEL = sj.Model(
    "seirs",
    list("SEIR"),
    [sj.Flow("infection", "S", "E", infections), *FLOWS],
    {name: value for name, value in PLAIN.items() if name != "first"},
    infected=["E", "I"],
    initial={"E": 0},
)


def by_scipy(days, beta, sigma, gamma, waning, season, first, cut, since, until):
    def field(t, y, factor):
        s, e, i, r = y.tolist()
        new = factor * beta * (1 + season * np.cos(2 * np.pi * t / 365)) * s * i / PEOPLE
        return waning * r - new, new - sigma * e, sigma * e - gamma * i, gamma * i - waning * r

    times, y = np.arange(days + 1.0), np.array([PEOPLE - first, 0, first, 0])
    found, edges = [y[:, None]], np.clip([0, since, until, days], 0, days)
    for start, end, factor in zip(edges[:-1], edges[1:], (1, cut, 1), strict=True):
        if end > start:
            options = {"args": (factor,), "rtol": 1e-11, "atol": 1e-100, "first_step": 1e-3}
            part = solve_ivp(field, (start, end), y, "DOP853", dense_output=True, **options)
            found.append(part.sol(times)[:, (times > start) & (times <= end)])
            y = part.y[:, -1]
    return np.hstack(found)


# The days, and the range of each parameter that varies.
CASES = {
    "near the threshold": (1000, {"R0": (0.97, 1.1), "gamma": (0.1, 1), "sigma": (0.1, 1.5)}),
    "a fast epidemic": (
        60,
        {"R0": (2, 20), "gamma": (0.1, 1), "sigma": (0.3, 5), "first": (1, 1e4)},
    ),
    "a rebound": (300, {"R0": (2, 6), "gamma": (0.3, 1), "sigma": (0.5, 1.5), "cut": (0.01, 0.1)}),
    "a switch between days": (60, {"R0": (1.5, 4), "cut": (0.3, 0.9999), "since": (10, 11)}),
    "a switch that barely shows": (60, {"R0": (3, 6), "cut": (0.99, 0.9999), "since": (10, 11)}),
    "waves and seasons": (1500, {"R0": (1.5, 15), "waning": (1e-4, 1e-2), "season": (0.01, 0.4)}),
}


@pytest.mark.parametrize("runs", [8, pytest.param(50, marks=pytest.mark.study)])
@pytest.mark.parametrize("case", CASES)
def test_every_compartment_is_within_a_thousandth_of_scipy_on_every_day(case, runs):
    (days, ranges), random = CASES[case], np.random.default_rng(0)
    table = {name: np.full(runs, float(value)) for name, value in PLAIN.items()}
    table |= {name: np.exp(random.uniform(*np.log(ends), runs)) for name, ends in ranges.items()}
    table["beta"] = table.pop("R0") * table["gamma"]
    if case == "a rebound":
        table["since"][:], table["until"][:] = 5, 120
    given = {{"first": "initial.I"}.get(name, name): column for name, column in table.items()}
    batch = sj.simulate_batch(MODEL, given, days=days, outputs=list("SEIR"), trajectories=True)
    found = batch.trajectories.to_numpy().reshape(runs, days + 1, 4).swapaxes(1, 2)
    exact = np.array([by_scipy(days, **{n: x[r] for n, x in table.items()}) for r in range(runs)])
    if case == "a rebound":
        assert ((exact[:, 2, 120] < 1e-9) & (exact[:, 2, 120:].max(axis=1) > 1e3)).any()
    worst = np.max(abs(found - exact) / (exact + 1e-3))
    print(f"{case}: {worst:.1e}")
    assert worst < 1e-3


def test_a_lone_peak_day_or_share_is_audited_as_closely_as_a_count():
    table = {"beta": np.linspace(2, 12, 8), "gamma": 1.0, "sigma": 3.0, "initial.I": 10}
    outputs = ["peak_day.I", "final.I / N"]
    found = sj.simulate_batch(MODEL, table, days=25, outputs=outputs).table
    for beta, (day, share) in zip(table["beta"], found[outputs].to_numpy(), strict=True):
        exact = by_scipy(25, **PLAIN | {"beta": beta, "gamma": 1, "sigma": 3})[2]
        assert day == exact.argmax()
        assert share == pytest.approx(exact[-1] / PEOPLE, rel=1e-3, abs=1e-12)


@pytest.mark.parametrize("runs", [32, pytest.param(1000, marks=pytest.mark.study)])
def test_the_collapse_of_s_which_the_embedded_error_understates_tenfold(runs):
    random = np.random.default_rng(0)
    beta, r0, first = np.exp(random.uniform(*np.log([[0.8, 3, 1], [2.2, 9, 1e4]]), (runs, 3))).T
    table = {"beta": beta, "gamma": beta / r0, "initial.I": first}
    batch = sj.simulate_batch("sir", table, days=60, outputs=list("SIR"), trajectories=True)

    def field(t, y):
        s, i, _ = y.reshape(3, runs)
        return np.concatenate(
            [-beta * s * i / PEOPLE, beta * (s / PEOPLE - 1 / r0) * i, beta / r0 * i]
        )

    start = np.concatenate([PEOPLE - first, first, 0 * first])
    exact = solve_ivp(field, (0, 60), start, "DOP853", np.arange(61), rtol=1e-12, atol=1e-12).y
    exact = exact.reshape(3, -1).T
    worst = np.max(abs(batch.trajectories.to_numpy() - exact) / (exact + 1e-3))
    print(f"the collapse of S: {worst:.1e}")
    assert worst < 1e-3
