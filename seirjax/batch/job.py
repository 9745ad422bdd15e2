"""`Job`: a batch's work, with what it takes to cut it up, run it and explain its failures."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax

from seirjax.batch.design import check_names
from seirjax.batch.fingerprint import behaviour, digest
from seirjax.batch.refinement import MOST_FLOAT32_STEPS, Columns
from seirjax.batch.runs import RunResults, Work, problems, run_chunk
from seirjax.model.formulas.formula import Formula
from seirjax.projection.summaries import Incidence, OfSolution, Part
from seirjax.runtime import devices


@dataclass(frozen=True)
class Job(Work):
    """Work for the batch's own loop. `Rollouts` takes whatever that cannot hold."""

    def check(self, names: list[str]) -> None:
        check_names(self.scenario, names)

    def run(self, columns: Columns, device: jax.Device) -> RunResults:
        return run_chunk(self, columns, device)

    def problems(self, names: list[str]) -> list[str]:
        """List the reasons that `RunResults.problem` numbers."""
        return problems(self.scenario, names)

    def fingerprint(self, columns: Columns) -> tuple[str, list[float]]:
        return digest(self, columns), behaviour(self, columns)

    def chunk_size(self, on_gpu: bool, runs: int, workers: int) -> int:
        kernel = self.kernel
        stiff = kernel.model.stiff and bool(kernel.formulas)
        return devices.chunk_size(on_gpu, runs, workers, kernel.bytes_a_run, stiff)

    def against_float32(self) -> str | None:
        """Give the reason why float32 is too coarse for this work, if there is one."""
        if self.scenario.days > MOST_FLOAT32_STEPS:
            return "float32's rounding would build up over so many days"
        if any(isinstance(output, OfSolution) for output in self.outputs):
            return "an output function may need more digits than float32 has"
        if any(isinstance(output, Incidence) for output in self.outputs):
            return "incidence is a difference of totals, and in float32 a small one would be lost"
        for formula in self.kernel.formulas:
            if _subtracts(formula, self.scenario.model.definitions):
                return f"{formula} subtracts, and in float32 a small difference would be lost"
        return None


def _subtracts(formula: Any, definitions: Mapping[str, Any]) -> bool:
    if not isinstance(formula, Formula):
        return True
    inner = (definitions[name] for name in formula.names if name in definitions)
    own = not isinstance(formula, Part) and "-" in formula.text
    return own or any(_subtracts(each, definitions) for each in inner)
