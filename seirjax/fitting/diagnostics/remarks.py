"""The warnings and notes on how a search went, and on how the intervals were made."""

from collections.abc import Iterator

import numpy as np

from seirjax.data.timeline import spoken
from seirjax.findings import Finding, note, warning
from seirjax.fitting.defaults.natural_history import NaturalHistory
from seirjax.inference.posterior import Posterior
from seirjax.inference.search.mode import Mode
from seirjax.io.readable import listed, some_of
from seirjax.model.varying.drift import WEEK, drifts
from seirjax.solvers.methods import FixedSteps

# A report this many standard deviations off has next to no weight under heavy tails.
_OUTLYING = 5.0


def on_the_search(converged: bool, agreeing: int, starts: int) -> Iterator[Finding]:
    if not converged:
        yield warning(
            "not-converged",
            "The optimizer stopped before it converged, so these values may not be the best. Try "
            "more --starts, the default --optimizer, or fewer free parameters.",
        )
    if agreeing == 1 and starts > 1:
        yield warning(
            "lone-optimum",
            f"Only one of {starts} starts reached this optimum, so there may be a better one. Try "
            "more --starts.",
        )


def on_the_drifts(mode: Mode, history: NaturalHistory) -> Iterator[Finding]:
    setup, cases = mode.setup, mode.setup.cases
    if not (moving := drifts(setup.model)):
        return
    pooled = ", and reports are summed from knot to knot" * setup.pooled
    apart = "day" if (every := moving[0][2].every) == 1 else f"{every} days"
    yield note(
        "knots",
        f"The change in {listed([name for name, *_ in moving])} is estimated at a knot every "
        f"{apart}{pooled}. The tables give the values on day 0, and a factor "
        "for each knot.",
    )
    if setup.held and not (history.known and set(setup.held) <= set(history.defaults)):
        yield warning(
            "confounded-with-drift",
            f"Counts cannot tell {listed(setup.held)} from a drift in the growth of the epidemic, "
            f"so the defaults are kept. R depends on them: give your own, as in "
            f"--fix {setup.held[0]}=X, or name the disease with --disease.",
        )
    for row, each in enumerate(setup.observations):
        days = np.append(0, setup.grid.days[setup.reports.used[row]])
        recent_gap = max(np.median(np.diff(days[-5:], prepend=0)), WEEK)
        if each.series.is_count and cases.days[-1] - days[-1] > 2 * recent_gap:
            when = spoken(cases.table.index[np.searchsorted(cases.days, days[-1])])
            yield warning(
                "reports-stop",
                f"Reports of {each.words} seem to stop after {when}, so from there on they do not "
                "inform the fit. To leave those days out, give --end.",
            )
        if setup.has_heavy_tails and (count := np.sum(mode.outcome.deviances[row] > _OUTLYING**2)):
            reports = "pooled reports" if setup.pooled else "reports"
            yield note(
                "outliers", f"The fit all but ignores {count} of the {reports} of {each.words}."
            )


def on_the_data(mode: Mode) -> Iterator[Finding]:
    setup, cases = mode.setup, mode.setup.cases
    table = cases.with_active().table
    if silent := [each.words for each in setup.observations if not table[each.column].any()]:
        yield note(
            "all-zero",
            f"The reports of {listed(silent)} are zero throughout, and are fitted as that. "
            "If they were not counted, name the other series with --observe.",
        )
    if late := [each for each in setup.observations if each.column in cases.completeness]:
        yield note(
            "nowcast",
            f"The last {late[0].words} stand at {cases.completeness[late[0].column][0]:.0%} of "
            "their final number. The fit allows for that, and fitted.csv has the nowcast.",
        )
    people = setup.values(mode.w)["N"]
    if "N" in setup.scenario.parameters and cases.population not in (None, people):
        yield note(
            "population",
            f"N is {people:,.0f}, as the scenario says, though the data's population is "
            f"{cases.population:,.0f}.",
        )


def on_the_method(posterior: Posterior) -> Iterator[Finding]:
    setup, scatter = posterior.mode.setup, posterior.normal.scatter
    yield from (note("better-optimum", text) for text in posterior.notes)
    if setup.problem.structure.solver and not isinstance(setup.problem.stepping, FixedSteps):
        yield note(
            "solver-replaced",
            "That solver did not get accurate enough, so the default adaptive one was used.",
        )
    if uncertain := [name for name in setup.cut if name in setup.problem.space.names]:
        spreads = listed([f"{name} ({setup.cut[name]:.0%})" for name in uncertain])
        yield note(
            "uncertain-inputs",
            f"The intervals include the uncertainty of {spreads}, which the data may not move.",
        )
    if set(setup.cut) - set(uncertain):
        whose = "The" if posterior.profiles is None else "Only Laplace"
        cause = "The errors come in long runs, which"
        if drifts(setup.model) and all(run == 1 for _, run in scatter):
            cause = "The prior on the drift"
        yield note(
            "generation-held",
            f"{cause} would pull the generation interval to an implausible value, so its mean is "
            f"held fixed. {whose} intervals allow for its uncertainty.",
        )
    inflated = [
        f"{each.words} ({excess * run:.3g} times)"
        for each, (excess, run) in zip(setup.observations, scatter, strict=True)
        if excess * run > 1
    ]
    if inflated:
        yield note(
            "variance-inflated",
            "Errors are larger or more correlated than the likelihood assumes, which raises the "
            f"variance of {some_of(inflated)}. The intervals allow for that.",
        )
