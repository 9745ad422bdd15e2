"""What `forecast` and `backtest` share: their flags, their regions, and what they show."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from seirjax.cli.console import progress, show_notes, show_table
from seirjax.cli.data_options import add_data_arguments, data_keywords
from seirjax.cli.drift_options import add_drift_argument, with_drifts
from seirjax.cli.fit import plan_with_model
from seirjax.cli.fit_options import add_fit_arguments
from seirjax.cli.options import add_common
from seirjax.errors import InputError

if TYPE_CHECKING:
    from seirjax.fitting.plan import Plan


def add_forecast_arguments(parser: argparse.ArgumentParser, source_help: str) -> Any:
    parser.add_argument("source", nargs="?", metavar="FITDIR", help=source_help)
    group = parser.add_argument_group("forecasting")
    group.add_argument("--weeks", type=int, default=4, metavar="N", help="how far (default: 4)")
    group.add_argument(
        "--model", metavar="MODEL", help="a built-in model or a TOML file (default: waves)"
    )
    add_data_arguments(parser)
    add_drift_argument(add_fit_arguments(parser))
    add_common(parser)
    return group


def refits(arguments: argparse.Namespace) -> bool:
    """Whether any flag changes the data, the model or how it is fitted."""
    fitting = argparse.ArgumentParser()
    add_drift_argument(add_fit_arguments(fitting))
    usual = vars(fitting.parse_args([])) | {"model": None}
    changed = any(getattr(arguments, name) != value for name, value in usual.items())
    return changed or bool(data_keywords(arguments))


def plan_of(arguments: argparse.Namespace) -> "Plan":
    from seirjax.forecasting.forecast import in_order

    if arguments.source and Path(arguments.source).suffix in (".csv", ".tsv", ".xlsx", ".gz"):
        raise InputError(f"{arguments.source} looks like data. Write --data before it.")
    source, _ = in_order(arguments.source, None)
    file = None if arguments.model and not arguments.source else source
    given = argparse.Namespace(**vars(arguments), file=file)
    return with_drifts(plan_with_model(given), arguments)


def run_job(
    job: Callable[[Any], Any], plan: "Plan", arguments: argparse.Namespace, label: str
) -> Any:
    """`job` on the one region's cases, or on each region's."""
    from seirjax.data.oddities import summarize
    from seirjax.fitting.fit import cases_for
    from seirjax.fitting.regions import regions_for
    from seirjax.forecasting.regions import for_each_region

    if arguments.all_regions:
        regions = regions_for(plan, None)
        with progress(f"{label} for {len(regions)} regions", arguments.quiet) as report:
            return for_each_region(job, regions, report)
    cases = cases_for(plan, None)
    show_notes([*cases.notes, *summarize(cases.oddities)], arguments.quiet)
    with progress(label, arguments.quiet):
        return job(cases)


def show(result: Any, arguments: argparse.Namespace) -> None:
    show_notes(result.notes, arguments.quiet)
    result.save(arguments.out)
    print(result.title, end="\n\n")
    show_table(result.headlines().reset_index())
    sys.stdout.flush()
    for warning in result.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    show_notes([f"Results are in {arguments.out}."], arguments.quiet)
