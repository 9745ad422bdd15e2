"""Run each fits/*/fit.toml again, and keep its tables and figure beside it, but not its data.

A folder with a what-if.toml is also projected, and keeps the outcomes and their figure.
"""

import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import seirjax as sj
from seirjax.fitting.specify import specify

FITS = Path(__file__).resolve().parents[1] / "fits"
# The further keywords of `project`, for the folders that need any.
PROJECTIONS: dict[str, dict[str, Any]] = {
    "first-waves-europe": {"outputs": ["reported.deaths", "attack_rate"], "draws": 400},
    "vaccination-switzerland": {"outputs": ["reported.admissions", "days_over.beds"], "draws": 200},
}


def keep(result: Any, folder: Path, *files: str) -> None:
    print(result, end="\n\n")
    with tempfile.TemporaryDirectory() as scratch:
        result.save(scratch)
        for name in files:
            shutil.copyfile(Path(scratch) / name, folder / name)


def make(folder: Path) -> None:
    file, scenarios = folder / "fit.toml", folder / "what-if.toml"
    joint = specify(file, {}).settings.joint
    fit = (sj.fit_regions if joint else sj.fit)(file)
    keep(fit, folder, "parameters.csv", "derived.csv", "regions.png" if joint else "fit.png")
    if scenarios.exists():
        result = sj.project(fit, scenarios, **PROJECTIONS.get(folder.name, {}))
        keep(result, folder, "outcomes.csv", "totals.csv" if joint else "projection.png")


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(path.parent.name for path in FITS.glob("*/fit.toml")):
        make(FITS / name)
