"""The sentences that a report opens with."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from seirjax.io.readable import some_of
from seirjax.plots.fit_panels import FitLike
from seirjax.report.course import summary

# More elements than this of one vector, such as a table's knots, are spoken of as a whole.
MOST_ELEMENTS = 12


def opening(fit: FitLike) -> list[str]:
    """Tell where the epidemic stands, how well it is fitted, its history, and what is left open."""
    return [*summary(fit), " ".join(_left_open(fit))]


def _estimated(fit: FitLike) -> Any:
    """Give the statuses of the estimated parameters, less those of the noise."""
    status = fit.parameters["status"]
    of_noise = status.index.map(fit.search["roles"].get) == "noise"
    return status[(status != "fixed") & ~of_noise]


def _left_open(fit: FitLike) -> Iterator[str]:
    status = _estimated(fit)
    vectors = long_vectors(fit.parameters.index)
    loose, bound = (
        status.index[~status.isin(["determined", "bound"])],
        status.index[status == "bound"],
    )
    if len(loose):
        yield (
            f"The data leave {len(loose)} of the {len(status)} estimated parameters undetermined: "
            f"{_named(loose, vectors)}."
        )
    if len(bound):
        yield f"A bound, and not the data, set {_named(bound, vectors)}."
    if status.empty:
        yield "Only the noise was estimated: all of the model's parameters were fixed."
    elif (status == "determined").all():
        taken = "" if fit.describes_data else "If the model were right, "
        sentence = f"{taken}the data {'would ' * bool(taken)}determine every estimated parameter."
        yield sentence[0].upper() + sentence[1:]


def vector_of(name: str) -> str:
    """Name the vector of an element such as `beta.table.day_14`."""
    return name.rpartition("_")[0]


def long_vectors(names: Iterable[str]) -> list[str]:
    counts = Counter(map(vector_of, names))
    return [vector for vector, count in counts.items() if vector and count > MOST_ELEMENTS]


def _named(names: Iterable[str], vectors: list[str]) -> str:
    counts = Counter(vector_of(name) if vector_of(name) in vectors else name for name in names)
    words = [
        f"{count} value{'s' * (count > 1)} of {name}" if name in vectors else name
        for name, count in counts.items()
    ]
    return some_of(words, 9)


def shortened(text: str, vectors: list[str]) -> str:
    """Replace each long list of one vector's elements in a text by their count."""
    for vector in vectors:
        element = rf"{re.escape(vector)}_[^\s,]*[^\s,.:]"
        for run in re.findall(rf"{element}(?:(?:, | and ){element}){{3,}}", text):
            names = re.findall(element, run)
            text = text.replace(run, f"{len(names)} values from {names[0]} to {names[-1]}", 1)
    return text
