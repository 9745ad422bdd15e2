"""Timing contenders against each other, and the records that the benchmark's table is made of."""

import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Timing:
    """The seconds that each repeat took."""

    samples: tuple[float, ...]

    @property
    def median(self) -> float:
        return statistics.median(self.samples)

    def scaled(self, factor: float) -> "Timing":
        """For a peer that is timed on a part of the work."""
        return Timing(tuple(factor * seconds for seconds in self.samples))

    def __str__(self) -> str:
        return f"{self.median:.3g} ({min(self.samples):.3g} to {max(self.samples):.3g})"


@dataclass(frozen=True)
class Comparison:
    """One piece of work, done by seirjax and by a peer. `note` says how well the answers agree."""

    work: str
    peer: str
    ours: Timing
    theirs: Timing
    note: str = ""

    @property
    def ratio(self) -> float:
        return self.theirs.median / self.ours.median


@dataclass(frozen=True)
class Measurement:
    """A figure that has no peer, such as peak memory."""

    what: str
    value: str


def interleaved(
    contenders: Mapping[str, Callable[[], object]],
    repeats: int,
    clock: Callable[[], float] = time.perf_counter,
) -> dict[str, Timing]:
    """Time each contender `repeats` times, in turns, so that a slow spell falls on all alike.

    Nothing is warmed up here. A contender must wait for its own result.
    """
    samples: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(repeats):
        for name, contender in contenders.items():
            start = clock()
            contender()
            samples[name].append(clock() - start)
    return {name: Timing(tuple(seconds)) for name, seconds in samples.items()}


def require_agreement(what: str, difference: float, tolerance: float) -> None:
    """A speed means nothing if the answers differ."""
    if not difference <= tolerance:
        raise SystemExit(f"{what} differ by {difference:.3g}, which is over {tolerance:.3g}.")
