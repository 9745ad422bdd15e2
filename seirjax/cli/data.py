"""Show case data as they are understood."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from seirjax.cli.console import show_notes, show_warnings
from seirjax.cli.data_options import add_data_arguments, data_keywords
from seirjax.errors import InputError
from seirjax.findings import shared

if TYPE_CHECKING:
    import pandas as pd

    from seirjax.data.cases import Cases


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", nargs="*", metavar="[ROLE=]PATH", help="the same as --data")
    add_data_arguments(parser)
    group = parser.add_argument_group("output")
    group.add_argument(
        "--list-regions", action="store_true", help="list the regions, in place of the series"
    )
    group.add_argument(
        "--plot",
        nargs="?",
        type=Path,
        const=Path("data.png"),
        metavar="FILE",
        help="draw the series with its oddities marked (default: data.png)",
    )
    group.add_argument("--out", type=Path, metavar="DIR", help="write data.csv and data.png there")
    group.add_argument("--quiet", action="store_true", help="show no notes")


def run(arguments: argparse.Namespace) -> None:
    from seirjax.data.cleaning.oddities import summarize
    from seirjax.data.reading.read import read_cases, read_regions
    from seirjax.io.files import staged, write_csv

    keywords = data_keywords(arguments)
    if arguments.paths:
        keywords["data"] = [*arguments.paths, *keywords.get("data", [])]
    if arguments.all_regions or arguments.list_regions:
        if arguments.plot:
            raise InputError("--plot draws one region. Choose it with --region.")
        regions = read_regions(**keywords)
        table = _listing(regions) if arguments.list_regions else _stacked(regions, arguments.quiet)
        cases = None
    else:
        cases = read_cases(**keywords)
        show_notes([*cases.notes, *summarize(cases.oddities)], arguments.quiet)
        table = _rows(cases)
        if arguments.plot:
            with staged(arguments.plot.parent, whole_run=False) as folder:
                _draw(cases, folder / arguments.plot.name)
    if arguments.out:
        with staged(arguments.out) as folder:
            write_csv(table, folder / "data.csv")
            if cases is not None:
                _draw(cases, folder / "data.png")
    write_csv(table, sys.stdout)


def _whole(table: "pd.DataFrame") -> "pd.DataFrame":
    """Whole counts print with no decimal point, even in a column that has gaps."""
    floats = table.select_dtypes(float).apply(_rounded)
    whole = {name: "Int64" for name in floats if (floats[name].dropna() % 1 == 0).all()}
    return table.assign(**floats).astype(whole)


def _rounded(values: "pd.Series") -> "pd.Series":
    """Less the rounding error of sums. A measurement may be tiny, and is then kept whole."""
    return values.round(9).where(values.abs() > 1e-3, values)


def _rows(cases: "Cases") -> "pd.DataFrame":
    return _whole(_with_tested(cases).reset_index())


def _with_tested(cases: "Cases") -> "pd.DataFrame":
    beside = {"tested_": cases.denominators, "margin_": cases.margins}
    table = cases.table
    for prefix, frame in beside.items():
        table = table if frame is None else table.join(frame.add_prefix(prefix))
    return table


def _stacked(regions: "dict[str, Cases | InputError]", quiet: bool) -> "pd.DataFrame":
    import pandas as pd

    from seirjax.data.roles import rank

    read = {name: cases for name, cases in regions.items() if not isinstance(cases, InputError)}
    refusals = [f"{name} is left out. {regions[name]}" for name in regions if name not in read]
    if not read:
        raise InputError(f"No region can be read. {refusals[0]}")
    show_notes(shared({name: cases.notes for name, cases in read.items()}), quiet)
    show_warnings(refusals)
    table = pd.concat({name: _with_tested(cases) for name, cases in read.items()}, names=["region"])
    return _whole(table[sorted(table, key=rank)].reset_index())


def _listing(regions: "dict[str, Cases | InputError]") -> "pd.DataFrame":
    import pandas as pd

    from seirjax.data.timeline import plain

    rows: list[tuple[object, ...]] = []
    for name, cases in regions.items():
        if isinstance(cases, InputError):
            rows.append((name, "", "", None, "", str(cases)))
        else:
            first, last = map(plain, cases.table.index[[0, -1]])
            rows.append((name, first, last, cases.population, " ".join(cases.table), ""))
    headers = ["region", "start", "end", "population", "series", "problem"]
    return _whole(pd.DataFrame(rows, columns=headers))


def _draw(cases: "Cases", path: Path) -> None:
    from seirjax.plots.cases import case_figure
    from seirjax.plots.style import write_figure

    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot takes a .png, .pdf or .svg file, not {path.name!r}.")
    write_figure(case_figure(cases), path)
