import json
import os
import re
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import seirjax as sj
from seirjax.batch import refinement
from seirjax.batch.kernel import fixed_steps
from seirjax.batch.runs import Work
from seirjax.model.formulas.formula import Formula
from seirjax.projection.summaries import Summary
from seirjax.runtime import devices
from seirjax.runtime.threads import computing_on

pytestmark = pytest.mark.slow

GPU = SimpleNamespace(platform="gpu")
BETA = np.geomspace(0.1, 20, 90)
ON_SEVERAL = """
import jax, json, numpy as np, seirjax as sj
from seirjax.batch import refinement as batch

used, solver = set(), batch._solver
batch._solver = lambda *given: used.add(jax.default_device.value.id) or solver(*given)
table = {"beta": np.geomspace(0.1, 20, 90)}
found = sj.simulate_batch("sir", table, days=30, outputs="peak.I", chunk=10, device="cpu")
print(json.dumps([sorted(used), found.table["peak.I"].tolist()]))
"""


@pytest.fixture(scope="module")
def on_one():
    return sj.simulate_batch("sir", {"beta": BETA}, days=30, outputs="peak.I", device="cpu")


def test_several_devices_share_the_work_and_agree_with_one(on_one):
    forced = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    printed = subprocess.check_output([sys.executable, "-c", ON_SEVERAL], env=forced)
    used, peaks = json.loads(printed)
    assert used == [0, 1, 2]
    np.testing.assert_allclose(peaks, on_one.table["peak.I"], rtol=1e-12)


def test_the_layout_for_a_gpu_gives_the_same_runs_and_solves_few_again(on_one, monkeypatch):
    sent, parts = [], refinement.parts

    def recorded(*arguments):
        for rows, part in parts(*arguments):
            sent.append(part["beta"].size)
            yield rows, part

    monkeypatch.setattr(refinement, "parts", recorded)
    kernel = Work(on_one.scenario, (Summary("peak", Formula("I")),)).kernel
    beta = np.concatenate([BETA, np.full(8000, 0.2)])
    with jax.enable_x64(True):
        solved = refinement.solve_batch(kernel, {}, {"beta": beta}, "float64", GPU)
    np.testing.assert_allclose(solved.summaries[0, :90], on_one.table["peak.I"], rtol=1e-12)
    assert sent[0] == 8192
    assert set(sent[1:]) == {1024}


@given(st.integers(1, 2**19), st.integers(1, 2**19), st.integers(100, 10**6))
def test_a_gpu_pads_runs_to_under_twice_their_number(some, others, bytes_a_run):
    width, _ = devices.batch_sizes(GPU, some + others, bytes_a_run, some)
    assert -(-some // width) * width < max(2 * some, 1025)


def test_a_fit_stays_on_the_cpu_beside_a_gpu(monkeypatch):
    cpus = devices.select("cpu")
    monkeypatch.setattr(devices, "_local", lambda backend: [GPU] if backend == "gpu" else cpus)
    assert devices.select("auto") == [GPU]
    with computing_on("auto"):
        assert jax.numpy.zeros(1).devices() == {cpus[0]}


def test_float32_products_of_matrices_keep_their_digits_on_cuda():
    model = sj.models.sir().stratify({"a": 1e3, "b": 2e3}, contacts=[[2, 1], [0.5, 1]])
    kernel = Work(sj.Scenario(model, days=5), (Summary("peak", Formula("I")),)).kernel

    def batch(beta):
        return fixed_steps(kernel, "float32", {}, {"beta": beta * np.ones((1, 8))}, 1, 1)

    def r0(beta):
        return sj.r0(model, {"beta": beta}, precision="float32")

    for function in (batch, jax.grad(r0)):
        with jax.enable_x64(function is batch):
            text = jax.export.export(jax.jit(function), platforms=["cuda"])(0.3).mlir_module()
        products = re.findall(r"stablehlo.dot_general.*xf32>", text)
        assert products
        assert [each for each in products if "HIGHEST" not in each] == []


@given(st.integers(1, 10**9), st.integers(100, 10**6), st.integers(1, 256))
def test_a_gpus_memory_does_not_grow_with_the_runs(runs, bytes_a_run, workers):
    width, blocks = devices.batch_sizes(GPU, runs, bytes_a_run)
    assert 0 < width * blocks * bytes_a_run <= 2**30
    assert 0 < devices.chunk_size(True, runs, workers, bytes_a_run, False) * bytes_a_run <= 2**30
