"""The flags that say what to run, for every command that starts from a SOURCE."""

import argparse
from typing import TYPE_CHECKING, Any

from seirjax.cli.options import assignments

if TYPE_CHECKING:
    from seirjax.model.scenario import Scenario

SOURCE_HELP = "a scenario or model (see `seirjax models`), a TOML file, or a saved fit's folder"


def add_scenario_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help=SOURCE_HELP)
    group = parser.add_argument_group("scenario")
    group.add_argument(
        "--set",
        action="append",
        metavar="NAME=VALUE",
        help="a parameter (beta=0.3), an initial value (initial.E=10), or R0; may repeat",
    )
    group.add_argument(
        "--scale",
        action="append",
        metavar="NAME=FACTOR@DAY",
        help="multiply a parameter from a day or date on (beta=2/3@30), or for a time "
        "(beta=2/3@30..60); may repeat",
    )
    group.add_argument("--days", type=int, metavar="N", help="how long to run")


def scenario_from(arguments: argparse.Namespace, **more: Any) -> "Scenario":
    """The scenario that the flags describe. `more` goes to `as_scenario`."""
    from seirjax.simulation.sources import as_scenario

    parameters = assignments("--set", arguments.set, str)
    return as_scenario(
        arguments.source, parameters, scale=arguments.scale, days=arguments.days, **more
    )
