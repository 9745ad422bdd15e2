"""Publishers' files by name: cached, and kept only if they arrive whole."""

import csv
import os
import tempfile
import time
from pathlib import Path
from typing import IO

from seirjax.data.publishers.formats import PLAIN, recognize
from seirjax.data.tables.unpack import check_size
from seirjax.errors import NoResultError

JHU_LOOKUP = "UID_ISO_FIPS_LookUp_Table.csv"
# This is of silence, so a slow download that keeps coming is never cut off.
TIMEOUT_SECONDS = 30.0

_JHU = "https://raw.githubusercontent.com/CSSEGISandData/COVID-19/master/csse_covid_19_data"
DOWNLOADS = {
    "jhu": (
        *(
            f"{_JHU}/csse_covid_19_time_series/time_series_covid19_{series}_global.csv"
            for series in ("confirmed", "deaths", "recovered")
        ),
        f"{_JHU}/{JHU_LOOKUP}",
    ),
    "owid": ("https://catalog.ourworldindata.org/garden/covid/latest/compact/compact.csv",),
    "who": (
        "https://srhdpeuwpubsa.blob.core.windows.net/whdh/COVID/WHO-COVID-19-global-daily-data.csv",
    ),
}
# These are still updated, and are fetched again when the copy is a day old.
_LIVING = {"owid", "who"}
_DAY = 86_400
_CHUNK = 2**20


def download_folder() -> Path:
    from platformdirs import user_cache_path

    return Path(os.environ.get("SEIRJAX_CACHE") or user_cache_path("seirjax")) / "downloads"


def fetch(name: str) -> tuple[list[Path], str]:
    """Get a publisher's files of counts, with a note on their age if they are from the cache."""
    folder, mirror = download_folder(), os.environ.get("SEIRJAX_MIRROR")
    paths, note = [], ""
    for url in DOWNLOADS[name]:
        path = folder / url.rpartition("/")[2]
        paths.append(path)
        age = (time.time() - path.stat().st_mtime) / _DAY if path.is_file() else None
        failure = ""
        if age is None or (name in _LIVING and age >= 1):
            try:
                _download(f"{mirror.rstrip('/')}/{path.name}" if mirror else url, path)
                continue
            except NoResultError:
                if age is None:
                    raise
                failure = " A newer one could not be fetched."
        old = "less than a day" if age < 1 else "1 day" if age < 1.5 else f"{age:.0f} days"
        note = f"The cached download of {name} is {old} old.{failure}"
    return [path for path in paths if path.name != JHU_LOOKUP], note


def _download(url: str, path: Path) -> None:
    from http.client import HTTPException, IncompleteRead

    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as scratch:
            partial = Path(scratch) / path.name
            with partial.open("w+b") as file:
                _receive(url, file)
                _check_table(file, path.name)
            partial.replace(path)
    except (OSError, HTTPException, ValueError, csv.Error) as error:
        cause = getattr(error, "reason", error)
        if isinstance(cause, TimeoutError):
            cause = f"it timed out after {TIMEOUT_SECONDS:g} seconds of silence"
        elif isinstance(error, IncompleteRead):
            cause = "it was cut off"
        raise NoResultError(
            f"Cannot download {url} to {path.parent}: {cause}. Check the network and try again, "
            "or get the file another way and give it with --data."
        ) from error


def _receive(url: str, file: IO[bytes]) -> None:
    from urllib.request import urlopen

    with urlopen(url, timeout=TIMEOUT_SECONDS) as response:
        promised = int(response.headers.get("Content-Length") or 0)
        check_size(promised, "The file")
        while chunk := response.read(_CHUNK):
            file.write(chunk)
            check_size(file.tell(), "The file")
    if file.tell() < promised:
        raise ValueError(f"it was cut off after {file.tell():,} of {promised:,} bytes")


def _check_table(file: IO[bytes], name: str) -> None:
    """Refuse a log-in page, or a transfer of no stated length that broke off, before caching."""
    size = file.tell()
    file.seek(0)
    header = next(csv.reader([file.readline(_CHUNK).decode(errors="replace")]), [])
    if recognize(header) is PLAIN:
        raise ValueError(f"the server sent something other than {name}")
    file.seek(max(0, size - _CHUNK))
    lines = file.read().decode(errors="replace").strip().splitlines()
    if len(lines) < 2 or len(next(csv.reader(lines[-1:]))) < len(header):
        raise ValueError("it was cut off")
