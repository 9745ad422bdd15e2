"""index.html: every region's fit in a line, with a link to its report."""

import math
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

from seirjax.data.timeline import spoken
from seirjax.io.readable import listed, rounded
from seirjax.plots.fit_panels import FitLike
from seirjax.report.course import r0_is_known
from seirjax.report.opening import long_vectors, shortened
from seirjax.report.pages import render, script
from seirjax.report.present import percent
from seirjax.report.verdict import FITS, ROUGHLY, verdict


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
        standing=standing(fits),
        script=script("sort.js"),
        reasons=reasons,
        with_r=any("Rt" in fit.fitted for fit in fits.values()),
        joint=joint,
        common=list(map(_common, joint.parameters.itertuples())) if joint else [],
    )
    (folder / "index.html").write_bytes(page)


def standing(fits: Mapping[str, FitLike]) -> str:
    """Count the regions where the epidemic is growing, and those where it is shrinking."""
    ways = Counter(fit.present.direction for fit in fits.values() if fit.present)
    if not ways:
        return "The model has no R, so it does not say where the epidemic is growing."
    order = ("growing", "probably growing", "probably shrinking", "shrinking", "unclear")
    parts = [f"{way} in {ways[way]:,}" for way in order if ways[way]]
    days = {fit.cases.table.index[-1] for fit in fits.values()}
    when = f"On {spoken(days.pop())}" if len(days) == 1 else "At each region's last report"
    return f"{when}, the epidemic was {listed(parts)} of the {len(fits):,}."


def _common(row: Any) -> dict[str, str]:
    interval = "" if math.isnan(row.lower) else f"{rounded(row.lower)} to {rounded(row.upper)}"
    numbers = {"estimate": rounded(row.estimate), "interval": interval}
    return {"name": row.Index, "status": row.status} | numbers


def _row(region: str, fit: FitLike, subfolder: str) -> dict[str, Any]:
    label, vectors = verdict(fit).label, long_vectors(fit.parameters.index)
    row: dict[str, Any] = {
        "region": region,
        "link": f"{quote(subfolder)}/report.html",
        "span": fit.cases.span,
        "fits": fit.describes_data,
        "verdict": label,
        "sound": label in (FITS, ROUGHLY),
        "warnings": [shortened(each, vectors) for each in fit.warnings],
        "r0": None,
        "now": None,
    }
    if "R0" in fit.derived.index:
        r0 = fit.derived.loc["R0"]
        row["r0"] = _cell(r0["estimate"], r0["lower"], r0["upper"], r0["status"], r0_is_known(fit))
    if now := fit.present:
        status = now.status if now.free else "the model's"
        row["now"] = _cell(now.r.estimate, now.r.lower, now.r.upper, status, status == "determined")
        chance = now.probability_growing
        row["now"] |= {"direction": now.direction, "chance": "", "chance_key": ""}
        if not math.isnan(chance):
            row["now"] |= {"chance": percent(chance), "chance_key": chance}
    return row


def _cell(estimate: float, lower: float, upper: float, status: str, known: bool) -> dict[str, Any]:
    ends = ("unbounded" if math.isnan(end) else rounded(end) for end in (lower, upper))
    return {
        "key": float(estimate),
        "estimate": rounded(estimate),
        "interval": "" if status == "fixed" else " to ".join(ends),
        "status": status,
        "known": known,
    }
