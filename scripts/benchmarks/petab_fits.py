"""Two PEtab problems beside pyPESTO with AMICI, from the same starts and on the same cores.

It needs `pip install "amici[petab]" pypesto fides`. If that is in another environment, name its
Python in PYPESTO_PYTHON. AMICI's compiled models are kept in PYPESTO_MODELS, if that is set.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from benchmarks.timing import Comparison, Measurement, interleaved, require_agreement

import seirjax as sj
from seirjax.runtime.devices import cores

PROBLEMS = ("Bertozzi_PNAS2020", "Rahman_MBS2016")
STARTS = 16
# A start has reached the optimum when it is this near.
NEAR = 0.01


def starts_of(path: Path) -> list[dict[str, float]]:
    from seirjax.fitting.petab.parameters import choose_starts
    from seirjax.fitting.petab.setup import PetabSetup
    from seirjax.fitting.petab.study import read_study
    from seirjax.problems.settings import Settings

    setup = PetabSetup.of(read_study(path), Settings())
    return [
        {free.name: float(free.natural(w)) for free, w in zip(setup.free, start, strict=True)}
        for start in choose_starts(setup.estimated, STARTS, 0)
    ]


def worker(path: Path, models: Path, stack: ExitStack) -> subprocess.Popen:
    script = Path(__file__).with_name("petab_peer.py")
    command = [os.environ.get("PYPESTO_PYTHON", sys.executable), script, path, models]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    process = stack.enter_context(subprocess.Popen(command, text=True, **pipes))
    if not process.stdout.readline():
        raise SystemExit(f"pyPESTO could not load {path}. {__doc__}")
    return process


def compared(path: Path, stack: ExitStack, repeats: int) -> Iterator[Comparison | Measurement]:
    name, starts, ends = path.parent.name, starts_of(path), {}
    models = os.environ.get("PYPESTO_MODELS") or stack.enter_context(tempfile.TemporaryDirectory())
    workers = [worker(path, Path(models) / name, stack) for _ in range(cores())]

    def ours() -> None:
        ends["seirjax"] = np.array(sj.fit(path, starts=STARTS).search["objectives"])

    def theirs() -> None:
        for index, process in enumerate(workers):
            print(json.dumps(starts[index :: len(workers)]), file=process.stdin, flush=True)
        ends["pyPESTO"] = np.hstack([json.loads(process.stdout.readline()) for process in workers])

    began = time.perf_counter()
    ours()
    yield Measurement(
        f"{name}: seirjax's first fit, which compiles", f"{time.perf_counter() - began:.1f} s"
    )
    timings = interleaved({"seirjax": ours, "pyPESTO": theirs}, repeats)
    optima = [np.nanmin(values) for values in ends.values()]
    require_agreement(f"The optima of {name}", optima[0] - min(optima), 1e-4)
    reached = [np.sum(values < min(optima) + NEAR) for values in ends.values()]
    note = "optima {:.5f} and {:.5f}, which {} and {} starts reach".format(*optima, *reached)
    yield Comparison(f"{name}, {STARTS} starts", "pyPESTO, AMICI, Fides", *timings.values(), note)


def run(shared: Path, repeats: int) -> Iterator[Comparison | Measurement]:
    for name in PROBLEMS:
        (path,) = (shared / "data" / "petab" / name).glob("*.yaml")
        with ExitStack() as stack:
            yield from compared(path, stack, repeats)
