"""Forecast the coming weeks, from a saved fit or straight from data."""

import argparse
from functools import partial
from typing import Any

from seirjax.cli.console import progress, show_notes
from seirjax.cli.forecast_options import add_forecast_arguments, plan_of, refits, run_job, show
from seirjax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = add_forecast_arguments(parser, "a saved fit's folder to project, or a TOML file to fit")
    group.add_argument(
        "--scale",
        action="append",
        metavar="NAME=FACTOR[@DAY]",
        help="what if a parameter is multiplied from now (beta=0.8), from a date on "
        "(beta=0.8@2021-03-29), or between two (@DATE..DATE); may repeat",
    )


def run(arguments: argparse.Namespace) -> None:
    from seirjax.fitting.report import add_to_report
    from seirjax.fitting.settings import Settings
    from seirjax.forecasting.forecast import check_weeks, from_cases, from_fits, saved_fits
    from seirjax.io.files import check_folder

    check_weeks(arguments.weeks)
    Settings().overridden({"seed": arguments.seed})
    check_folder(arguments.out)
    how: Any = {name: getattr(arguments, name) for name in ("weeks", "scale", "device")}
    if not refits(arguments) and (fits := saved_fits(arguments.source)):
        if arguments.all_regions and not isinstance(fits, dict):
            raise InputError(f"{arguments.source} is one region's fit. Leave out --all-regions.")
        with progress("Projecting", arguments.quiet) as report:
            result = from_fits(fits, report, seed=arguments.seed, **how)
    else:
        plan = plan_of(arguments)
        result = run_job(partial(from_cases, plan, **how), plan, arguments, "Forecasting")
    show(result, arguments)
    if arguments.source and not refits(arguments):
        picture, subject = arguments.out / "forecast.png", str(arguments.scale)
        show_notes(add_to_report(arguments.source, result, picture, subject), arguments.quiet)
