"""forecast.json: what a forecast was asked for and what it said, for a later update."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from seirjax.data.timeline import plain
from seirjax.fitting.result import Fit
from seirjax.fitting.storage import saved
from seirjax.fitting.storage.load import load_fit
from seirjax.io.files import write_json

FILE = "forecast.json"
# Where a forecast keeps its copy of a fit that was made before it.
_COPY = "fit"


class _File(msgspec.Struct):
    format_version: int
    keywords: dict[str, Any]
    from_data: bool
    ends: list[str | float]
    quantiles: dict[str, list[list[float]]]


@dataclass(frozen=True)
class Issued:
    """A forecast as it was issued.

    Attributes:
        keywords: Those of `forecast` that are no settings of the fit.
        from_data: Whether its fit was made for it.
        ends: The last day of each week that it forecast.
    """

    fit: Fit
    keywords: dict[str, Any]
    from_data: bool
    ends: pd.Index
    quantiles: dict[str, np.ndarray]

    def write(self, folder: Path) -> None:
        quantiles = {series: weeks.tolist() for series, weeks in self.quantiles.items()}
        file = _File(1, self.keywords, self.from_data, list(map(plain, self.ends)), quantiles)
        write_json(msgspec.to_builtins(file), folder / FILE)
        home = folder if self.from_data else folder / _COPY
        home.mkdir(exist_ok=True)
        saved.write_record(self.fit, home)

    @classmethod
    def read(cls, folder: Path) -> "Issued":
        def opened(content: dict[str, Any]) -> "Issued":
            file = msgspec.convert(content, _File)
            fit = load_fit(folder if file.from_data else folder / _COPY)
            ends = pd.DatetimeIndex(file.ends) if fit.cases.dated else pd.Index(file.ends)
            quantiles = {n: np.reshape(x, (len(ends), -1)) for n, x in file.quantiles.items()}
            return cls(fit, file.keywords, file.from_data, ends, quantiles)

        return saved.read_versioned(folder / FILE, (), opened, "Name the folder of a forecast.")
