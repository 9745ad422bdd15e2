"""Epidemics that SciPy solves, for fits and forecasts to recover."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import seirjax as sj

DAYS, PEOPLE = 1096, 5e7


@pytest.fixture(scope="session")
def epidemic():
    """Three years of a plain SEIR with a known R, from a Sunday, and its daily reports."""

    def r(t):
        return np.exp(0.22 * np.sin(t / 21) + 0.06 * np.cos(t / 50))

    def field(t, y):
        exposed, ill, _ = y
        return [0.4 * (r(t) * ill - exposed), 0.4 * (exposed - ill), 0.4 * exposed]

    days, random = np.arange(DAYS + 1), np.random.default_rng(0)
    totals = solve_ivp(field, (0, DAYS), [1000, 1000, 0], t_eval=days, rtol=1e-9).y[2]
    new = np.diff(totals)
    weekday = np.array([0.5, 0.7, 1.3, 1.3, 1.2, 1.1, 0.9])[days[:-1] % 7]
    table = {
        "date": pd.date_range("2020-03-01", periods=DAYS),
        "new_cases": random.poisson(new * weekday * random.gamma(200, 1 / 200, DAYS)),
        "new_deaths": random.poisson(0.02 * np.interp(days[:-1] - 13, days[:-1], new)),
        "truth": r(days[1:]),
    }
    return pd.DataFrame(table)


@pytest.fixture(scope="session")
def read():
    return lambda table: sj.read_cases(table.drop(columns="truth"), population=PEOPLE)


@pytest.fixture(scope="session")
def long_fit(epidemic, read):
    return sj.fit("waves", read(epidemic))


@pytest.fixture(scope="session")
def winters():
    """Weekly admissions in five states, which peak each 25 January, up to 2026-03-14."""
    dates, random = (
        pd.date_range(end="2026-03-14", periods=115, freq="7D"),
        np.random.default_rng(0),
    )
    phase = 2 * np.pi * (dates - pd.Timestamp("2026-01-25")).days.to_numpy() / 365.25
    states = {"01": "Alabama", "06": "California", "13": "Georgia", "50": "Vermont", "48": "Texas"}
    parts = []
    for (code, name), size in zip(states.items(), [30, 200, 60, 2, 150], strict=True):
        means = size * np.exp(2 * np.cos(phase))
        columns = {"date": dates, "location": code, "location_name": name, "weekly_rate": 1.0}
        parts.append(pd.DataFrame(columns | {"value": random.poisson(means), "truth": means}))
    return pd.concat(parts, ignore_index=True)


@pytest.fixture(scope="session")
def winter_fits(winters):
    """To 2025-11-29, and of influenza, since only FluSight has a weekly_rate."""
    table = winters.drop(columns="truth")
    return sj.fit_regions("waves", sj.read_regions(table, population=5e6, end="2025-11-29"))
