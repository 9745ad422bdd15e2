"""The flags that say how to fit, for every command that fits."""

import argparse
from typing import Any

from seirjax.cli.data_options import data_keywords
from seirjax.cli.options import assignments, interval, number

# Those of `observation.noise`, which `--help` would otherwise have to import JAX for.
LIKELIHOODS = (
    *("negbin", "negbin-linear", "poisson", "rounded", "binomial", "beta-binomial"),
    *("normal", "lognormal", "student-t", "sqrt"),
)


def add_fit_arguments(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("fitting")
    group.add_argument(
        "--likelihood",
        choices=["auto", *LIKELIHOODS],
        help="for each series that it suits (default: auto, a negative binomial on new counts)",
    )
    for flag, metavar, text in (
        ("--fix", "NAME=VALUE", "hold a parameter at a value"),
        ("--free", "NAME", "also estimate this, such as N, lead, reporting.cases, delay.deaths"),
        ("--bounds", "NAME=LOW:HIGH", "where to look for a parameter"),
        ("--prior", "NAME=DISTRIBUTION", 'such as "gamma=lognormal(0.2, 0.3)"'),
        ("--observe", "SERIES[=FORMULA]", "fit only these series, and say what each observes"),
        ("--noise", "SERIES=LIKELIHOOD", "the likelihood of one series"),
    ):
        group.add_argument(flag, action="append", metavar=metavar, help=f"{text}; may repeat")
    add_disease_arguments(group)
    group.add_argument(
        "--stochastic",
        action="store_true",
        help="for small outbreaks: fit with chance in every flow, by a particle filter",
    )
    group.add_argument(
        "--particles", type=int, metavar="N", help="in each filter (default: as many as it needs)"
    )
    group.add_argument("--no-priors", action="store_true", help="drop the default priors")
    group.add_argument(
        "--no-retries", action="store_true", help="search once, and never change the problem"
    )
    group.add_argument("--origin", metavar="DATE", help="the model's day 0, if before the data")
    group.add_argument(
        "--complete-rows", action="store_true", help="use only rows that report every fitted series"
    )
    group.add_argument("--optimizer", choices=["gauss-newton", "lbfgs", "adam"])
    group.add_argument(
        "--solver", metavar="NAME", help="differentiate through diffeqsolve with tsit5, kvaerno5..."
    )
    group.add_argument(
        "--starts",
        type=int,
        metavar="N",
        help="descents to run (64; 8 with --solver, 1 with a drift)",
    )
    return group


def add_disease_arguments(group: Any) -> None:
    group.add_argument(
        "--disease",
        metavar="NAME",
        help="gives the generation interval: covid-19, influenza, measles, ebola..., or none "
        "(default: that of the data's publisher)",
    )
    group.add_argument(
        "--generation",
        metavar="MEAN,SD[,SE]",
        help="that interval itself in days, and its mean's standard error",
    )
    group.add_argument(
        "--report-delay",
        metavar="MEAN[,SD[,SE]]",
        help="the days until a case is in the data, which leave the last days incomplete",
    )


def add_drift_argument(group: Any) -> None:
    group.add_argument(
        "--drift",
        action="append",
        metavar="NAME[=SD]",
        help="let a rate vary freely, by about this much of its log a week (0.1); may repeat",
    )


def add_cluster_argument(group: Any) -> None:
    group.add_argument("--cluster", metavar="ADDRESS", help="a Dask scheduler, for --all-regions")


def fit_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `seirjax.fit` that the flags give, and no others."""
    plain = ("likelihood", "free", "origin", "optimizer", "starts", "seed", "intervals", "draws")
    observed = (text.partition("=") for text in arguments.observe or ())
    choices = {
        name: getattr(arguments, name, None)
        for name in (*plain, "solver", "disease", "generation", "report_delay", "model", "drift")
    } | {
        "fix": assignments("--fix", arguments.fix, number),
        "bounds": assignments("--bounds", arguments.bounds, interval),
        "priors": assignments("--prior", arguments.prior, str),
        "noise": assignments("--noise", arguments.noise, str),
        "observe": {series.strip(): of.strip() or {} for series, _, of in observed} or None,
        "stochastic": getattr(arguments, "stochastic", None) or None,
        "particles": getattr(arguments, "particles", None),
        "complete_rows": arguments.complete_rows or None,
        "default_priors": False if arguments.no_priors else None,
        "retries": False if arguments.no_retries else None,
    }
    given = choices | data_keywords(arguments)
    return {name: value for name, value in given.items() if value not in (None, {})}
