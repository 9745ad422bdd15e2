"""The `seirjax` command: picks a subcommand, and turns errors into messages and exit codes."""

import argparse
import gc
import io
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import NoReturn

from seirjax import __version__
from seirjax.cli.console import show_warnings, showing_the_log
from seirjax.cli.options import read_numbers_alike
from seirjax.errors import InputError, SeirjaxError
from seirjax.io.earlier_runs import left_by, runs_in
from seirjax.keywords import on_the_command_line

# Each is a module here with `add_arguments(parser)` and `run(arguments)`. They import the library
# inside `run`, so that `--help` stays quick.
COMMANDS: tuple[str, ...] = (
    "fit",
    "rt",
    "compare-models",
    "forecast",
    "backtest",
    "update",
    "project",
    "optimize",
    "data",
    "simulate",
    "batch",
    "sensitivity",
    "explore",
    "models",
    "check",
)
_MOST_NAMED = 12


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="seirjax", description="Fit epidemic models to case data.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"seirjax {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = import_module(f"seirjax.cli.{name.replace('-', '_')}")
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        read_numbers_alike(command)
        module.add_arguments(command)
        command.add_argument(
            "--verbose",
            action="store_true",
            help="say how each program is compiled and run, and where any fault of seirjax arose",
        )
        command.set_defaults(run=module.run)
    return parser


@on_the_command_line()
def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    if getattr(arguments, "device", None) == "cpu" and "jax" not in sys.modules:
        # JAX would otherwise start every GPU too.
        os.environ["JAX_PLATFORMS"] = "cpu"
    try:
        with showing_the_log(arguments.verbose), _naming_earlier_files(arguments):
            arguments.run(arguments)
            sys.stdout.flush()
    except SeirjaxError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader has gone, as with `| head`.
        _drop_output()
    except Exception as error:
        if arguments.verbose:
            raise
        print(f"error: {_in_one_line(error)}", file=sys.stderr)
        _drop_output()
        return 1
    return 0


def _in_one_line(error: Exception) -> str:
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "The memory ran out. Try fewer runs, days or strata."
    if isinstance(error, OSError):
        return f"Cannot use {error.filename or 'the output'}: {error.strerror or error}."
    cause = str(error).strip().partition("\n")[0][:200]
    return (
        f"seirjax itself has failed ({type(error).__name__}: {cause}). Please report this, with "
        "what the same command prints with --verbose."
    )


def _drop_output() -> None:
    """If it cannot be written, Python would complain again when it exits."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def _naming_earlier_files(arguments: argparse.Namespace) -> Iterator[None]:
    """A saved fit and what is worked out from it belong together. Other results do not."""
    folder, source = getattr(arguments, "out", None), getattr(arguments, "source", None)
    if folder is None or (source and _is_in(str(source), folder)):
        yield
        return
    before = runs_in(folder)
    yield
    if runs_in(folder) != before and (left := left_by(before, folder)):
        more = f" and {len(left) - _MOST_NAMED} more" if left[_MOST_NAMED:] else ""
        named = ", ".join(left[:_MOST_NAMED]) + more
        show_warnings([f"{folder} also holds what an earlier run wrote: {named}."])


def _is_in(source: str, folder: Path) -> bool:
    with suppress(OSError, ValueError):
        return folder.samefile(source.removesuffix("fit.json") or ".")
    return False


def run_as_program() -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A name that the terminal's encoding lacks is shown by its letters' numbers.
            stream.reconfigure(errors="backslashreplace")
    # Importing the libraries makes millions of objects that never die, and the collector's passes
    # over them, there and at exit, take a quarter of a short command's time.
    gc.set_threshold(200_000, 30, 30)
    code = main()
    gc.freeze()
    sys.exit(code)
