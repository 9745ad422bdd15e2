"""Answer "what if" from a fit, with its uncertainty."""

import argparse
import textwrap
from typing import Any

from seirjax.cli.batch import VARY_HELP
from seirjax.cli.console import show_notes, show_table, show_warnings
from seirjax.cli.options import add_common, add_scenario_arguments, assignments
from seirjax.errors import InputError

_WIDTH = 96


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("what if")
    group.add_argument(
        "--compare",
        action="append",
        metavar="'NAME: CHANGE, ...'",
        help="a scenario, such as 'earlier: beta.step.at-=7' or 'half: beta=0.5@2020-04-01', or a "
        "TOML file of scenarios; may repeat",
    )
    group.add_argument(
        "--output",
        action="append",
        help="such as reported.deaths, peak.H, days_over.beds, final_size, or a condition like "
        "'peak.H > 500'; may repeat (default: the series that were fitted)",
    )
    group = parser.add_argument_group("what to measure next")
    group.add_argument(
        "--minimize",
        metavar="OUTPUT",
        help="what ranks the scenarios, for the chance that each is best and the value of knowing "
        "each parameter (default: the first output)",
    )
    group.add_argument("--maximize", metavar="OUTPUT", help="the same, where more is better")
    group.add_argument(
        "--cost",
        action="append",
        metavar="SCENARIO=X",
        help="a scenario's cost, in the units of that output; may repeat",
    )
    group = parser.add_argument_group("submitting to a scenario hub")
    for flag, metavar, text in (
        ("--hub", "TASKS.json", "also write paired sample paths, as this configuration defines"),
        ("--hub-model", "TEAM-MODEL", "the name in that file's name"),
        ("--hub-target", "NAME", "the hub's weekly target, if its name does not tell the series"),
        ("--reference-date", "DATE", "the hub's round (default: the latest with these scenarios)"),
    ):
        group.add_argument(flag, metavar=metavar, help=text)
    add_source_arguments(parser)
    parser.add_argument("--stochastic", action="store_true", help="run a scenario with chance")


def add_source_arguments(parser: argparse.ArgumentParser, until: str = "the last report") -> None:
    """Add the flags that say what is run, and on which draws."""
    add_scenario_arguments(parser)
    group = parser.add_argument_group("uncertainty")
    group.add_argument("--until", metavar="DATE", help=f"the last date or day (default: {until})")
    group.add_argument("--vary", action="append", metavar="NAME=RANGE", help=VARY_HELP)
    group.add_argument("--draws", type=int, metavar="N", help="how many to run (default: 1000)")
    group.add_argument(
        "--future",
        action="append",
        metavar="POLICY",
        help="how a drift goes on after the last report: default, held, or a number such as pull=0",
    )
    add_common(parser)


def source_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    if arguments.until is not None and arguments.days is not None:
        raise InputError("--until and --days both set the last day. Give one or the other.")
    names = ("scale", "policy", "future", "device")
    found = {name: getattr(arguments, name) for name in names} | {
        "until": arguments.days if arguments.until is None else arguments.until,
        "parameters": assignments("--set", arguments.set, str),
        "vary": assignments("--vary", arguments.vary, str),
        "progress": not arguments.quiet,
    }
    return found | {n: x for n in ("draws", "seed") if (x := getattr(arguments, n)) is not None}


def show_answers(result: Any, arguments: argparse.Namespace) -> None:
    print(f"{result.title}\n")
    for sentence in result.answers:
        print(textwrap.fill(sentence, _WIDTH, break_on_hyphens=False), end="\n\n")
    show_table(result.headlines().reset_index())
    show_warnings(result.warnings)
    show_notes([*result.notes, f"The results are in {arguments.out}"], arguments.quiet)


def run(arguments: argparse.Namespace) -> None:
    from seirjax.io.files import check_folder
    from seirjax.projection.project import project

    check_folder(arguments.out)
    keywords = source_keywords(arguments)
    keywords["cost"] = assignments("--cost", arguments.cost, str)
    names: tuple[str, ...] = ("minimize", "maximize", "stochastic")
    names += ("hub", "hub_model", "hub_target", "reference_date")
    keywords |= {name: getattr(arguments, name) for name in names}
    result = project(arguments.source, arguments.compare, outputs=arguments.output, **keywords)
    result.save(arguments.out)
    show_answers(result, arguments)
