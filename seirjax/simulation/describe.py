"""`describe`: what a model says, as tables and a diagram."""

import html
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from seirjax.io.files import staged, write_csv
from seirjax.io.readable import readable
from seirjax.model.formulas.formula import Formula
from seirjax.model.scenarios.scenario import Scenario
from seirjax.model.values import checked, flatten
from seirjax.plots import diagram
from seirjax.plots.style import new_figure, styled, write_figure
from seirjax.simulation.sources import as_scenario

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def describe(source: Any) -> "Description":
    """The flows, parameters and diagram of anything that `simulate` takes."""
    return Description(as_scenario(source))


def _text(rate: Any) -> str:
    return str(rate) if isinstance(rate, Formula) else "a Python function"


@dataclass(frozen=True, repr=False)
class Description:
    scenario: Scenario

    @property
    def title(self) -> str:
        model = self.scenario.model
        return f"{model.name}: {model.description}" if model.description else model.name

    @property
    def flows(self) -> pd.DataFrame:
        """Each flow's rate, in people per time unit. An empty end is outside the population."""
        flows = self.scenario.model.flows
        rows = [(f.name, f.source or "", f.target or "", _text(f.rate)) for f in flows]
        return pd.DataFrame(rows, columns=["flow", "source", "target", "rate"])

    @property
    def parameters(self) -> pd.DataFrame:
        """Each parameter's value here, and whether a fit estimates it unless told otherwise."""
        model = self.scenario.model
        rows = []
        for name, value in flatten(model, checked(model, self.scenario.parameters)).items():
            about = model.parameter(name)
            bounds = "{:g}:{:g}".format(*about.bounds) if about.bounds else ""
            fitted = "yes" if about.fit else "no"
            rows.append((name, float(value), about.unit, fitted, bounds, about.description))
        columns = ["parameter", "value", "unit", "fitted", "bounds", "meaning"]
        return pd.DataFrame(rows, columns=columns)

    def tables(self) -> list[pd.DataFrame]:
        """The flows, definitions, outputs and parameters, less any that it has none of."""
        model = self.scenario.model
        formulas = [
            pd.DataFrame([(name, _text(x)) for name, x in named.items()], columns=[kind, "formula"])
            for kind, named in (("definition", model.definitions), ("output", model.outputs))
        ]
        return [table for table in (self.flows, *formulas, self.parameters) if len(table)]

    def lines(self) -> list[str]:
        """The title, the diagram in plain text, and what the tables leave out."""
        scenario, model = self.scenario, self.scenario.model
        facts = {
            "scenario": scenario.description and f"{scenario.description}; {scenario.days} days",
            "time unit": "" if model.time_unit == "day" else model.time_unit,
            "compartments": ", ".join(model.compartments),
            "infected": ", ".join(model.infected),
            "covariates": ", ".join(model.covariates),
            "strata": ", ".join(model.strata.names) if model.strata else "",
            "movement": "; ".join(
                f"{m.name} of {', '.join(m.compartments)}" for m in model.movements
            ),
            "stages": ", ".join(f"{name} has {count}" for name, count in model.stages.items()),
        }
        chains = [f"  {line}" for line in diagram.diagram_lines(model)]
        return [self.title, "", *chains, "", *(f"{k}: {fact}" for k, fact in facts.items() if fact)]

    @styled()
    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the diagram."""
        axes = diagram.plot_diagram(self.scenario.model, ax or new_figure(shown=True).add_subplot())
        return axes if ax else diagram.fit_to_diagram(axes)

    def save(self, folder: str | Path) -> Path:
        """Write diagram.svg, diagram.png, flows.csv and model_parameters.csv into `folder`."""
        model = self.scenario.model
        with staged(folder) as scratch:
            (scratch / "diagram.svg").write_text(diagram.diagram_svg(model), encoding="utf-8")
            write_figure(diagram.diagram_figure(model), scratch / "diagram.png")
            write_csv(self.flows, scratch / "flows.csv")
            write_csv(self.parameters, scratch / "model_parameters.csv")
        return Path(folder)

    def __repr__(self) -> str:
        tables = (table.map(readable).to_string(index=False) for table in self.tables())
        return "\n\n".join(["\n".join(self.lines()), *tables])

    def _repr_html_(self) -> str:
        tables = "".join(table.map(readable).to_html(index=False) for table in self.tables())
        picture = diagram.diagram_svg(self.scenario.model)
        return f"<p><strong>{html.escape(self.title)}</strong></p>{picture}{tables}"
