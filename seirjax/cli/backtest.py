"""Score forecasts from past dates, to learn how far to trust one on these data."""

import argparse
from typing import Any

from seirjax.cli.forecast_options import add_forecast_arguments, plan_of, run_job, show


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = add_forecast_arguments(parser, "a TOML file or a saved fit, for its model and data")
    group.add_argument(
        "--dates",
        metavar="N|DATE,...",
        help="how many Saturdays to spread over the data (default: 16), or the dates themselves",
    )


def run(arguments: argparse.Namespace) -> None:
    from seirjax.forecasting.backtest import USUAL_DATES, backtest_cases
    from seirjax.forecasting.forecast import check_weeks
    from seirjax.io.files import check_folder

    check_weeks(arguments.weeks)
    check_folder(arguments.out)
    plan, text = plan_of(arguments), arguments.dates
    text = str(USUAL_DATES) if text is None else text.strip()
    is_count = text.isdecimal() and len(text) < 7
    dates = int(text) if is_count else [part for part in text.split(",") if part.strip()]

    def job(cases: Any) -> Any:
        return backtest_cases(plan, cases, dates, arguments.weeks, arguments.device)

    show(run_job(job, plan, arguments, "Forecasting from past dates"), arguments)
