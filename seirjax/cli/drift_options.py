"""The flag that lets a rate drift, for every command that fits."""

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from seirjax.cli.options import number
from seirjax.errors import InputError

if TYPE_CHECKING:
    from seirjax.fitting.plan import Plan


def add_drift_argument(group: Any) -> None:
    group.add_argument(
        "--drift",
        action="append",
        metavar="NAME[=SD]",
        help="let a rate vary freely, by about this much of its log a week (0.1); may repeat",
    )


def with_drifts(plan: "Plan", arguments: argparse.Namespace) -> "Plan":
    from seirjax.model.drift import with_drift

    model = plan.scenario.model
    for text in arguments.drift or ():
        name, equals, sd = (part.strip() for part in text.partition("="))
        try:
            model = with_drift(model, name, **({"sd": number(sd)} if equals else {}))
        except InputError as error:
            raise InputError(f"--drift {text}: {error}") from None
    return replace(plan, scenario=replace(plan.scenario, model=model))
