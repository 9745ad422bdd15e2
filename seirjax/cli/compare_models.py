"""Rank models on the same data, by AIC and by held-out days."""

import argparse

from seirjax.cli.console import show_table
from seirjax.cli.data_options import add_data_arguments
from seirjax.cli.fit_options import add_fit_arguments, fit_keywords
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
    from seirjax.fitting.compare_models import compare_models
    from seirjax.io.files import check_folder, staged, write_csv

    if arguments.all_regions:
        raise InputError("Models are compared on one region. Choose it with --region.")
    check_folder(arguments.out)
    table = compare_models(
        arguments.sources,
        holdout=arguments.holdout,
        device=arguments.device,
        progress=not arguments.quiet,
        **fit_keywords(arguments),
    ).reset_index()
    with staged(arguments.out) as scratch:
        write_csv(table, scratch / "comparison.csv")
    show_table(table)
