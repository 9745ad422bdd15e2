"""Imported cases infect others, but are nobody's local offspring. SciPy solves each outbreak."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import seirjax as sj
from seirjax.fitting.defaults.imports import with_imports
from seirjax.fitting.specify import cases_for, specify

pytestmark = pytest.mark.slow

DAYS, R0, ORIGIN = 70, 0.6, pd.Timestamp("2023-01-01")


def outbreak(counted_on_leaving=False, reported=1.0):
    """A wave of travellers who arrive infectious, and the local cases that follow."""

    def change(t, y):
        exposed, ill, visitors = y[:3]
        arriving = 20 + 200 * np.exp(-(((t - 35) / 12) ** 2))
        counted = [ill / 4, visitors / 4] if counted_on_leaving else [exposed / 3, arriving]
        infected = R0 * (ill + visitors) / 4
        return [infected - exposed / 3, exposed / 3 - ill / 4, arriving - visitors / 4, *counted]

    solved = solve_ivp(change, (0, DAYS), [10, 10, 0, 0, 0], t_eval=range(DAYS + 1), rtol=1e-8)
    local, imported = np.random.default_rng(0).poisson(reported * np.diff(solved.y[3:]))
    dates = pd.date_range(ORIGIN + pd.Timedelta(days=1), periods=DAYS)
    return pd.DataFrame({"date": dates, "new_local": local, "new_imported": imported})


def fitted(model, table, **choices):
    return sj.fit(model, table, population=1e8, starts=4, **choices)


def test_cases_that_are_counted_in_quarantine_were_infectious_before():
    table = outbreak(counted_on_leaving=True, reported=0.4)
    known = {"gamma": 1 / 3, "delta": 1 / 4, "alpha": 0, "reporting.cases": 0.4}
    fit = fitted("seiqrdp", table, fix=known, origin=ORIGIN)
    assert fit.derived["estimate"]["R0"] == pytest.approx(R0, abs=0.05)
    assert fit.parameters["estimate"]["imports_per_report"] == pytest.approx(2.5)
    recent = table["new_imported"][-14:].mean()
    assert f"they go on at {recent:.3g} a day" in " ".join(fit.notes)


@pytest.mark.study
def test_compared_models_see_the_imports_as_a_fit_does():
    table = sj.compare_models(["sir", "seir"], outbreak(), population=1e8, starts=4, start=ORIGIN)
    for name in table.index:
        assert table["aic"][name] == pytest.approx(fitted(name, outbreak(), start=ORIGIN).aic)
    assert table.index[0] == "seir"


def prepared(model, table, **choices):
    spec = specify(model, choices, table)
    return with_imports(replace(spec, cases=cases_for(spec))).scenario


def test_a_fit_of_other_data_does_not_see_the_earlier_imports():
    first = prepared("waves", outbreak())
    assert prepared(first, outbreak()[:30]).model == prepared("waves", outbreak()[:30]).model
    local = outbreak()[["date", "new_local"]].rename(columns={"new_local": "new_cases"})
    assert prepared(first, local).model == sj.models.waves()


def test_they_go_to_the_strata_of_their_groups():
    model = sj.models.seir().stratify({"0-9": 100, "10-19": 300, "20+": 600})
    rows = [(d, age, 9, n) for d in range(5) for age, n in (("0-19", 1), ("20+", 4))]
    table = pd.DataFrame(rows, columns=["day", "age_group", "new_cases", "new_imported"])
    shares = prepared(model, table).model.parameter("imports_share").default
    assert shares == pytest.approx([0.05, 0.15, 0.8])


def test_what_cannot_be_told_apart_is_refused_by_name():
    model = sj.models.seiqrdp()
    hidden = replace(model, flows=[*model.flows, sj.Flow("unseen", "I", "P", "delta * I")])
    with pytest.raises(sj.InputError, match="only some of those who leave I are counted"):
        fitted(hidden, outbreak())
    with pytest.raises(sj.InputError, match="no sum of compartments or flows"):
        fitted("seir", outbreak(), observe={"cases": "cumulative(onset) / 2"})
