"""The driver's loop, on a solver whose errors are written down beforehand."""

from dataclasses import dataclass, replace

import pytest

from seirjax.inference.search.driver import minimize


@dataclass(frozen=True)
class Scripted:
    errors: tuple[float, ...]
    calls: str = ""
    accurate, misleading = 1, 10

    @property
    def error(self):
        return self.errors[0]

    def started(self, starts):
        return replace(self, calls=f"{self.calls}start ")

    def polished(self):
        return replace(self, calls=f"{self.calls}polish ")

    def refined(self):
        return Scripted(self.errors[1:], f"{self.calls}refine ")


@pytest.mark.parametrize(
    ("errors", "calls"),
    [
        ((1,), "start"),
        ((5, 0), "start refine polish"),
        ((float("inf"), 5, 11, 0), "start refine start refine polish refine start"),
    ],
)
def test_coarse_steps_are_polished_again_and_misleading_ones_start_again(errors, calls):
    assert minimize(Scripted(errors), None).calls.strip() == calls
