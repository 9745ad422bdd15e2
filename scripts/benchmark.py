"""Time seirjax beside its peers, on the same cores, and print the table of docs/performance.md.

It needs the `benchmark` and `nuts` extras. The fits also need the public data (--shared).
"""

import argparse
import inspect
import os
import platform
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

from benchmarks.timing import Comparison, Measurement

PARTS = (
    "fit",
    "commands",
    "draws",
    "projection",
    "plans",
    "batch",
    "models",
    "drift",
    "sobol",
    "nuts",
    "waves",
    "flu",
    "reading",
    "strata",
    "fit_sizes",
    "joint",
    "petab_fits",
    "particle_filter",
)


def machine() -> str:
    from seirjax.runtime.devices import cores

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    named = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    libraries = [
        f"{name} {version(name)}" for name in ("jax", "diffrax", "llvmlite", "scipy", "numba")
    ]
    return (
        f"{cores()} cores of {named[0] if named else platform.processor()}; "
        f"Python {platform.python_version()}, {', '.join(libraries)}."
    )


def row(result: Comparison) -> str:
    cells = [
        result.work,
        result.peer,
        result.ours,
        result.theirs,
        f"**{result.ratio:.3g}**",
    ]
    return f"| {' | '.join(map(str, cells))} | {result.note} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of: {', '.join(PARTS)}")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    parser.add_argument(
        "--shared", type=Path, default=Path(__file__).resolve().parents[2] / "shared"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no part is named {', '.join(unknown)}")
    # Compiling is timed here, so nothing may come from an earlier run. Each peer's process is one
    # core, and must not start threads of its own.
    os.environ |= {"SEIRJAX_COMPILE_CACHE": "0", "OPENBLAS_NUM_THREADS": "1"}

    print(machine(), "Times are in seconds: the median, and the range.", end="\n\n")
    print("| work | peer | seirjax | the peer | ratio | agreement |", "|---" * 6 + "|", sep="\n")
    measurements = []
    for part in arguments.parts or PARTS:
        run = import_module(f"benchmarks.{part}").run
        wanted = inspect.signature(run).parameters
        if "shared" in wanted and not arguments.shared.is_dir():
            print(f"Skipping {part}: there is no {arguments.shared}.", file=sys.stderr)
            continue
        for result in run(
            **{name: getattr(arguments, name) for name in vars(arguments).keys() & wanted}
        ):
            if isinstance(result, Measurement):
                measurements.append(f"| {result.what} | {result.value} |")
            else:
                print(row(result), flush=True)
    print("", "| work | measured |", "|---|---|", *measurements, sep="\n")


if __name__ == "__main__":
    main()
