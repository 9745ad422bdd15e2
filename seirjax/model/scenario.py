"""A scenario: a model with the numbers for one run of it."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from seirjax.errors import InputError
from seirjax.model.model import Model
from seirjax.model.values import checked

_MOST_DAYS = 100_000


@dataclass(frozen=True)
class Scenario:
    """What `simulate`, `simulate_batch` and `sensitivity` start from.

    The numbers stand apart from the model, so that changing them compiles nothing.

    Args:
        parameters: Values that replace the model's defaults, initial values included.
        start: The date of day 0, if it has one.
    """

    model: Model
    parameters: Mapping[str, Any] = field(default_factory=dict)
    days: int = 180
    start: datetime.date | None = None
    name: str = ""
    description: str = ""

    def __post_init__(self) -> None:
        checked(self.model, self.parameters)
        if type(self.days) is not int or not 1 <= self.days <= _MOST_DAYS:
            raise InputError(
                f"days must be a whole number from 1 to {_MOST_DAYS:,}, not {self.days!r}."
            )
        if self.start is not None and not (
            isinstance(self.start, datetime.date) and 1 < self.start.year < 9700
        ):
            raise InputError(f"start must be a date from year 2 to 9699, not {self.start!r}.")
