"""Rank models on the same data, by AIC and by held-out days."""

import argparse
from functools import partial

from seirjax.cli.console import progress, show_notes, show_table
from seirjax.cli.data_options import add_data_arguments
from seirjax.cli.fit_options import add_fit_arguments, plan_from
from seirjax.cli.options import add_common
from seirjax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sources", nargs="+", metavar="MODEL", help="models or TOML files")
    add_data_arguments(parser)
    add_fit_arguments(parser).add_argument(
        "--holdout", type=int, metavar="DAYS", help="how many last days to score (default: a fifth)"
    )
    add_common(parser)


def run(arguments: argparse.Namespace) -> None:
    from seirjax.fitting.compare_models import rank
    from seirjax.fitting.fit import cases_for, windowed
    from seirjax.io.files import check_folder, staged, write_csv

    if arguments.all_regions:
        raise InputError("Models are compared on one region. Choose it with --region.")
    check_folder(arguments.out)
    plans = [plan_from(arguments, source) for source in arguments.sources]
    cases = windowed(cases_for(plans[0], None))
    show_notes(cases.notes, arguments.quiet)
    stages = partial(progress, quiet=arguments.quiet)
    table = rank(plans, cases, None, arguments.holdout, arguments.device, stages).reset_index()
    with staged(arguments.out) as scratch:
        write_csv(table, scratch / "comparison.csv")
    show_table(table)
