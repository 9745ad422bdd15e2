"""What to know before trusting a plan."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from seirjax.decisions.actions import Actions
from seirjax.decisions.links import Links
from seirjax.decisions.verdict import Verdict
from seirjax.findings import Finding, code_of, note, warning
from seirjax.io.readable import some_of
from seirjax.model.model import days_per_unit

# A chance rests on too few draws if fewer than this are expected beyond its limit.
_FEWEST_BEYOND = 10


def kept(findings: Iterable[str]) -> list[str]:
    """A projection's findings, less those that a plan of doing nothing would bring."""
    return [each for each in findings if code_of(each) not in ("no-change", "same-outputs")]


def of_plan(
    actions: Actions, links: Links, best: Verdict, every: Sequence[Verdict]
) -> Iterator[Finding]:
    yield from _of_levers(actions, links, best)
    yield from _of_draws(links, best)
    if best.feasible and (missed := [each for each in every if not each.feasible]):
        texts = [
            a.text for each in missed for a, b in zip(each.aims, best.aims, strict=True) if a != b
        ]
        yield warning("infeasible", f"No plan was found for {some_of(texts)}.")


def _of_levers(actions: Actions, links: Links, best: Verdict) -> Iterator[Finding]:
    ensemble = links.ensemble
    idle = [each.name for each, x in zip(actions.levers, best.found.idle, strict=True) if x]
    if idle:
        past = " A plan acts only from its start (see --since)." if actions.since else ""
        yield warning(
            "idle-lever",
            f"The aims' outputs do not respond to {some_of(idle)}, so the model says nothing of "
            f"the best value. Check that it acts before the run ends.{past}",
        )
    if ensemble.fit:
        moved = {name.rpartition(".")[0] for name in links.names}
        fixed = [f"{prefix}.{key}" for prefix in moved for key in ("at", "start", "start_1")]
        days = [
            np.min(ensemble.values[n])
            for n in set(fixed) - set(links.names)
            if n in ensemble.values
        ]
        if min([actions.since, *(day * days_per_unit(ensemble.model) + 0.5 for day in days)]) < (
            ensemble.fit.scenario.days
        ):
            yield note(
                "past-changed",
                "The plan acts before the last report, so it says what would have been best.",
            )


def _of_draws(links: Links, best: Verdict) -> Iterator[Finding]:
    fit, count = links.ensemble.fit, links.ensemble.count
    if fit and fit.draws is not None:
        yield note("same-draws", "The fit's own draws serve both the search and its check.")
    for aim, values in zip(best.aims[1 : best.stated + 1], best.fresh[1:], strict=False):
        if aim.chance is not None and count == 1:
            yield warning(
                "no-uncertainty",
                f"Nothing is uncertain, so the chance in {aim.text} is 0 or 1. Add --vary, or "
                "use a fit.",
            )
        elif aim.chance and aim.chance * count < _FEWEST_BEYOND:
            yield warning(
                "thin-tail",
                f"{count:,} draws say little of {aim.text}. Take --draws "
                f"{_FEWEST_BEYOND / aim.chance:.0f} or more.",
            )
        elif aim.chance is None and np.ptp(values) > 1e-6 * np.abs(values).max():
            share = np.mean(aim.sign * (values - aim.limit) > 0)
            yield note(
                "limit-on-mean",
                f"{aim.text} is a limit on the mean, and {share:.0%} of the draws break it. "
                "P(...) <= 0.05 would limit that share.",
            )
        if best.feasible and not aim.holds(values):
            yield warning(
                "within-error",
                f"The fresh draws just break {aim.text}, by no more than their own error. More "
                "--draws would tell.",
            )
