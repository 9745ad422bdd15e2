"""The trial of a kernel in another process, on machines where kernels work, err or crash."""

import subprocess
import sys
from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest

import seirjax as sj
from seirjax.runtime import kernel_trial, programs

pytestmark = pytest.mark.slow

FAULTS = {
    "exit code": "import os; from seirjax.kernels import native; "
    "native.Kernel.__call__ = lambda *_: os._exit(132)",
    "differ from XLA's": "from seirjax.kernels import elementwise; "
    "elementwise._LN2[elementwise.F64] = (0.69314, 0.0)",
}


def total(x):
    return jnp.sum(x)


@pytest.fixture
def afresh(tmp_path, monkeypatch, caplog):
    """Compile as a new process would. Gives its log, and how many trials there have been."""
    monkeypatch.setenv("SEIRJAX_CACHE", str(tmp_path))
    monkeypatch.delenv("SEIRJAX_KERNELS", raising=False)
    trials, run, begin = [], subprocess.run, kernel_trial._begun.__wrapped__
    monkeypatch.setattr(subprocess, "run", lambda *a, **k: trials.append(a) or run(*a, **k))
    monkeypatch.setattr(programs, "_slot", lambda _: [])

    def compile_one(size):
        monkeypatch.setattr(kernel_trial, "_begun", cache(begin))
        caplog.clear()
        x = np.ones(size, np.float32)
        with caplog.at_level("INFO", "seirjax"):
            assert programs.program(total, (), (x,), hot=False)(x) == size
        return caplog.text, len(trials)

    return compile_one


def test_a_machine_is_tried_once(afresh):
    for size in (3, 4):
        log, trials = afresh(size)
        assert ("runs as a kernel" in log, "note" in log, trials) == (True, False, 1)


@pytest.mark.parametrize("words", FAULTS)
def test_a_failed_trial_is_remembered_and_xla_takes_over_with_a_note(words, afresh, monkeypatch):
    monkeypatch.setattr(kernel_trial, "_CODE", f"{FAULTS[words]}; {kernel_trial._CODE}")
    for size in (3, 4):
        log, trials = afresh(size)
        assert ("runs as XLA" in log, words in log, trials) == (True, True, 1)
    table = sj.simulate_batch("sir", {"beta": 0, "gamma": [0.1, 0.2]}, days=5).table
    np.testing.assert_allclose(table["final.I"], table["peak.I"] * np.exp([-0.5, -1]), rtol=1e-6)


def test_a_trial_that_cannot_run_is_tried_again_unless_the_user_vouches(afresh, monkeypatch):
    monkeypatch.setattr(sys, "executable", "no-such-python")
    for size in (1, 2):
        log, trials = afresh(size)
        assert ("runs as XLA" in log, "could not run" in log, trials) == (True, True, size)
    monkeypatch.setenv("SEIRJAX_KERNELS", "1")
    assert "runs as a kernel" in afresh(3)[0]
