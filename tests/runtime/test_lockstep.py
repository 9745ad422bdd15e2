"""Regions and draws in step, as on a GPU. The CPU stands in for one, through XLA."""

from collections import Counter
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import seirjax as sj
from seirjax.runtime import devices, lockstep
from seirjax.runtime.programs import program
from seirjax.runtime.threads import map_in_step, map_on_cores, unlocked_property


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    @contextmanager
    def rehearsal():
        calls = Counter()
        monkeypatch.setenv("SEIRJAX_KERNELS", "0")
        with devices.rehearsing(lambda call: calls.update([call.name])):
            yield calls

    return rehearsal


def collatz(n):
    return jnp.where(n % 2, 3 * n + 1, n // 2)


def length(n):
    n, count = np.int32(n), 0
    while n != 1:
        n, count = program(collatz, (), (n,), hot=False)(n), count + 1
    return count


# OEIS A006577, from 1.
LENGTHS = [0, 1, 7, 2, 5, 8, 16, 3, 19, 6, 14, 9]


def test_tasks_of_unlike_lengths_cost_the_calls_of_the_longest(as_on_a_gpu):
    with as_on_a_gpu() as calls:
        assert map_in_step(length, range(1, 13)) == LENGTHS
    assert calls == {"collatz": 19}


@pytest.mark.parametrize(
    ("inner", "room"), [(map_in_step, 64), (map_in_step, 0), (map_on_cores, 64)]
)
def test_a_task_may_have_tasks_of_its_own(as_on_a_gpu, monkeypatch, inner, room):
    monkeypatch.setattr(lockstep, "MOST_TASKS", 8)
    monkeypatch.setattr(lockstep, "_MOST_PARENTS", room)
    with as_on_a_gpu():
        found = map_in_step(lambda n: inner(length, range(n, n + 4)), [1, 5, 9], at_once=2)
    assert np.ravel(found).tolist() == LENGTHS


def test_an_error_in_one_task_ends_the_others(as_on_a_gpu):
    with as_on_a_gpu(), pytest.raises(ZeroDivisionError):
        # From 0, a task would never end.
        map_in_step(lambda n: length(n) / 0, [0, 6])


def test_a_cached_property_does_not_hold_up_the_others(as_on_a_gpu):
    class Own:
        found = unlocked_property(lambda self: length(6))

    with as_on_a_gpu() as calls:
        assert map_in_step(lambda own: own.found, [Own(), Own(), Own()]) == [8] * 3
    assert calls == {"collatz": 8}


def test_calls_are_split_when_memory_runs_out(as_on_a_gpu):
    def small_card(call):
        if call.arguments[0].size > 4:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    with as_on_a_gpu(), devices.rehearsing(small_card):
        assert map_in_step(length, range(1, 13)) == LENGTHS


def waves(count):
    days = np.arange(30)
    means = [3000 / np.cosh((days - 20 - n) / 7) ** 2 for n in range(count)]
    reports = np.random.default_rng(0).poisson(means)
    names = np.repeat(list("ABCD"[:count]), 30)
    columns = {"region": names, "day": np.tile(days, count), "new_cases": reports.ravel()}
    return pd.DataFrame(columns | {"population": 1e5})


SETTINGS = {"fix": {"gamma": 0.2}, "starts": 4, "retries": False}


@pytest.mark.study
def test_regions_share_each_program_and_get_the_cpus_answers(as_on_a_gpu):
    expected = sj.fit_regions("sir", waves(4), **SETTINGS)
    with as_on_a_gpu() as calls:
        found = sj.fit_regions("sir", waves(4), **SETTINGS)
    for name in "ABCD":
        ours, theirs = (each[name].parameters[["estimate", "lower"]] for each in (found, expected))
        np.testing.assert_allclose(ours, theirs, rtol=1e-3)
    # Each region alone searches and polishes.
    assert calls["fit_loop"] < 2 * 4


@pytest.mark.study
def test_draws_share_each_program_and_are_the_cpus(as_on_a_gpu):
    fit = sj.fit("sir", waves(1), **SETTINGS)
    expected = fit.sample(60)
    with as_on_a_gpu() as calls:
        found = fit.sample(60)
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    # Each draw alone descends twice, and is weighed twice.
    assert 0 < calls["tilted"] <= 16
