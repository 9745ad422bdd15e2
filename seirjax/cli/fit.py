"""Fit a model to case data."""

import argparse
import sys
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from seirjax.cli.console import progress, show_notes, show_table
from seirjax.cli.data_options import add_data_arguments
from seirjax.cli.drift_options import add_drift_argument, with_drifts
from seirjax.cli.fit_options import add_fit_arguments, plan_from
from seirjax.cli.options import add_common
from seirjax.errors import InputError

if TYPE_CHECKING:
    from seirjax.fitting.plan import Plan


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", nargs="?", metavar="FILE", help="a TOML file, or a saved fit's folder to run again"
    )
    parser.add_argument(
        "--model", metavar="MODEL", help="a built-in model or a TOML file (default: seiqrdp)"
    )
    add_data_arguments(parser)
    group = add_fit_arguments(parser)
    add_drift_argument(group)
    group.add_argument(
        "--intervals", choices=["laplace", "profile", "nuts"], help="default: laplace"
    )
    group.add_argument("--draws", type=int, metavar="N", help="in each NUTS chain (default: 1000)")
    group.add_argument(
        "--diagnostics", action="store_true", help="also draw residuals.png and pairs.png"
    )
    group.add_argument("--cluster", metavar="ADDRESS", help="a Dask scheduler, for --all-regions")
    add_common(parser)


def run(arguments: argparse.Namespace) -> None:
    from seirjax.io.files import check_folder

    if arguments.cluster and not arguments.all_regions:
        raise InputError("--cluster shares out regions, so it needs --all-regions.")
    if arguments.diagnostics and arguments.all_regions:
        raise InputError("--diagnostics is for one region. Each region's report shows residuals.")
    check_folder(arguments.out)
    plan = with_drifts(plan_with_model(arguments), arguments)
    (_all_regions if arguments.all_regions else _one_region)(plan, arguments)
    show_notes([f"Results are in {arguments.out}."], arguments.quiet)


def plan_with_model(arguments: argparse.Namespace) -> "Plan":

    if arguments.model is None:
        return plan_from(arguments, arguments.file)
    plan = plan_from(arguments, arguments.model)
    if arguments.file is None:
        return plan
    return replace(plan_from(arguments, arguments.file), scenario=plan.scenario)


def _one_region(plan: "Plan", arguments: argparse.Namespace) -> None:
    from seirjax.data.oddities import summarize
    from seirjax.fitting.fit import cases_for, fit_cases, windowed

    cases = windowed(cases_for(plan, None), plan.scenario)
    show_notes([*cases.notes, *summarize(cases.oddities)], arguments.quiet)
    stages = partial(progress, quiet=arguments.quiet)
    fit = fit_cases(plan.scenario, cases, plan.settings, arguments.device, stages)
    # First, so that a reader that closes the pipe cannot lose the result.
    fit.save(arguments.out, diagnostics=arguments.diagnostics)
    show_notes(fit.notes, arguments.quiet)
    print(fit._headline(), end="\n\n")
    show_table(fit._overview().reset_index())
    sys.stdout.flush()
    for warning in fit.warnings:
        print(f"warning: {warning}", file=sys.stderr)


def _all_regions(plan: "Plan", arguments: argparse.Namespace) -> None:
    from seirjax.fitting.regions import fit_each, regions_for

    regions = regions_for(plan, None)
    with progress(f"Fitting {len(regions)} regions", arguments.quiet) as report:
        result = fit_each(plan, regions, arguments.cluster, arguments.device, report)
    with progress("Writing the results", arguments.quiet) as report:
        result.save(arguments.out, report)
    table = result.regions
    show_table(table[table["ok"]].drop(columns=["ok", "reason"]).reset_index())
    for region, reason in result.reasons.items():
        print(f"warning: No fit for {region}: {reason}", file=sys.stderr)
