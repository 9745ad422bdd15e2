"""The flags that say which case data to read, for every command that takes data."""

import argparse
from typing import Any

from seirjax.cli.options import assignments, count
from seirjax.errors import InputError

_PLAIN_KEYWORDS = (
    *("data", "region", "start", "end", "sheet", "date_order", "decimal", "encoding"),
    *("week_system", "dated_by", "sum_rows", "absent_zero", "line_list", "covariates", "as_of"),
)


def add_data_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("data")
    group.add_argument(
        "--data",
        action="append",
        metavar="[ROLE=]PATH",
        help="a file, a folder of JHU files, an example (sars-hong-kong-2003, simulated-seiqrdp) "
        "or a download (jhu, owid, who); may repeat",
    )
    regions = group.add_mutually_exclusive_group()
    regions.add_argument(
        "--country",
        "--region",
        dest="region",
        metavar="NAME",
        help="by name or ISO code; with no --data, JHU's series are downloaded",
    )
    regions.add_argument("--all-regions", action="store_true", help="every region in the data")
    group.add_argument("--start", metavar="DATE", help="the first date (YYYY-MM-DD) or day number")
    group.add_argument("--end", metavar="DATE", help="the last date or day number")
    group.add_argument(
        "--as-of",
        metavar="DATE",
        help="read a file of versions, a reporting triangle or a line list as it stood on that "
        "day; backtest also takes a folder of the files as they stood, each with its date in its "
        "name",
    )
    group.add_argument("--population", metavar="N", help="default: from the file or the country")
    group.add_argument("--sheet", metavar="NAME", help="a workbook's sheet, by name or number")
    group.add_argument(
        "--column",
        action="append",
        metavar="ROLE=HEADER",
        help="what a column holds: date, region, population, group, report_date, cases, deaths, "
        "recovered (running totals), active, hospitalized, icu, or for a series of any name X, "
        "new_X, total_X, current_X, positive_X or share_X with tested_X, or measured_X; a list "
        "or a pattern like cases_* names a column a group; may repeat",
    )
    group.add_argument(
        "--covariates",
        action="append",
        metavar="FILE",
        help="columns that the model's formulas name, by date and perhaps by region, if they are "
        "not in the data; may repeat",
    )
    group.add_argument(
        "--where",
        action="append",
        metavar="HEADER=VALUE",
        help="keep only these rows; A,B keeps both, and HEADER!=VALUE all others; may repeat",
    )
    group.add_argument(
        "--date-order", choices=["dmy", "mdy", "ymd"], help="how to read a date like 01/02/03"
    )
    group.add_argument(
        "--week-system",
        choices=["iso", "mmwr", "calendar"],
        help="numbered weeks end on Sunday (iso), end on Saturday (mmwr), or count from 1 January",
    )
    group.add_argument(
        "--dated-by", choices=["start", "end"], help="which day of its period a date is"
    )
    for flag, text in (
        ("--sum-rows", "add the rows that share a date, such as facilities or age groups"),
        ("--absent-zero", "a date with no row, or an empty cell, had no new counts"),
    ):
        group.add_argument(flag, action="store_true", default=None, help=text)
    group.add_argument(
        "--line-list",
        action=argparse.BooleanOptionalAction,
        help="each row is one case (default: decided from the columns)",
    )
    group.add_argument("--decimal", metavar="MARK", help="the decimal mark, . or ,")
    group.add_argument("--encoding", metavar="NAME", help="the file's encoding, like cp1252")


def data_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `read_cases` that the user gave, and no others.

    `--country` is given as `region`. `--all-regions` is left in `arguments.all_regions`, since it
    chooses `read_regions` in place of `read_cases`.
    """
    keywords = {name: getattr(arguments, name) for name in _PLAIN_KEYWORDS}
    keywords["columns"] = assignments("--column", arguments.column, str) or None
    keywords["where"] = assignments("--where", arguments.where, str) or None
    if arguments.population is not None:
        keywords["population"] = _population(arguments.population)
    return {name: value for name, value in keywords.items() if value is not None}


def _population(text: str) -> float:
    try:
        return count(text)
    except InputError:
        raise InputError(f"--population {text!r} is not a number. Write it like 3500000.") from None
