"""index.html: every region's fit in a line, with a link to its report."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

from seirjax.io.readable import rounded
from seirjax.plots.fit_panels import FitLike
from seirjax.report.course import r0_is_known
from seirjax.report.pages import render


def write_index(
    fits: Mapping[str, FitLike],
    reasons: Mapping[str, str],
    subfolders: Mapping[str, str],
    folder: Path,
    joint: Any = None,
) -> None:
    """Write index.html. `joint` is what the regions of a joint fit have in common."""
    rows = [_row(name, fits[name], subfolders[name]) for name in sorted(fits, key=str.casefold)]
    models = ", ".join(dict.fromkeys(fit.model_name for fit in fits.values()))
    count = f"{len(rows):,} region{'s' * (len(rows) != 1)}"
    page = render(
        "index.html",
        title=f"{models} fitted {'jointly ' * bool(joint)}to {count}",
        rows=rows,
        reasons=reasons,
        with_r=any("Rt" in fit.fitted for fit in fits.values()),
        joint=joint,
        common=list(map(_common, joint.parameters.itertuples())) if joint else [],
    )
    (folder / "index.html").write_bytes(page)


def _common(row: Any) -> dict[str, str]:
    interval = "" if math.isnan(row.lower) else f"{rounded(row.lower)} to {rounded(row.upper)}"
    numbers = {"estimate": rounded(row.estimate), "interval": interval}
    return {"name": row.Index, "status": row.status} | numbers


def _row(region: str, fit: FitLike, subfolder: str) -> dict[str, Any]:
    row: dict[str, Any] = {
        "region": region,
        "link": f"{quote(subfolder)}/report.html",
        "span": fit.cases.span,
    }
    row |= {"fits": fit.describes_data, "converged": fit.converged}
    if "R0" not in fit.derived.index:
        return row | {"r0": "", "interval": "", "status": "no R0", "known": False}
    r0 = fit.derived.loc["R0"]
    ends = ("unbounded" if math.isnan(end) else rounded(end) for end in (r0["lower"], r0["upper"]))
    return row | {
        "r0": rounded(r0["estimate"]),
        "interval": " to ".join(ends),
        "status": r0["status"],
        "known": r0_is_known(fit),
    }
