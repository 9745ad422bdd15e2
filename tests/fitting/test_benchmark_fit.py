"""The seiqrdp fit by the sqrt loss."""

from functools import partial

import best_fits
import interval_coverage as study
import jax
import numpy as np
import pytest
from benchmarks import fit_peers
from jax import export

import seirjax as sj
from seirjax.inference.search.multistart import choose_starts, descend_all, fit_loop
from seirjax.inference.search.optimizers import effort_of
from seirjax.inference.search.paths import quadratic_model
from seirjax.problems.objective import dense_model
from seirjax.problems.problem import compiled
from seirjax.problems.settings import Settings
from seirjax.problems.setup import prepare
from seirjax.runtime import programs

pytestmark = pytest.mark.slow

fit = partial(sj.fit, "seiqrdp", **best_fits.BENCHMARK_FIT)


def noise_free(seed):
    truth, totals, _ = study.seiqrdp(np.random.default_rng(seed))
    return truth, study.as_cases(totals)


def setup_for(cases, on_cpu, **settings):
    return prepare(sj.Scenario(sj.models.seiqrdp()), cases, Settings(**settings), on_cpu)


def test_noise_free_data_give_back_the_curves_and_what_they_determine():
    truth, cases = noise_free(0)
    result = fit(cases)
    assert result.converged
    for series in ("active", "recovered", "deaths"):
        observed = result.fitted[f"{series}_observed"]
        np.testing.assert_allclose(result.fitted[f"{series}_fitted"], observed, rtol=1e-3, atol=0.1)
    for name in ("lambda0", "lambda1", "kappa0", "kappa1"):
        assert result.parameters["estimate"][name] == pytest.approx(truth[name], rel=1e-3)
        assert result.parameters["status"][name] == "determined"


def test_the_loss_is_the_stated_sum_by_scipy():
    _, totals, _ = study.seiqrdp(random := np.random.default_rng(1))
    cases = study.as_cases({name: study.reports(x, 50, random) for name, x in totals.items()})
    result = fit(cases, starts=8)
    observed = cases.with_active().table[["active", "recovered", "deaths"]].to_numpy()
    w = np.log(result.parameters["estimate"][:10].to_numpy())
    solved = fit_peers.curves(observed, study.PEOPLE, w)
    expected = np.sum((np.sqrt(solved + 1) - np.sqrt(observed + 1)) ** 2) / 2
    assert result.loss == pytest.approx(expected, rel=1e-5)


def test_other_data_compile_nothing_and_a_seed_repeats(monkeypatch):
    fit(noise_free(0)[1], starts=4)
    monkeypatch.setattr(programs, "_build", lambda *_: pytest.fail("compiled again"))
    shorter = noise_free(2)[1].window(3, 50)
    first, again = (fit(shorter, starts=9, seed=5, bounds={"beta": (0.1, 3)}) for _ in range(2))
    assert first.parameters.equals(again.parameters)


def test_a_parameter_held_by_its_bound_is_marked():
    truth, cases = noise_free(0)
    result = fit(cases, starts=8, bounds={"kappa0": (1e-4, truth["kappa0"] / 2)})
    assert result.parameters["status"]["kappa0"] == "bound"
    assert result.parameters["estimate"]["kappa0"] == pytest.approx(truth["kappa0"] / 2, rel=1e-3)


def test_the_gradient_matches_finite_differences():
    setup = setup_for(noise_free(0)[1], True, free=["reporting.cases", "delay.deaths", "lead"])
    w = choose_starts(setup, 1, 0)[0] + 0.013
    with jax.enable_x64(True):
        at = compiled(dense_model, setup.problem, w, hot=False)
        steps = 1e-5 * np.eye(len(w))
        rises = [at(w + h).value - at(w - h).value for h in steps]
        np.testing.assert_allclose(at(w).gradient, np.array(rises) / 2e-5, rtol=1e-5)


def test_the_loop_for_a_gpu_exports_for_cuda_and_agrees_with_the_cpus():
    cases, limits = noise_free(0)[1], effort_of("gauss-newton").searching._replace(iterations=5)
    on_cpu, vectorized = (setup_for(cases, cpu, **best_fits.BENCHMARK_FIT) for cpu in (True, False))
    starts = choose_starts(on_cpu, 3, 0)
    bounds = tuple(
        np.tile(b, (3, 1)) for b in (on_cpu.problem.space.low, on_cpu.problem.space.high)
    )
    with jax.enable_x64(True):
        loop = jax.jit(fit_loop, static_argnums=(1, 2))
        exported = export.export(loop, platforms=["cuda"])(
            vectorized.problem, quadratic_model, "gauss-newton", starts, bounds, limits, None
        )
        ends = [
            descend_all(setup.problem, "gauss-newton", limits, starts)
            for setup in (on_cpu, vectorized)
        ]
    assert "stablehlo.while" in exported.mlir_module()
    assert "callback" not in exported.mlir_module()
    np.testing.assert_allclose(ends[0].value, ends[1].value, rtol=1e-6)


@pytest.mark.gpu
def test_a_gpu_fits_as_the_cpu_does():
    if jax.default_backend() != "gpu":
        pytest.skip("needs a GPU")
    fits = [
        fit(noise_free(0)[1], device=device).fitted["active_fitted"] for device in ("cpu", "gpu")
    ]
    np.testing.assert_allclose(*fits, rtol=1e-3)


@pytest.mark.study
def test_it_reaches_the_best_known_loss_in_every_reference_country(shared):
    rows = best_fits.reference(shared)
    fits = sj.fit_regions(
        "seiqrdp", best_fits.windows(shared, rows), **best_fits.BENCHMARK_FIT
    ).fits
    ratios = {name: fits[name].loss / best for name, best in rows["loss"].items()}
    assert {name: ratio for name, ratio in ratios.items() if not 0.98 < ratio < 1.005} == {}
