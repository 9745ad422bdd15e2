"""Batches that go through a projection's rollouts: reports, capacities, a drawn lead, chance."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from seirjax.batch.job import Job
from seirjax.batch.kernel import is_overdrawn
from seirjax.batch.refinement import Columns
from seirjax.batch.runs import SOLVER_PROBLEMS, RunResults, screen_runs, shared_settings
from seirjax.errors import InputError
from seirjax.model.formulas.formula import Formula
from seirjax.model.parameter import KINDS
from seirjax.projection.changes import with_draws
from seirjax.projection.conditioning import with_shared_past
from seirjax.projection.ensemble import Ensemble
from seirjax.projection.outputs import Curve, Runs, output_of
from seirjax.projection.readings import Readings, Wanted, run
from seirjax.runtime.devices import is_cpu

# The column that says whose random numbers a row takes. No parameter can have this name.
CHANCE_OF = "#draw"
# Chunks are whole numbers of the groups that are solved together.
_GROUP, _MOST_GROUPS, _GPU_GROUP = 64, 16, 4096


@dataclass(frozen=True, kw_only=True)
class Rollouts(Job):
    """Work in which an output may also be the text of a projection's, and a curve the name of one.

    Args:
        base: One draw, at the scenario's values.
        knots: For each of a fit's drifts, the names of its factors.
        sources: The outputs whose curves are named.
        factual: A stochastic fit's draws, each with random numbers that follow the reports.
    """

    base: Ensemble
    knots: tuple[tuple[str, ...], ...] = ()
    sources: tuple[str, ...] = ()
    factual: Ensemble | None = None

    def _split(self, names: Iterable[str]) -> tuple[list[str], list[str]]:
        """Part the names of the reporting from those of the model."""
        outside = [name for name in names if name in self.base.outside]
        return outside, [name for name in names if name not in (*outside, CHANCE_OF)]

    def check(self, names: list[str]) -> None:
        own = self._split(names)[1]
        super().check(own)
        known = {*self.base.model.all_parameters, *(n for each in self.knots for n in each)}
        for name in set(own) & self.scenario.model.elements.keys() - known:
            if self.scenario.model.parameter(name).name not in known:
                raise InputError(f"The fit's drift is measured from {name}, which cannot vary.")

    def problems(self, names: list[str]) -> list[str]:
        outside, own = self._split(names)
        kinds = {name: KINDS[self.base.outside[name][1].kind] for name in outside}
        limits = [
            f"{n} is missing or out of range: it is {k.requirement}." for n, k in kinds.items()
        ]
        return [*limits, *super().problems(own)]

    def fingerprint(self, columns: Columns) -> tuple[str, list[float]]:
        outputs = tuple(each for each in self.outputs if not isinstance(each, str))
        curves = tuple(each for each in self.curves if not isinstance(each, str))
        of_model, behaviour = Job(self.scenario, outputs, curves).fingerprint(columns)
        texts = [x if isinstance(x, str) else None for x in (*self.outputs, *self.curves)]
        observed = [(o.column, o.formula.text, o.counts, o.strata) for o in self.base.observations]
        capacities = {n: list(map(str, x)) for n, x in self.scenario.model.capacities.items()}
        outside = {name: float(x) for name, (x, _) in self.base.outside.items()}
        found = hashlib.sha256(repr((of_model, texts, observed, capacities, outside)).encode())
        openings = [each.start[:1] for each in self.base.reports]
        for array in jax.tree.leaves([openings, self.factual and self.factual.chance]):
            found.update(np.ascontiguousarray(array, "<f8").data)
        return found.hexdigest(), behaviour

    def chunk_size(self, on_gpu: bool, runs: int, workers: int) -> int:
        group = _GPU_GROUP if on_gpu else _GROUP
        return group * min(-(-runs // (workers * group)), _MOST_GROUPS)

    def against_float32(self) -> str:
        return "reports, capacities, conditions and chance are worked out in that"

    def run(self, columns: Columns, device: jax.Device) -> RunResults:
        # JAX's settings belong to a thread.
        with jax.enable_x64(True), jax.default_device(device):
            columns, faults = self._screened(columns, device)
            runs, faulty = RunResults.blank(self, faults.shape[1]), faults.any(axis=0)
            if not faulty.all():
                # A sound neighbour stands in for each faulty row, so the others keep their places.
                rows = pd.Series(np.arange(faulty.size)).mask(faulty).ffill().bfill().to_numpy(int)
                sound = {name: column[rows] for name, column in columns.items()}
                outputs, curves, negative, unsolved = self._rolled(sound, is_cpu(device))
                runs.outputs[:], runs.curves[:] = outputs.T, curves.transpose(1, 2, 0)
                solver = len(faults) + np.arange(SOLVER_PROBLEMS)
                runs.problem[:] = np.select([negative, unsolved], solver, -1)
        runs.problem[faulty] = faults[:, faulty].argmax(axis=0)
        runs.outputs[:, runs.problem >= 0] = runs.curves[..., runs.problem >= 0] = np.nan
        return runs

    def _screened(self, columns: Columns, device: jax.Device) -> tuple[Columns, np.ndarray]:
        """Turn a column of R0 into rates, and flag the rows with each fault in `problems`."""
        (outside, own), count = self._split(columns), len(next(iter(columns.values())))
        faults = np.zeros((len(self.problems(list(columns))) - SOLVER_PROBLEMS, count), bool)
        for row, name in enumerate(outside):
            x, (low, high) = columns[name], KINDS[self.base.outside[name][1].kind].limits
            faults[row] = ~(np.isfinite(x) & (low <= x) & (x <= high))
        kept = {name: x for name, x in columns.items() if name not in own}
        if own:
            given = {name: columns[name] for name in own}
            settings = shared_settings(self.scenario, given)
            rates, faults[len(outside) :] = screen_runs(self.scenario, settings, given, device)
            kept |= rates
        return kept, faults

    def _ensemble(self, columns: Columns, on_cpu: bool) -> Ensemble:
        columns = dict(columns)
        ensemble = self.base.picked(np.zeros(len(next(iter(columns.values()))), int))
        for drift, names in enumerate(self.knots):
            for knot, name in enumerate(names, 1):
                if ensemble.knots and name in columns:
                    ensemble.knots.levels[:, drift, knot] = np.log(columns.pop(name))
        if not self.factual:
            return with_draws(ensemble, columns)
        factual = self.factual.picked(columns.pop(CHANCE_OF).astype(int))
        ensemble = replace(ensemble, chance=factual.chance, longest_lead=factual.longest_lead)
        return with_shared_past(with_draws(ensemble, columns), factual, on_cpu)

    def _rolled(self, columns: Columns, on_cpu: bool) -> tuple[np.ndarray, ...]:
        """Give the rows' outputs and curves, and flag those that are negative or unsolved."""
        ensemble = self._ensemble(columns, on_cpu)
        model, days = ensemble.model, self.scenario.days + 1
        outputs = [output_of(ensemble, each) for each in self.outputs]
        named = {c.name: c for text in self.sources for c in output_of(ensemble, text).curves}
        curves = [named[each] if isinstance(each, str) else _curve(each) for each in self.curves]
        needs = [each.wanted for each in outputs] + [each.wanted for each in curves]
        wanted = Wanted.union([Wanted(people=True), *needs])

        def reduce(readings: Readings, rows: np.ndarray) -> tuple[Any, ...]:
            values = ensemble.values | {name: x[rows] for name, x in ensemble.columns.items()}
            runs, count = Runs(readings, wanted, ensemble.window, values), len(rows)
            people = [readings.people[name].reshape(count, -1) for name in model.compartments]
            least = np.hstack(people).min(axis=1)
            sizes = {"N": np.broadcast_to(values["N"], count)}
            return (
                np.reshape([each.of(runs) + np.zeros(count) for each in outputs], (-1, count)).T,
                np.reshape([each.of(runs) for each in curves], (-1, count, days)).swapaxes(0, 1),
                np.asarray(jax.vmap(lambda x, n: is_overdrawn(model, x, n))(least, sizes)),
                ~np.isfinite(least),
            )

        return run(ensemble, wanted, reduce, on_cpu)


def _curve(formula: Formula) -> Curve:
    return Curve(formula.text, lambda runs: runs.curve(formula), Wanted((formula,)))
