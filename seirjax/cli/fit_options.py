"""The flags that say how to fit, for `fit` and `compare`."""

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from seirjax.cli.data_options import data_keywords
from seirjax.cli.options import assignments, interval, number

if TYPE_CHECKING:
    from seirjax.fitting.plan import Plan


def add_fit_arguments(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("fitting")
    group.add_argument(
        "--likelihood",
        choices=["auto", "negbin", "negbin-linear", "poisson", "normal", "sqrt"],
        help="default: auto, a negative binomial on new counts",
    )
    for flag, metavar, text in (
        ("--fix", "NAME=VALUE", "hold a parameter at a value"),
        ("--free", "NAME", "also estimate this, such as N, lead, reporting.cases, delay.deaths"),
        ("--bounds", "NAME=LOW:HIGH", "where to look for a parameter"),
        ("--prior", "NAME=DISTRIBUTION", 'such as "gamma=lognormal(0.2, 0.3)"'),
        ("--observe", "SERIES[=FORMULA]", "fit only these series, and say what each observes"),
    ):
        group.add_argument(flag, action="append", metavar=metavar, help=f"{text}; may repeat")
    group.add_argument("--no-priors", action="store_true", help="drop the default priors")
    group.add_argument("--origin", metavar="DATE", help="the model's day 0, if before the data")
    group.add_argument(
        "--complete-rows", action="store_true", help="use only rows that report every fitted series"
    )
    group.add_argument("--optimizer", choices=["gauss-newton", "lbfgs", "adam"])
    group.add_argument("--starts", type=int, metavar="N", help="descents to run (default: 64)")
    return group


def plan_from(arguments: argparse.Namespace, source: Any) -> "Plan":
    """The source's plan, with the flags laid over it."""
    from seirjax.fitting.plan import plan_for

    plain = ("likelihood", "free", "origin", "optimizer", "starts", "seed", "intervals", "draws")
    observed = (text.partition("=") for text in arguments.observe or ())
    choices = {name: getattr(arguments, name, None) for name in plain} | {
        "fix": assignments("--fix", arguments.fix, number),
        "bounds": assignments("--bounds", arguments.bounds, interval),
        "priors": assignments("--prior", arguments.prior, str),
        "observe": {series.strip(): of.strip() or {} for series, _, of in observed} or None,
        "complete_rows": arguments.complete_rows or None,
        "default_priors": False if arguments.no_priors else None,
    }
    plan, reading = plan_for(source, choices), data_keywords(arguments)
    scenario, cases = plan.scenario, plan.cases
    if "population" in reading:
        others = {name: value for name, value in scenario.parameters.items() if name != "N"}
        scenario = replace(scenario, parameters=others)
    if cases is not None and set(reading) <= {"start", "end", "population"}:
        cases = cases.window(reading.get("start"), reading.get("end"))
        cases = replace(cases, population=reading.get("population", cases.population))
    else:
        cases = None
    return replace(plan, scenario=scenario, reading={**plan.reading, **reading}, cases=cases)
