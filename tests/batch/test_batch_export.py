"""What a GPU would run, lowered for CUDA on a machine that has none."""

from functools import partial

import jax
import numpy as np
import pytest

import seirjax as sj
from seirjax.batch.kernel import Kernel, adaptive_steps, fixed_steps
from seirjax.model.formulas.formula import Formula
from seirjax.projection.summaries import Summary
from seirjax.sensitivities.local import value_and_jacobian

pytestmark = pytest.mark.slow

MODEL = sj.models.seiqrdp().vary("beta", sj.Step(30, 0.5))
PEAK = Summary("peak", Formula("Q"))
KERNEL = Kernel(MODEL, 180, (PEAK,), (Formula("D"),))


def exported(function, *arguments):
    with jax.enable_x64(True):
        program = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    assert program.platforms == ("cuda",)
    assert "callback" not in program.mlir_module()
    return program


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_the_batch_kernel(precision):
    columns = dict.fromkeys(["alpha", "beta.step.at"], np.ones((1, 4096)))
    program = exported(partial(fixed_steps, KERNEL, precision), {}, columns, 1, 1)
    assert (program.out_avals[0].shape, program.out_avals[0].dtype) == ((1, 4096), precision)


def test_the_implicit_fallback():
    exported(partial(adaptive_steps, KERNEL), {}, {"alpha": np.ones(1024)})


def test_the_gradient():
    point = np.ones(len(MODEL.elements))
    program = exported(partial(value_and_jacobian, MODEL, ("initial.S",), 180, PEAK), point, {})
    assert program.out_avals[1].shape == (181, point.size)


def test_the_gradient_in_reverse_mode():
    def deaths(beta):
        return sj.solve(MODEL, {"beta": beta}, 180, method=sj.FixedSteps(2))["D"][-1]

    exported(jax.grad(deaths), np.float64(1))
