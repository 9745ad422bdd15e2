"""Strata that the data do not tell apart share one estimated initial value."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import seirjax as sj
from seirjax.problems.settings import Settings
from seirjax.problems.setup import prepare

pytestmark = pytest.mark.slow

MODEL = sj.models.sir().stratify({"0-9": 1e5, "10-19": 3e5, "20+": 6e5})
TABLE = pd.DataFrame({"day": range(30), "new_cases": np.arange(30) + 5})
WHOLE = sj.read_cases(TABLE)
GROUPS = sj.read_cases(pd.concat([TABLE.assign(age_group=age) for age in ("0-19", "20+")]))


def initial(cases, stated=(), **settings):
    """The free initial values, and the people in I when each of them is 40."""
    setup = prepare(sj.Scenario(MODEL, dict(stated)), cases, replace(Settings(), **settings))
    free = [each.name for each in setup.free if each.name.startswith("initial.")]
    w = np.where([each.name in free for each in setup.free], np.log(40), setup.guess)
    return sorted(free), pytest.approx(setup.problem.model_values(w)["initial.I"])


def test_a_total_is_split_by_size_or_as_the_scenario_has_it():
    assert initial(WHOLE) == (["initial.I.total"], [4, 12, 24])
    assert initial(WHOLE, {"initial.I": [1, 0, 3]}) == (["initial.I.total"], [10, 0, 30])


def test_each_group_of_the_data_has_its_own():
    assert initial(GROUPS) == (["initial.I.total_0-9", "initial.I_20+"], [10, 30, 40])


def test_naming_them_frees_each_stratum():
    each = ["initial.I_0-9", "initial.I_10-19", "initial.I_20+"]
    assert initial(WHOLE, free=["initial.I"]) == (each, [40, 40, 40])
