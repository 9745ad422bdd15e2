"""Adding later analyses of a saved fit to its report."""

import base64
import hashlib
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from seirjax.errors import NoResultError
from seirjax.fitting.storage.load import load_fit
from seirjax.fitting.storage.rerun import reruns
from seirjax.fitting.storage.saved import identity
from seirjax.io.files import staged
from seirjax.io.readable import readable
from seirjax.io.scenario_file import is_built_in
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.values import checked, flatten
from seirjax.report.fit_page import fit_page
from seirjax.report.pages import render

_REPORT = "report.html"
# Users' text is escaped, so it can never hold these comments.
_PLACE = b"<!-- additions -->"
_MOST_ROWS = 20
_MOST_CHANGES = 10


def fit_folder(source: str | Path) -> Path | None:
    """Find the folder of the saved fit that a SOURCE names, if it names one."""
    if isinstance(source, str) and is_built_in(source):
        return None
    path = Path(source).expanduser()
    folder = path.parent if path.name == "fit.json" else path
    return folder if (folder / "fit.json").is_file() else None


def add_to_report(
    source: str | Path, result: Any, picture: Path, subject: str = "", ran: Scenario | None = None
) -> list[str]:
    """If `source` is a saved fit, put the result in its report. Returns notes for the user.

    Additions live in the report and nowhere else, so a new fit starts with none.

    Args:
        result: Has a `title`, `notes` and `headlines()`.
        picture: Its PNG, whose name heads the section.
        subject: Tells results of one kind apart. One with the same subject is replaced.
        ran: The scenario behind it, if flags may have made that differ from the fit's.
    """
    if (folder := fit_folder(source)) is None:
        return []
    fit, path = load_fit(folder), folder / _REPORT
    changes = list(_changes(fit.scenario, ran)) if ran else []
    try:
        key, section = _section(result, picture, subject, changes)
        mark = identity(folder)
        page = path.read_bytes() if path.is_file() else b""
        if mark.encode() not in page or _PLACE not in page:
            in_index = all((folder.parent / n).is_file() for n in ("index.html", "regions.csv"))
            page = fit_page(fit, reruns(fit, folder, True), mark, in_index)
        page = re.sub(rb"(?s)<!-- addition %b -->.*?<!-- end %b -->\n" % (key, key), b"", page)
        with staged(folder, whole_run=False) as scratch:
            (scratch / _REPORT).write_bytes(page.replace(_PLACE, section + _PLACE, 1))
    except (NoResultError, OSError) as error:
        # The result itself is saved already.
        return [f"This could not be added to {path}. {error}"]
    return [f"This is now also in {path}."]


def _section(result: Any, picture: Path, subject: str, changes: list[str]) -> tuple[bytes, bytes]:
    key = hashlib.sha256(repr((picture.stem, subject, changes)).encode()).hexdigest()[:16]
    if len(changes) > _MOST_CHANGES:
        changes[_MOST_CHANGES:] = ["and more"]
    table, notes, image = result.headlines(), list(result.notes), picture.read_bytes()
    if len(table) > _MOST_ROWS:
        notes.append(f"The table shows the first {_MOST_ROWS} of {len(table):,} rows.")
    (pixels,) = struct.unpack(">I", image[16:20])
    return key.encode(), render(
        "addition.html",
        key=key,
        heading=picture.stem.capitalize(),
        title=result.title,
        changes=changes,
        picture=base64.b64encode(image).decode(),
        # Figures have 200 pixels an inch. Under 70, their text is too small to read.
        least=round(0.35 * pixels),
        most=pixels // 2,
        table=table.head(_MOST_ROWS).reset_index(drop=not any(table.index.names)),
        notes=notes,
    )


def _changes(fitted: Scenario, used: Scenario) -> Iterator[str]:
    """Say what --set, --scale and --days did, so that the result cannot pass for the fit's."""
    before, after = (flatten(s.model, checked(s.model, s.parameters)) for s in (fitted, used))
    for name, value in after.items():
        if name not in before or not np.isclose(value, before[name], rtol=1e-12, atol=0):
            yield f"{name} = {readable(float(value))}"
    if used.days != fitted.days:
        yield f"{used.days:,} days in place of {fitted.days:,}"
