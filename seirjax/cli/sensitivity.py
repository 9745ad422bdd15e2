"""Find which parameters an output depends on."""

import argparse

from seirjax.cli.batch import VARY_HELP, add_scaling_arguments, running_keywords
from seirjax.cli.console import progress, show_notes, show_table, show_warnings
from seirjax.cli.options import add_common, add_scenario_arguments, scenario_keywords


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario_arguments(parser)
    group = parser.add_argument_group("analysis")
    group.add_argument(
        "--output", required=True, help="such as peak.Q, I@30, R0 or reported.deaths"
    )
    group.add_argument(
        "--method",
        choices=["local", "sobol", "prcc", "shapley"],
        default="local",
        help="derivatives at the scenario's values (the default); across ranges, shares of "
        "variance or partial rank correlations; or shares of variance across a fit's draws",
    )
    group.add_argument(
        "--vary",
        action="append",
        metavar="NAME=RANGE",
        help=f"{VARY_HELP} (default: rates and interventions, by a quarter either way)",
    )
    group.add_argument("--samples", type=int, metavar="N", help="how many draws (default: 4096)")
    group.add_argument(
        "--draws", type=int, metavar="N", help="a fit's draws, for shapley (default: 2000) or prcc"
    )
    add_common(parser)
    add_scaling_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from seirjax.fitting.storage.additions import add_to_report
    from seirjax.io.files import check_folder
    from seirjax.sensitivities.sensitivity import sensitivity

    keywords = scenario_keywords(arguments) | running_keywords(arguments)
    check_folder(arguments.out)
    with progress("Running", arguments.quiet) as report:
        result = sensitivity(
            output=arguments.output, method=arguments.method, progress=report, **keywords
        )
    result.save(arguments.out)
    picture, subject = arguments.out / "sensitivity.png", f"{result.method} {result.output}"
    added = add_to_report(arguments.source, result, picture, subject, result.scenario)
    print(f"{result.title}\n")
    show_table(result.headlines().reset_index())
    show_warnings(result.warnings)
    show_notes([*result.notes, *added, f"The results are in {arguments.out}"], arguments.quiet)
