"""List the built-in models and scenarios, or show one."""

import argparse
from pathlib import Path

from seirjax.cli.console import show_notes, show_table
from seirjax.cli.options import SOURCE_HELP
from seirjax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", nargs="?", metavar="SOURCE", help=SOURCE_HELP)
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="write its diagram, flows and parameters there"
    )
    parser.add_argument("--quiet", action="store_true", help="show no notes")


def run(arguments: argparse.Namespace) -> None:
    from seirjax import models
    from seirjax.simulation.describe import describe

    if arguments.source is None:
        if arguments.out:
            raise InputError("--out writes one model's diagram. Name it: seirjax models seir")
        _list()
        show_notes(["`seirjax models NAME` shows one in full."], arguments.quiet)
        return
    description = describe(arguments.source)
    if arguments.out:
        description.save(arguments.out)
    print(*description.lines(), sep="\n")
    name = description.scenario.model.name.partition(":")[0]
    if name in models.CATALOGUE:
        for option, choices in models.options(name).items():
            print(f"option: {name}:{option}={'|'.join(choices)}")
    for table in description.tables():
        print()
        show_table(table)


def _list() -> None:
    import pandas as pd

    from seirjax import models
    from seirjax.simulation.sources import as_scenario

    built = {name: models.named(name) for name in models.CATALOGUE}
    rows = [(name, " ".join(m.compartments), m.description) for name, m in built.items()]
    show_table(pd.DataFrame(rows, columns=["model", "compartments", "description"]))
    print()
    scenarios = [
        (s.name, s.model.name, s.days, s.description) for s in map(as_scenario, models.SCENARIOS)
    ]
    show_table(pd.DataFrame(scenarios, columns=["scenario", "model", "days", "description"]))
