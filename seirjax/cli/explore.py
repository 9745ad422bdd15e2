"""Open a page with a slider for each parameter and intervention."""

import argparse
import sys
from contextlib import suppress

from seirjax.cli.console import progress, show_notes
from seirjax.cli.options import add_scenario_arguments, scenario_from
from seirjax.errors import InputError, import_extra


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario_arguments(parser)
    group = parser.add_argument_group("serving")
    group.add_argument("--port", type=int, default=0, metavar="N", help="default: any free one")
    group.add_argument("--no-browser", action="store_true", help="only print the page's address")
    group.add_argument("--quiet", action="store_true", help="show no notes and no progress")


def run(arguments: argparse.Namespace) -> None:
    if not 0 <= arguments.port <= 65535:
        raise InputError(f"--port {arguments.port} is no port. Give one from 1024 to 65535.")
    import_extra("bokeh", "explore", "The explorer")

    import asyncio
    import threading
    import webbrowser

    from seirjax.explorer.server import listen, serve
    from seirjax.explorer.session import Explorer
    from seirjax.fitting.storage.additions import fit_folder
    from seirjax.fitting.storage.load import load_fit

    def ready(address: str) -> None:
        print(address, flush=True)
        show_notes(["Open that address in a browser. Ctrl-C stops the explorer."], arguments.quiet)
        if sys.stdout.isatty() and not arguments.no_browser:
            # Some browsers return only when they close, and by then the page must be served.
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()

    scenario, folder = scenario_from(arguments), fit_folder(arguments.source)
    with listen(arguments.port) as listener:
        with progress("Compiling the model", arguments.quiet):
            explorer = Explorer(scenario, load_fit(folder) if folder else None)
        # From here on, Ctrl-C is how this command is meant to end.
        with suppress(KeyboardInterrupt):
            asyncio.run(serve(explorer, listener, ready))
