"""Whole jobs as kernels, against the same jobs on XLA."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import seirjax as sj
from seirjax.batch.kernel import Kernel, fixed_steps
from seirjax.model.formulas.formula import Formula
from seirjax.problems.objective import dense_model
from seirjax.problems.problem import evaluate
from seirjax.problems.settings import Settings
from seirjax.problems.setup import prepare
from seirjax.projection.summaries import KINDS, Summary
from seirjax.runtime.programs import lane_program, program

pytestmark = pytest.mark.slow


def both_ways(model, column, values, monkeypatch, precision="float64"):
    """One block of a batch, with each run in a lane and then by XLA."""
    last = Formula(model.compartments[-1])
    kernel = Kernel(model, 12, tuple(Summary(kind, last) for kind in KINDS[::2]), (last,))
    given = ({}, {column: np.reshape(values, (1, 8))}, 2, 1)
    with jax.enable_x64(True):
        ours = lane_program(fixed_steps, (kernel, precision), given, 8)(*given)
        monkeypatch.setenv("SEIRJAX_KERNELS", "0")
        assert lane_program(fixed_steps, (kernel, precision), given, 8) is None
        theirs = program(fixed_steps, (kernel, precision), given, hot=False)(*given)
    assert np.isfinite(theirs.curves[..., 0]).all()
    for name in ("summaries", "curves"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-9, 1e-9)
    np.testing.assert_array_equal(ours.error <= 1e-3, theirs.error <= 1e-3)


MODELS = {
    name: getattr(sj.models, name) for name in ("sir", "seir", "seiqrdp", "clinical", "waves")
}
MODELS["strata"] = lambda: (
    sj.models.seir()
    .stratify({f"g{i}": 1e4 * (1 + i) for i in range(9)}, contacts=0.1 + np.tri(9) / 5)
    .vary("beta", sj.Step(5.5, 0.5))
)


@pytest.mark.parametrize("name", MODELS)
def test_every_model(name, monkeypatch):
    people = [1e5, 1e6, 3e7, 1e9, 5e5, 2e5, np.nan, np.inf]
    both_ways(MODELS[name](), "N", people, monkeypatch)


def random_formula(random, depth):
    if not depth:
        return str(random.choice(["A / N", "B / N", "k", "t / 9", "0.7"]))
    forms = ["({} + {})", "({} * {})", "({} / (1 + {}))", "exp(-{})", "log(1 + {})", "sqrt({})"]
    forms += ["min({}, {})", "max({}, {})", "(1 + {}) ** -{}", "(1 + sin({}))", "abs(cos({}))"]
    return str(random.choice(forms)).format(*(random_formula(random, depth - 1) for _ in "ab"))


@pytest.mark.parametrize("seed", range(2))
def test_random_formulas(seed, monkeypatch):
    random = np.random.default_rng(seed)
    flows = [
        sj.Flow(f"f{at}", *pair, f"0.05 * {pair[0]} * {random_formula(random, 3)} * k")
        for at, pair in enumerate(["AB", "BA", "BC"])
    ]
    model = sj.Model("random", list("ABC"), flows, {"k": 1.0}, initial={"B": 100})
    both_ways(model, "k", [0.5, 0, 1e-9, 0.9, 0.3, 0.1, np.nan, 1], monkeypatch)


def test_the_objective_in_fifty_strata(outbreak, monkeypatch):
    sizes = {f"g{i}": 1e4 + 100 * i for i in range(50)}
    model = sj.models.sir().stratify(sizes, contacts=0.01 + np.tri(50) / 50)
    with jax.enable_x64(True):
        setup = prepare(sj.Scenario(model), outbreak[1], Settings(fix={"initial.I": 30}))
        ours = evaluate(dense_model, setup.problem, setup.guess, hot=True)
        monkeypatch.setenv("SEIRJAX_KERNELS", "0")
        theirs = evaluate(dense_model, setup.problem, setup.guess)
    for found, expected in zip(ours, theirs, strict=True):
        assert np.isfinite(found).all()
        np.testing.assert_allclose(found, expected, 1e-7, 1e-7)


def test_a_rate_that_no_kernel_can_hold_runs_on_xla_and_the_log_says_so(caplog):
    def rate(t, y, p):
        return jnp.sort(jnp.stack([p.k, 0.2 + 0 * t]))[0] * y.A

    model = sj.Model("sorted", ["A", "B"], [sj.Flow("f", "A", "B", rate)], {"k": 0.1})
    k = np.linspace(0.05, 0.4, 13)
    with caplog.at_level(logging.INFO, "seirjax"):
        found = sj.simulate_batch(model, {"k": k}, days=10, outputs="final.A").table["final.A"]
    np.testing.assert_allclose(found, 1e6 * np.exp(-10 * np.minimum(k, 0.2)), rtol=1e-6)
    assert "fixed_steps runs as XLA on the CPU, since no kernel can hold sort" in caplog.text


def test_verbose_says_which_way_a_command_ran(command):
    words = ("simulate", "sir", "--days", 7, "--quiet")
    assert "runs as a kernel" in command(*words, "--verbose").err
    assert "kernel" not in command(*words).err
