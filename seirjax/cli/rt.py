"""Estimate the reproduction number over time, with no model or population to give."""

import argparse
from typing import Any

from seirjax.cli.console import show_notes, show_table, show_warnings
from seirjax.cli.data_options import add_data_arguments, data_keywords
from seirjax.cli.fit_options import add_cluster_argument, add_disease_arguments
from seirjax.cli.options import add_common, assignments, number

_DAYS_SHOWN = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", nargs="*", metavar="DATA", help="as --data takes")
    group = parser.add_argument_group("estimating")
    add_disease_arguments(group)
    group.add_argument(
        "--delay", metavar="MEAN[,SD[,SE]]", help="the days from infection to report"
    )
    group.add_argument(
        "--free", action="append", metavar="NAME", help="also estimate this, such as weekday.cases"
    )
    group.add_argument(
        "--fix", action="append", metavar="NAME=VALUE", help="hold a parameter at a value"
    )
    group.add_argument("--series", metavar="NAME", help="the counts to use (default: cases)")
    add_cluster_argument(group)
    add_data_arguments(parser)
    add_common(parser)


def run(arguments: argparse.Namespace) -> None:
    from seirjax.fitting.rt import rt
    from seirjax.io.files import check_folder
    from seirjax.report.index_page import standing

    check_folder(arguments.out)
    arguments.data = [*arguments.paths, *(arguments.data or ())] or None
    names = (
        "disease",
        "generation",
        "delay",
        "report_delay",
        "series",
        "all_regions",
        "cluster",
        "device",
        "seed",
        "free",
    )
    keywords = {name: getattr(arguments, name) for name in names} | data_keywords(arguments)
    keywords["fix"] = assignments("--fix", arguments.fix, number) or None
    result = rt(**keywords, progress=not arguments.quiet)
    if arguments.all_regions:
        result.save(arguments.out, not arguments.quiet)
        print(standing(result.fits), end="\n\n")
        show_table(_shown(result.rt).groupby("region").tail(1).reset_index())
        show_warnings(f"No estimate for {region}: {why}" for region, why in result.reasons.items())
    else:
        result.save(arguments.out)
        show_notes(result.notes, arguments.quiet)
        print(result._headline(), end="\n\n")
        table = _shown(result.rt)
        show_table(table[::-1][:: max(len(table) // _DAYS_SHOWN, 1)][::-1].reset_index())
        show_warnings(result.warnings)
    show_notes([f"Results are in {arguments.out}."], arguments.quiet)


def _shown(table: Any) -> Any:
    return table.drop(columns=["growth_rate_lower", "growth_rate_upper"]).round(3)
