"""Run a scenario: once, beside others, or many times stochastically."""

import argparse
import re
from typing import Any

from seirjax.cli.console import progress, show_notes, show_table, show_warnings
from seirjax.cli.options import (
    add_common,
    add_scenario_arguments,
    assignments,
    scenario_from,
    scenario_keywords,
)
from seirjax.errors import InputError

# A word with options in brackets, which may hold brackets of their own.
_POLICY = re.compile(r"(?<!\S)\w+\((?=[^()]*=)(?:[^()]|\([^()]*\))*\)")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario_arguments(parser)
    parser.add_argument("--start", metavar="DATE", help="the date of day 0")
    kinds = parser.add_argument_group("more than one run")
    either = kinds.add_mutually_exclusive_group()
    either.add_argument(
        "--compare",
        action="append",
        metavar="OTHER",
        help="also run another SOURCE, or this one with changes: initial.E=10, beta=1/2@45, a "
        "policy, or several in quotes; may repeat",
    )
    either.add_argument("--runs", type=int, metavar="N", help="so many stochastic runs")
    kinds.add_argument(
        "--outbreak-size",
        type=float,
        metavar="N",
        help="a run that ends after fewer infections died out early (default: the square root of "
        "the population)",
    )
    kinds.add_argument(
        "--transmission-noise",
        type=float,
        metavar="SD",
        help="in stochastic runs, the sd of a day's random factor on transmission",
    )
    add_common(parser)


def run(arguments: argparse.Namespace) -> None:
    from seirjax.io.files import check_folder, staged
    from seirjax.io.shown import Shown
    from seirjax.simulation.compare import compare
    from seirjax.simulation.simulate import simulate
    from seirjax.simulation.stochastic import simulate_stochastic

    scenario = scenario_from(arguments, start=arguments.start)
    keywords = scenario_keywords(arguments) | {"start": arguments.start}
    others = {text: _other(arguments, text) for text in arguments.compare or ()}
    for name in ("outbreak_size", "transmission_noise"):
        if getattr(arguments, name) is not None and arguments.runs is None:
            flag = name.replace("_", "-")
            raise InputError(f"--{flag} is about stochastic runs. Add --runs 1000.")
    check_folder(arguments.out)

    results: list[Shown]
    if arguments.runs is not None:
        with progress(f"Running {arguments.runs:,} times", arguments.quiet) as report:
            runs = simulate_stochastic(
                **keywords,
                runs=arguments.runs,
                seed=arguments.seed or 0,
                outbreak_size=arguments.outbreak_size,
                transmission_noise=arguments.transmission_noise,
                device=arguments.device,
                progress=report,
            )
        results, shown = [runs], [runs.simulation, runs]
        simulations = [runs.simulation]
    else:
        first = simulate(**keywords, device=arguments.device)
        results, simulations = [first], [first]
        if others:
            rest = {
                text: simulate(**each, device=arguments.device) for text, each in others.items()
            }
            simulations += rest.values()
            results.append(compare({scenario.name or arguments.source: first} | rest))
        shown = results[-1:]

    with staged(arguments.out) as folder:
        for result in results:
            result.write(folder)
    for result in shown:
        print(f"{result.title}\n")
        show_table(result.headlines().astype(float).reset_index(names=""))
        print(end="\n" * (result is not shown[-1]))
    show_warnings(dict.fromkeys(line for each in simulations for line in each.warnings))
    show_notes([*shown[-1].notes, f"The results are in {arguments.out}"], arguments.quiet)


def _other(arguments: argparse.Namespace, text: str) -> dict[str, Any]:
    """The keywords of one --compare. The other flags hold for it too, unless it says otherwise."""
    policies, words = _POLICY.findall(text), _POLICY.sub(" ", text).split()
    changes = [word for word in words if "=" in word and ":" not in word]
    source = " ".join(word for word in words if word not in changes) or arguments.source
    own = [word for word in changes if "@" not in word]
    names = assignments("--compare", own, str)
    kept = [each for each in arguments.set or () if each.partition("=")[0].strip() not in names]
    flags = argparse.Namespace(
        source=source,
        set=[*kept, *own],
        scale=[*(arguments.scale or ()), *(word for word in changes if "@" in word)],
        days=arguments.days,
        policy=[*(arguments.policy or ()), *policies],
    )
    try:
        scenario_from(flags, start=arguments.start)
    except InputError as error:
        raise InputError(f"--compare {text}: {error}") from None
    return scenario_keywords(flags) | {"start": arguments.start}
