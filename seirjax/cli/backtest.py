"""Score forecasts from past dates, to learn how far to trust one on these data."""

import argparse

from seirjax.cli.forecast import add_forecast_arguments, forecast_keywords, show


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = add_forecast_arguments(parser, "a TOML file or a saved fit, for its model and data")
    group.add_argument(
        "--dates",
        metavar="N|DATE,...",
        help="how many weeks' ends to spread over the data (default: 16), or the dates themselves",
    )


def run(arguments: argparse.Namespace) -> None:
    from seirjax.forecasting.backtest import backtest
    from seirjax.io.files import check_folder

    check_folder(arguments.out)
    keywords = forecast_keywords(arguments)
    if arguments.dates is not None:
        text = arguments.dates.strip()
        is_count = text.isdecimal() and len(text) < 7
        keywords["dates"] = int(text) if is_count else [d for d in text.split(",") if d.strip()]
    show(backtest(arguments.source, **keywords), arguments)
