"""Compare each GPU's answers with the CPU's, and time every device."""

import argparse

from seirjax.cli.console import show_notes, show_table
from seirjax.errors import NoResultError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quiet", action="store_true", help="show no notes and no progress")


def run(arguments: argparse.Namespace) -> None:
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
