"""Run each fits/*/fit.toml again, and keep its tables and figure beside it, but not its data."""

import shutil
import sys
import tempfile
from pathlib import Path

import seirjax as sj
from seirjax.fitting.specify import specify

FITS = Path(__file__).resolve().parents[1] / "fits"

if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(path.parent.name for path in FITS.glob("*/fit.toml")):
        file = FITS / name / "fit.toml"
        joint = specify(file, {}).settings.joint
        fit = (sj.fit_regions if joint else sj.fit)(file)
        print(fit, end="\n\n")
        with tempfile.TemporaryDirectory() as scratch:
            fit.save(scratch)
            for kept in ("parameters.csv", "derived.csv", "regions.png" if joint else "fit.png"):
                shutil.copyfile(Path(scratch) / kept, FITS / name / kept)
