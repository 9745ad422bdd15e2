"""Find the best plan, by gradients, under a fit's uncertainty."""

import argparse
from pathlib import Path

from seirjax.cli.project import add_source_arguments, show_answers, source_keywords
from seirjax.errors import InputError, NoResultError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("levers")
    group.add_argument(
        "--choose",
        action="append",
        metavar="NAME=LOW:HIGH",
        help="a parameter, a policy's number, or a name used in --scale, --policy or --set, as "
        "--scale 'beta=1-x@60'; failing that, cut, begin and length describe a cut in "
        "transmission; may repeat",
    )
    group.add_argument(
        "--weekly",
        action="append",
        metavar="NAME[=WEEKS]",
        help="give a lever a value for each week; may repeat",
    )
    group.add_argument(
        "--since",
        metavar="DATE",
        help="the date or day from which the plan acts (default: a fit's last report, or day 0)",
    )
    group = parser.add_argument_group("aims")
    group.add_argument("--minimize", metavar="FORMULA", help="of outputs and levers, like peak.I")
    group.add_argument("--maximize", metavar="FORMULA", help="the same, where more is better")
    group.add_argument(
        "--subject-to",
        action="append",
        metavar="CONSTRAINT",
        help="such as 'peak.H <= 500' or 'P(peak.H > 500) <= 0.05'; 'peak.H <= 300, 400, 500' "
        "gives a trade-off; may repeat",
    )
    group.add_argument(
        "--tail",
        type=float,
        metavar="SHARE",
        help="take the objective's mean over this worst share of the draws (default: over all)",
    )
    group.add_argument("--output", action="append", help="to report beside the aims; may repeat")
    add_source_arguments(parser, "26 weeks after a fit's last report")


def run(arguments: argparse.Namespace) -> None:
    from seirjax.decisions.optimize import optimize
    from seirjax.decisions.plan_files import PLAN_FILE
    from seirjax.io.files import check_folder

    check_folder(arguments.out)
    if Path(arguments.source).resolve() == (arguments.out / PLAN_FILE).resolve():
        raise InputError(f"The plan would replace {arguments.source}. Choose another --out.")
    names = ("minimize", "maximize", "subject_to", "weekly", "tail", "since")
    keywords = source_keywords(arguments) | {name: getattr(arguments, name) for name in names}
    result = optimize(arguments.source, arguments.choose, outputs=arguments.output, **keywords)
    result.save(arguments.out)
    show_answers(result, arguments)
    if not result.feasible:
        raise NoResultError("There is no feasible plan. Widen a range, or ease a limit.")
