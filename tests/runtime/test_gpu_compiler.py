"""Compiling for a GPU that is not there, and counting what the programs would ask of it."""

import subprocess
import sys

import pytest

from seirjax.runtime import devices, gpu_compiler
from seirjax.runtime.gpu_compiler import Cost, cost_of

PROGRAM = """HloModule example

%body.1 (p: (s32[], f64[8])) -> (s32[], f64[8]) {
  %p = (s32[], f64[8]{0}) parameter(0)
  %x = f64[8]{0} get-tuple-element(%p), index=1
  %sum = (s32[], /*index=1*/f64[8]{0}) fusion(%x), kind=kLoop, calls=%fused
  ROOT %copy = f64[8]{0} copy(%x), metadata={op_name="jit(f)/while(x)"}
}

%test.2 (p: (s32[], f64[8])) -> pred[] {
  ROOT %less = pred[] fusion(%p), kind=kLoop, calls=%compared
}

ENTRY %main.3 (x: f64[8]) -> f64[8] {
  %x = f64[8]{0} parameter(0)
  ROOT %loop = (s32[], f64[8]{0}) while(%x), condition=%test.2, body=%body.1, TURNS
}
"""


def test_only_a_loop_of_unknown_length_waits():
    known = 'backend_config={"known_trip_count":{"n":"9"}}'
    assert cost_of(PROGRAM.replace("TURNS", known)) == Cost(18, 0, True)
    assert cost_of(PROGRAM) == Cost(4, 2, False)


def test_without_the_plugin_the_error_says_what_to_install(command, monkeypatch):
    monkeypatch.setattr(devices, "plugins", dict)
    gpu_compiler.card_device.cache_clear()
    assert "`cuda` extra" in command("check", "--compile-for", "a100").err
    assert "needs --compile-for" in command("check", "--job", "fit").err


def compiled(card, *options):
    if not any("cuda" in name for name in devices.plugins()):
        pytest.skip("needs JAX's CUDA plugin, though no GPU")
    words = [sys.executable, "-m", "seirjax", "check", "--compile-for", card, *options]
    rows = subprocess.check_output(words, encoding="utf-8").splitlines()[2:]
    return {row.split()[0]: row.split()[1:] for row in rows}


@pytest.mark.slow
@pytest.mark.parametrize("card", gpu_compiler.CARDS)
def test_a_batch_never_waits_for_the_host(card):
    _, _, counts, launches, waits, _ = compiled(card, "--job", "batch")["batch"]
    assert (counts, waits) == ("exact", "0")
    assert 180 < int(launches) < 20 * 180


@pytest.mark.study
def test_every_job_compiles():
    found = compiled("h100")
    assert len(found) == 9
    assert all(int(row[-3]) > 0 for row in found.values())
