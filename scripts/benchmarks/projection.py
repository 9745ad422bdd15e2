"""`seirjax project` as a whole command with a warm cache, over the imports, and its peak memory."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.commands import IMPORTS, environment_in
from benchmarks.timing import Measurement, interleaved

_SCENARIOS = ("earlier: beta.step.at-=7", "none: beta.step.factor=1")
_DRAWS, _MANY_DRAWS = 1000, 20_000
_WITH_MEMORY = """
import sys
from seirjax.cli.main import main
status = main(sys.argv[1:])
from benchmarks.batch import peak_memory
print(peak_memory())
sys.exit(status)
"""


def run(repeats: int, device: str, shared: Path) -> list[Measurement]:
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch)
        environment = environment_in(out, out / "cache")
        paths = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
        environment["PYTHONPATH"] = os.pathsep.join(paths)

        def python(*words: object) -> str:
            command = [sys.executable, *map(str, words)]
            done = subprocess.run(command, env=environment, capture_output=True, text=True)
            if done.returncode:
                raise SystemExit(done.stderr)
            return done.stdout

        def project(draws: int, *entry: str) -> str:
            options = ["--draws", draws, "--device", device, "--out", out / "results"]
            compared = [f"--compare={scenario}" for scenario in _SCENARIOS]
            return python(*entry, "project", out / "uk", *compared, *options)

        fit_file = shared / "data" / "studies" / "uk_lockdown.toml"
        python("-m", "seirjax", "fit", fit_file, "--device", device, "--out", out / "uk")
        python("-c", IMPORTS)
        project(_DRAWS, "-m", "seirjax")
        times = interleaved(
            {
                "imports": lambda: python("-c", IMPORTS),
                "project": lambda: project(_DRAWS, "-m", "seirjax"),
            },
            repeats,
        )
        memory = [int(project(n, "-c", _WITH_MEMORY).split()[-1]) for n in (_DRAWS, _MANY_DRAWS)]
    ratio = times["project"].median / times["imports"].median
    return [
        Measurement(
            f"`project` of the UK's lockdown, three scenarios of {_DRAWS:,} draws, again",
            f"{times['project']} s, {ratio:.1f} times the imports' {times['imports']} s",
        ),
        Measurement(
            f"its peak memory with {_DRAWS:,} draws, and with {_MANY_DRAWS:,}",
            ", and ".join(f"{each / 1e9:.2f} GB" for each in memory),
        ),
    ]
