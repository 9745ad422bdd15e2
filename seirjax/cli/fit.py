"""Fit a model to case data."""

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
from seirjax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="a TOML file, a PEtab problem's YAML file, or a saved fit's folder to run again",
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
    for flag, text in (
        ("--share", "estimate one value for all regions"),
        ("--pool", "draw each region's value from a distribution that is estimated too"),
    ):
        group.add_argument(
            flag, action="append", metavar="NAME", help=f"with --all-regions, {text}; may repeat"
        )
    add_cluster_argument(group)
    add_common(parser)


def run(arguments: argparse.Namespace) -> None:
    from seirjax.io.files import check_folder

    if arguments.diagnostics and arguments.all_regions:
        raise InputError("--diagnostics is for one region. Each region's report shows residuals.")
    check_folder(arguments.out)
    keywords = fit_keywords(arguments) | {
        "share": arguments.share,
        "pool": arguments.pool,
        "device": arguments.device,
        "progress": not arguments.quiet,
    }
    (_all_regions if arguments.all_regions else _one_region)(arguments, keywords)
    show_notes([f"Results are in {arguments.out}."], arguments.quiet)


def _one_region(arguments: argparse.Namespace, keywords: dict[str, Any]) -> None:
    from seirjax.fitting.fit import fit
    from seirjax.runtime.regions import refuse_cluster

    refuse_cluster(arguments.cluster)
    result = fit(arguments.file, **keywords)
    # First, so that a reader that closes the pipe cannot lose the result.
    result.save(arguments.out, diagnostics=arguments.diagnostics)
    show_notes(result.notes, arguments.quiet)
    print(result._headline(), end="\n\n")
    show_table(result._overview().reset_index())
    show_warnings(result.warnings)


def _all_regions(arguments: argparse.Namespace, keywords: dict[str, Any]) -> None:
    from seirjax.fitting.regions import fit_regions
    from seirjax.report.index_page import standing

    result = fit_regions(arguments.file, cluster=arguments.cluster, **keywords)
    result.save(arguments.out, not arguments.quiet)
    print(standing(result.fits), end="\n\n")
    show_table(result._standing())
    if joint := result.joint:
        print()
        show_table(joint.parameters.reset_index())
        show_notes(joint.notes, arguments.quiet)
        show_warnings(joint.warnings)
    show_warnings(f"No fit for {region}: {reason}" for region, reason in result.reasons.items())
