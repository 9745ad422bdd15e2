"""`Plan`: the levers that a search chose, what they achieve, and what holds them back."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from seirjax.decisions.actions import Actions
from seirjax.decisions.plan_files import PLAN_FILE, at_estimates, saved_plan, write_plan_file
from seirjax.decisions.verdict import Verdict
from seirjax.decisions.wording import date_of, sentences
from seirjax.errors import NoResultError
from seirjax.findings import warning
from seirjax.fitting.result import Fit
from seirjax.io.files import staged, write_csv
from seirjax.io.readable import listed
from seirjax.io.scenario_file import scenario_to_table
from seirjax.io.shown import Shown
from seirjax.model.scenarios.scenario import Scenario
from seirjax.projection.comparisons import BASELINE
from seirjax.projection.plan_file import SavedPlan
from seirjax.projection.result import Projection, last_day, page_name
from seirjax.projection.sources import Assumptions

PLAN, NEAREST, SIMPLE_RULE = "plan", "nearest", "simple rule"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plan(Shown):
    """The best plan that was found. All its figures are from the exact solver, on fresh draws.

    Attributes:
        projection: The baseline, the plan and the simple rule, as `project` would give them.
    """

    projection: Projection
    notes: tuple[str, ...]
    warnings: list[str]
    source: Fit | Scenario
    given: Assumptions
    outputs: list[Any]
    actions: Actions
    verdicts: list[Verdict]
    best: Verdict
    rule: Verdict | None
    rule_words: str

    def __post_init__(self) -> None:
        if self.feasible:
            self.warnings.extend(warning("plan-file", text) for text in self._lacking())
        super().__post_init__()

    def _lacking(self) -> Iterator[str]:
        """Say what of the plan its file will not hold."""
        scenario, skipped = self._at_estimates
        if scenario_to_table(scenario) is None:
            yield f"The model holds Python functions, so no {PLAN_FILE} can be written."
        elif self._is_uncertain and not self._saved:
            yield f"No file can hold these changes, so {PLAN_FILE} will have no uncertainty."
        if skipped:
            yield f"Only `project` can make {listed(skipped)}, so `simulate` runs the plan without."

    @property
    def feasible(self) -> bool:
        """Whether a plan was found that keeps to every constraint."""
        return self.best.feasible

    def _require_feasible(self) -> None:
        if not self.feasible:
            raise NoResultError(" ".join(self.answers))

    @property
    def levers(self) -> dict[str, float]:
        """The plan's value of each lever. With no feasible plan it raises `NoResultError`."""
        self._require_feasible()
        return self.actions.named(self.best.found.levers)

    @property
    def nearest(self) -> dict[str, float] | None:
        """With no feasible plan, the values that came closest, which are no solution."""
        return None if self.feasible else self.actions.named(self.best.found.levers)

    @property
    def table(self) -> pd.DataFrame:
        """Each `lever` with its `value`, its range, and its value by the simple rule."""
        self._require_feasible()
        return self._levers

    @cached_property
    def _levers(self) -> pd.DataFrame:
        levers, values = self.actions.levers, self.best.found.levers
        table = pd.DataFrame({"lever": [each.name for each in levers], "value": values})
        table[["low", "high"]] = [(each.low, each.high) for each in levers]
        if self.rule and self.rule.feasible:
            table["simple_rule"] = self.rule.found.levers
        dates = [
            date_of(self._baseline, value) if each.is_time else None
            for each, value in zip(levers, values, strict=True)
        ]
        return table.assign(date=dates) if any(dates) else table

    @property
    def changes(self) -> list[Any]:
        """The plan as the changes that `project` takes for a scenario."""
        self._require_feasible()
        return self.actions.changes(self.actions.numbers(self.best.found.levers))

    @property
    def scenario(self) -> Scenario:
        """The plan as a scenario for `simulate`, with a fit's parameters at their estimates."""
        return self._at_estimates[0]

    @cached_property
    def _at_estimates(self) -> tuple[Scenario, list[str]]:
        return at_estimates(self.source, self._baseline.days, [*self.given.changes, *self.changes])

    @cached_property
    def aims(self) -> pd.DataFrame:
        """The objective's `value`, and then each constraint's.

        A constraint has its `limit`, whether it `holds` and `binds`, and the `gain` in the
        objective for each unit by which that limit is eased.
        """
        table = self.best.table()
        return table.assign(simple_rule=self.rule.table()["value"]) if self.rule else table

    @property
    def outcomes(self) -> pd.DataFrame:
        return self.projection.outcomes

    @cached_property
    def tradeoff(self) -> pd.DataFrame | None:
        """For a list of limits: each `constraint`, with its best `objective` and its levers."""
        first, last = self.verdicts[0].aims, self.verdicts[-1].aims
        places = [place for place, aim in enumerate(first) if aim.text != last[place].text]
        if not places:
            return None
        place, rows = places[0], []
        for each in self.verdicts:
            aim = each.aims[place]
            is_level = first[place].bound == last[place].bound
            row = {"constraint": aim.text, "limit": aim.limit if is_level else aim.bound}
            row |= {"feasible": each.feasible}
            if each.feasible:
                row |= {"objective": each.objective, "value": aim.value(each.fresh[place])}
                named = self.actions.named(each.found.levers)
                row |= {f"lever.{n}" if n in row else n: x for n, x in named.items()}
            rows.append(row)
        table = pd.DataFrame(rows)
        return table if "objective" in table else table.assign(objective=float("nan"))

    @property
    def _baseline(self) -> Scenario:
        return self.projection.ensembles[BASELINE].scenario

    @property
    def _is_uncertain(self) -> bool:
        return isinstance(self.source, Fit) or bool(self.given.vary)

    @cached_property
    def _saved(self) -> SavedPlan | None:
        if not self._is_uncertain:
            return None
        return saved_plan(self.source, self.given, self.changes, self.outputs)

    @property
    def answers(self) -> list[str]:
        """The plan, what it achieves and which constraints bind, in sentences."""
        aim, draws = self.best.aims[0], self.projection.draws[BASELINE]
        values = draws[aim.term].dropna().to_numpy() if aim.term in draws else ()
        baseline = aim.value(values) if len(values) else None
        levers = self.actions.levers
        return list(
            sentences(self._baseline, levers, self.best, self.rule, self.rule_words, baseline)
        )

    @property
    def title(self) -> str:
        what = "The best plan" if self.feasible else "No feasible plan"
        return (
            f"{what} for {self.projection.name}, to {last_day(self.projection.ensembles[BASELINE])}"
        )

    def headlines(self) -> pd.DataFrame:
        return self.projection.headlines()

    def plot(self) -> Any:
        """Draw the levers that are paths or by group, the curves, and any trade-off."""
        return _figures().plot_plan(self)

    def save(self, folder: str | Path) -> Path:
        """Write the tables, `plan.toml`, the figure and the report.

        With no feasible plan there is `nearest.csv`, and no file that is named for a plan.
        """
        with staged(folder) as scratch:
            self.write(scratch, page_name(folder, "plan.html"))
        return Path(folder)

    def write(self, folder: Path, page: str = "report.html") -> None:
        from seirjax.plots.style import write_figure
        from seirjax.report.plan_page import write_plan_page

        name, figures = PLAN if self.feasible else NEAREST, _figures()
        tables = {name: self._levers, "aims": self.aims, "outcomes": self.outcomes}
        for label, table in (
            tables | {"bands": self.projection.bands, "tradeoff": self.tradeoff}
        ).items():
            if table is not None and len(table):
                write_csv(table, folder / f"{label}.csv")
        if self.feasible:
            write_plan_file(self.source, self.scenario, self._saved, folder)
        if panels := figures.plan_panels(self):
            write_figure(figures.plan_figure(self, panels), folder / f"{name}.png")
        write_plan_page(self, self._levers, panels, folder / page)


def _figures() -> Any:
    return import_module("seirjax.plots.plan")
