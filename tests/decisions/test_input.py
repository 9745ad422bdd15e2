"""What `optimize` makes of what is typed, before any search."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import seirjax as sj
from seirjax.decisions.actions import actions_of
from seirjax.decisions.aims import constraint_of
from seirjax.decisions.levers import paths_of, ranges_of
from seirjax.projection.changes import common_changes
from seirjax.projection.ensemble import Ensemble

TOWN = sj.Scenario(sj.models.sir(), days=100)


@pytest.mark.parametrize(
    ("choose", "more", "changes"),
    [
        ("cut=0:1", {}, ["transmission=0.75@10"]),
        (["begin=0:9", "cut=0:1", "length=0:9"], {}, ["transmission=0.75@0.25..0.5"]),
        ("beta=0:1", {}, ["override(parameter=beta, value=0.25, start=10)"]),
        ("x=0:1", {"parameters": {"beta*": "2*x"}}, ["beta=0.5@10"]),
        ("x=0:1", {"policy": "vaccinate(doses=4*x)"}, ["vaccinate(doses=1.0, start=10)"]),
        (
            "cut=0:1",
            {"weekly": "cut=2"},
            ["weekly(scales=transmission, factor=[0.75, 0.75], start=10)"],
        ),
    ],
)
def test_levers_become_changes_from_the_plan_s_start(choose, more, changes):
    levers = ranges_of(choose, TOWN)
    common = common_changes(more.get("parameters"), None, more.get("policy"))
    with jax.enable_x64(True):
        paths = paths_of(more.get("weekly"), levers, 90)
        actions = actions_of(Ensemble(TOWN, 1), common, levers, paths, 10)
    assert actions.changes(actions.numbers([0.25] * len(actions.levers))) == changes


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"choose": None}, "nothing to choose"),
        ({"choose": "cut"}, "NAME=LOW:HIGH"),
        ({"choose": "cut=1:0"}, "must rise"),
        ({"choose": "cut=0:1.5"}, "cannot be negative"),
        ({"choose": "betta=0:1"}, "Did you mean 'beta'"),
        ({"choose": "beta=0:1", "vary": {"beta": (0, 1)}}, "cannot also be set or varied"),
        ({"choose": "x=0:1", "scale": "beta=x*y@3"}, "Unknown name 'y'"),
        ({"minimize": None}, "needs one aim"),
        ({"minimize": "cut", "weekly": "cut"}, r"Write sum\(cut\)"),
        ({"choose": "beta=0:1", "minimize": "beta", "weekly": "beta"}, r"Write sum\(beta\)"),
        ({"minimize": "sum(peak.I)"}, "has none"),
        ({"subject_to": "peak.I"}, "compares nothing"),
        ({"subject_to": "cut == 0.5"}, "compares two things"),
        ({"subject_to": "peak.I <= 50,000"}, "without commas"),
        ({"subject_to": "P(peak.I > 9) <= 5"}, "between 0 and 1"),
        ({"subject_to": ["peak.I < 1, 2", "cut < 0, 1"]}, "Only one"),
        ({"tail": 0.95}, "give 0.05"),
        ({"tail": 0.05}, "no tail"),
        ({"since": 100}, "later until"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(sj.InputError, match=message):
        sj.optimize(TOWN, **{"choose": "cut=0:1", "minimize": "peak.I"} | given)


@given(
    st.sampled_from(["<=", ">="]),
    st.sampled_from(["<", ">"]),
    st.integers(1, 99),
    st.floats(0.02, 0.98),
)
def test_a_chance_holds_as_it_reads(outer, inner, level, chance):
    aim = constraint_of(Ensemble(TOWN, 100), f"P(peak.I {inner} {level}) {outer} {chance}")
    values = np.arange(100) + 0.5
    share = (level if inner == "<" else 100 - level) / 100
    assert aim.value(values) == pytest.approx(share)
    if abs(share - chance) > 1e-6:
        assert aim.holds(values) == (share <= chance if outer == "<=" else share >= chance)
    assert aim.holds(values) or aim.excess(values) > 0


@given(st.text("P()<>=.,%1 Ipeak@sum", max_size=24))
def test_any_constraint_is_read_or_refused(text):
    try:
        aim = constraint_of(Ensemble(TOWN, 1), text)
    except sj.InputError:
        return
    assert np.isfinite(aim.limit)


def test_the_plan_does_not_replace_its_source(command, tmp_path):
    (tmp_path / "plan.toml").write_text('model = "sir"')
    done = command(
        "optimize", "plan.toml", "--choose", "cut=0:1", "--minimize", "cut", "--out", "."
    )
    assert (done.code, (tmp_path / "plan.toml").read_text()) == (2, 'model = "sir"')
