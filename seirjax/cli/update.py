"""Repeat a saved rt, fit or forecast on new data, and say what has changed."""

import argparse
from itertools import count
from pathlib import Path

from seirjax.cli.console import show_notes, show_table, show_warnings
from seirjax.cli.data_options import add_data_arguments, data_keywords
from seirjax.cli.fit_options import add_cluster_argument
from seirjax.cli.options import add_common
from seirjax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        metavar="FOLDER",
        help="the earlier run, which is left whole. Its flags hold unless you give them anew, and "
        "with no --data its files are read again. If it is out, the update goes to out-2",
    )
    add_cluster_argument(parser)
    add_data_arguments(parser)
    add_common(parser, seed=False)
    parser.set_defaults(out=None)


def run(arguments: argparse.Namespace) -> None:
    from seirjax.forecasting.changes import refuse_overwriting
    from seirjax.forecasting.update import update
    from seirjax.io.files import check_folder

    earlier = Path(arguments.source).expanduser()
    out = arguments.out or _default_folder(earlier)
    refuse_overwriting(earlier, out)
    check_folder(out)
    if arguments.all_regions and any(earlier.glob("f*.json")):
        raise InputError(f"{earlier} is one region's run. Leave out --all-regions.")
    running = {"cluster": arguments.cluster, "device": arguments.device}
    changed = update(earlier, **data_keywords(arguments), **running, progress=not arguments.quiet)
    changed.save(out)
    result = changed.result
    show_notes([*changed.notes, *getattr(result, "notes", ())], arguments.quiet)
    print(*changed.answers, sep="\n", end="\n\n")
    if hasattr(result, "headlines"):
        print(result.title, end="\n\n")
        show_table(result.headlines().reset_index())
    elif hasattr(result, "fits"):
        show_table(changed.r.round(dict.fromkeys(("R", "lower", "upper"), 3)))
    else:
        print(result._headline())
    show_warnings([*changed.warnings, *result.warnings])
    show_notes([f"Results are in {out}."], arguments.quiet)


def _default_folder(earlier: Path) -> Path:
    """Choose `out`, or if updates began there the first of out-2, out-3 and so on that is free."""
    if not earlier.resolve().name.startswith("out"):
        return Path("out")
    return next(path for n in count(2) if not (path := Path(f"out-{n}")).exists())
