"""Forecast the coming weeks, from a saved fit or straight from data."""

import argparse
from typing import Any

from seirjax.cli.console import show_notes, show_table, show_warnings
from seirjax.cli.data_options import add_data_arguments
from seirjax.cli.fit_options import (
    add_cluster_argument,
    add_drift_argument,
    add_fit_arguments,
    fit_keywords,
)
from seirjax.cli.options import add_common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = add_forecast_arguments(parser, "a saved fit's folder to project, or a TOML file to fit")
    group.add_argument(
        "--scale",
        action="append",
        metavar="NAME=FACTOR[@DAY]",
        help="what if a parameter is multiplied from now (beta=0.8), from a date on "
        "(beta=0.8@2021-03-29), or between two (@DATE..DATE); may repeat",
    )
    group = parser.add_argument_group("submitting to a forecast hub")
    for flag, metavar, text in (
        ("--hub", "TASKS.json", "also write a submission, as this configuration defines it"),
        ("--hub-model", "TEAM-MODEL", "the name in that file's name (default: seirjax-waves)"),
        ("--hub-target", "NAME", "the hub's target, if its name does not tell the series"),
        ("--reference-date", "DATE", "the hub's round (default: the one that follows the data)"),
    ):
        group.add_argument(flag, metavar=metavar, help=text)


def run(arguments: argparse.Namespace) -> None:
    from seirjax.fitting.storage.additions import add_to_report
    from seirjax.forecasting.forecast import forecast
    from seirjax.io.files import check_folder

    check_folder(arguments.out)
    names = ("scale", "hub", "hub_model", "hub_target", "reference_date")
    own = {name: getattr(arguments, name) for name in names}
    result = forecast(arguments.source, **own, **forecast_keywords(arguments))
    show(result, arguments)
    # With any other keyword of a fit, the forecast rests on a new one.
    if arguments.source and set(fit_keywords(arguments)) <= {"seed", "covariates"}:
        picture, subject = arguments.out / "forecast.png", str(arguments.scale)
        subject += "".join(arguments.covariates or ())
        show_notes(add_to_report(arguments.source, result, picture, subject), arguments.quiet)


def add_forecast_arguments(parser: argparse.ArgumentParser, source_help: str) -> Any:
    """The flags that `backtest` takes too."""
    parser.add_argument("source", nargs="?", metavar="FITDIR", help=source_help)
    group = parser.add_argument_group("forecasting")
    group.add_argument("--weeks", type=int, default=4, metavar="N", help="how far (default: 4)")
    group.add_argument(
        "--model", metavar="MODEL", help="a built-in model or a TOML file (default: waves)"
    )
    group.add_argument(
        "--policy",
        action="append",
        metavar="NAME[=VALUE]",
        help="what is assumed of the coming weeks: default, held, or one of its numbers, such as "
        "pull=0; may repeat",
    )
    add_cluster_argument(group)
    add_data_arguments(parser)
    add_drift_argument(add_fit_arguments(parser))
    add_common(parser)
    return group


def forecast_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    names = ("weeks", "policy", "all_regions", "cluster", "device")
    own = {name: getattr(arguments, name) for name in names}
    return fit_keywords(arguments) | own | {"progress": not arguments.quiet}


def show(result: Any, arguments: argparse.Namespace) -> None:
    show_notes(result.notes, arguments.quiet)
    result.save(arguments.out)
    print(result.title, end="\n\n")
    show_table(result.headlines().reset_index())
    show_warnings(result.warnings)
    show_notes([f"Results are in {arguments.out}."], arguments.quiet)
