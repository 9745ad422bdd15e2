"""Compare each GPU's answers with the CPU's, and time every device."""

import argparse
import os
import sys

from seirjax.cli.console import show_notes, show_table
from seirjax.errors import InputError, NoResultError

_JOBS = ("batch", "sobol", "fit", "regions", "drift", "draws", "projection", "plan", "filter")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--compile-for",
        choices=("h100", "a100"),
        help="instead, compile each kind of job for this card, which need not be there, and count "
        "its launches, waits for the host and memory",
    )
    parser.add_argument(
        "--job", action="append", choices=_JOBS, help="compile only this job; may be repeated"
    )
    parser.add_argument("--quiet", action="store_true", help="show no notes and no progress")


def run(arguments: argparse.Namespace) -> None:
    if arguments.compile_for:
        return _compile(arguments)
    if arguments.job:
        raise InputError("--job says what to compile, so it needs --compile-for.")
    from seirjax.batch.check_devices import check_devices

    found = check_devices(progress=not arguments.quiet)
    print(", ".join(f"{name} {version}" for name, version in found.versions.items()))
    for name, kind in found.devices.items():
        print(f"{name} is {kind}")
    print()
    show_table(found.table)
    show_notes(found.notes, arguments.quiet)
    if not found.ok:
        raise NoResultError("\n".join(found.problems))


def _compile(arguments: argparse.Namespace) -> None:
    if "jax" not in sys.modules:
        # The CUDA plugin would otherwise look for a card.
        os.environ["JAX_PLATFORMS"] = "cpu"
    from seirjax.cli.compile_for import compile_jobs

    jobs = list(dict.fromkeys(arguments.job or _JOBS))
    show_table(compile_jobs(arguments.compile_for, jobs, progress=not arguments.quiet))
    note = (
        f"These were compiled for the {arguments.compile_for}, and not run on one. Where the data "
        "decide a loop's length, it counts as one turn."
    )
    show_notes([note], arguments.quiet)
