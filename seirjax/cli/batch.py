"""Run a scenario for many sets of parameters."""

import argparse
import math
from pathlib import Path
from typing import Any

from seirjax.cli.console import progress, show_notes, show_table, show_warnings
from seirjax.cli.options import (
    add_common,
    add_scenario_arguments,
    assignments,
    number,
    scenario_keywords,
)
from seirjax.errors import InputError

VARY_HELP = "a range (beta=0.1:0.5) or a distribution ('beta=lognormal(0.3, 0.2)'); may repeat"
_MOST_POINTS = 10**8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario_arguments(parser)
    group = parser.add_argument_group("what to run")
    design = group.add_mutually_exclusive_group()
    design.add_argument(
        "--table", type=Path, metavar="FILE", help="a row for each run, a column a parameter"
    )
    design.add_argument(
        "--grid",
        action="append",
        metavar="NAME=LOW:HIGH:N",
        help="N even values, or a list (beta=0.5,0.96); may repeat, for every combination",
    )
    design.add_argument("--vary", action="append", metavar="NAME=RANGE", help=VARY_HELP)
    group.add_argument("--samples", type=int, metavar="N", help="draws for --vary (default: 1024)")
    group.add_argument(
        "--draws",
        type=int,
        metavar="N",
        help="run N draws of a fit: alone, with --vary, or for each row of a table or a grid",
    )
    group = parser.add_argument_group("what to keep")
    group.add_argument(
        "--output",
        action="append",
        help="such as peak.Q, I@30, R0, reported.deaths, days_over.beds, or a series for its peak, "
        "peak day and final value; may repeat (default: every series)",
    )
    group.add_argument(
        "--quantiles",
        nargs="?",
        const="0.025,0.1,0.25,0.5,0.75,0.9,0.975",
        metavar="Q,Q,...",
        help="write daily bands to bands.csv",
    )
    group.add_argument(
        "--trajectories", action="store_true", help="write every run's days to trajectories.csv"
    )
    group.add_argument("--format", choices=["csv", "parquet"], default="csv")
    add_common(parser)
    add_scaling_arguments(parser).add_argument(
        "--chunk", type=int, metavar="N", help="the runs in one task; it changes no result"
    )


def add_scaling_arguments(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("large runs")
    group.add_argument("--precision", choices=["float64", "float32"], default="float64")
    group.add_argument("--cluster", metavar="ADDRESS", help="a Dask scheduler, as tcp://HOST:8786")
    group.add_argument(
        "--checkpoint", type=Path, metavar="DIR", help="keep finished chunks there, and resume"
    )
    return group


def running_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords that `simulate_batch` and `sensitivity` share."""
    names = ("samples", "draws", "device", "precision", "cluster", "checkpoint")
    return {name: getattr(arguments, name) for name in names} | {
        "vary": assignments("--vary", arguments.vary, str) or None,
        "seed": arguments.seed or 0,
    }


def run(arguments: argparse.Namespace) -> None:
    from seirjax.batch.simulate_batch import simulate_batch
    from seirjax.batch.table_files import check_format
    from seirjax.io.files import check_folder

    check_format(arguments.format)
    check_folder(arguments.out)
    with progress("Running", arguments.quiet) as report:
        batch = simulate_batch(
            table=arguments.table,
            grid=assignments("--grid", arguments.grid, _axis) or None,
            outputs=arguments.output,
            quantiles=None if arguments.quantiles is None else _listed(arguments.quantiles),
            trajectories=arguments.trajectories,
            chunk=arguments.chunk,
            progress=report,
            **scenario_keywords(arguments),
            **running_keywords(arguments),
        )
    batch.save(arguments.out, arguments.format)
    print(f"{batch.title}\n")
    show_table(batch.headlines().reset_index(names=""))
    show_warnings(batch.warnings)
    show_notes([*batch.notes, f"The results are in {arguments.out}"], arguments.quiet)


def _listed(text: str) -> list[float]:
    return [number(part) for part in text.split(",")]


def _axis(text: str) -> Any:
    import numpy as np

    from seirjax.runtime.devices import require_memory

    if ":" not in text:
        return _listed(text)
    low, high, count = map(number, text.split(":")) if text.count(":") == 2 else [math.nan] * 3
    if count > _MOST_POINTS:
        raise InputError(f"An axis has at most {_MOST_POINTS:,} values. Make it coarser.")
    if not (count >= 1 and count % 1 == 0 and (low != high) == (count > 1)):
        raise InputError(
            "Write LOW:HIGH:N for N values, 2 or more, from LOW to HIGH, like 0.1:0.5:20."
        )
    require_memory(16 * count, f"An axis of {count:,.0f} values", "Make it coarser.")
    # Rounded, so that a step of 0.01 gives 0.07 and not 0.06999999999999999.
    return np.linspace(low, high, int(count)).round(
        14 - math.floor(math.log10(max(abs(low), abs(high), 1e-280)))
    )
