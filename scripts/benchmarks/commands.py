"""Whole commands as users run them, over the time that it takes to import the libraries."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.timing import Measurement, interleaved

IMPORTS = "import jax, diffrax, optax, pandas, matplotlib.pyplot"


def environment_in(scratch: Path, cache: str | Path) -> dict[str, str]:
    """Keep Python's bytecode and the compiled programs, as an ordinary installation does."""
    environment = {"PYTHONPYCACHEPREFIX": str(scratch / "bytecode"), **os.environ}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    return environment | {"SEIRJAX_CACHE": str(cache), "SEIRJAX_COMPILE_CACHE": "1"}


def run(repeats: int, device: str, shared: Path) -> list[Measurement]:
    with tempfile.TemporaryDirectory() as scratch:
        out, caches = Path(scratch), []

        def python(*words: object, empty_cache: bool = False) -> None:
            if empty_cache:
                caches.append(tempfile.mkdtemp(dir=out))
            environment = environment_in(out, caches[-1])
            command = [sys.executable, *map(str, words)]
            done = subprocess.run(command, env=environment, capture_output=True, text=True)
            if done.returncode:
                raise SystemExit(done.stderr)

        def command(*words: object, empty_cache: bool) -> None:
            options = ("--device", device, "--out", out / "results")
            python("-m", "seirjax", *words, *options, empty_cache=empty_cache)

        def data(country: str) -> tuple[object, ...]:
            return "--data", shared / "data" / "jhu", "--country", country

        million = ("batch", "uruguay", "--vary", "beta=0.5:1.5", "--samples", 10**6)
        contenders = {
            "importing JAX, diffrax, optax, pandas and matplotlib": lambda: python("-c", IMPORTS),
        }
        for name, words in {
            "`fit --country Italy`": ("fit", *data("Italy")),
            "`forecast --country Italy`": ("forecast", *data("Italy"), "--end", "2020-11-01"),
            "`batch` of a million runs, table written": million,
        }.items():
            contenders[f"{name}, empty cache"] = lambda w=words: command(*w, empty_cache=True)
            contenders[f"{name}, again"] = lambda w=words: command(*w, empty_cache=False)
        python("-c", IMPORTS, empty_cache=True)
        command("fit", *data("Italy"), empty_cache=False)
        times = interleaved(contenders, repeats)
    imports = next(iter(times.values())).median
    return [
        Measurement(name, f"{timing} s, {timing.median / imports:.1f} times the imports")
        for name, timing in times.items()
    ]
