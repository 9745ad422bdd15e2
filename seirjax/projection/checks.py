"""What to know before trusting a projection, and what its counterfactuals hold fixed."""

from collections.abc import Iterator, Mapping

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from seirjax.data.timeline import spoken
from seirjax.findings import Finding, note, warning
from seirjax.fitting.result import Fit
from seirjax.fitting.storage.replay import recorded_setup
from seirjax.io.readable import listed, rounded
from seirjax.model.arrays import Array
from seirjax.model.varying.course import courses
from seirjax.problems.problem import LEAD, Problem, evaluate
from seirjax.projection.comparisons import BASELINE
from seirjax.projection.ensemble import Ensemble
from seirjax.runtime.programs import even_groups

# The baseline's running total may be off the reported one by this share of their last.
_MOST_ERROR = 0.15
# An answer rests on priors if they account for more of its variance.
_MOST_OWED = 0.5
_FEWEST_DRAWS = 100
# Scenarios that differ by less than this share are the same but for rounding.
_ROUNDING = 1e-9
_MOST_NAMED, _DRAWS_AT_ONCE = 6, 256


def misses(baseline: Ensemble, amounts: Float[Array, "draws rows points"]) -> Iterator[Finding]:
    """Warn of each series whose reports the baseline does not follow."""
    fit, missed = baseline.fit, []
    assert fit is not None
    for row, (each, own) in enumerate(zip(baseline.observations, baseline.reports, strict=True)):
        inside = own.fair & (own.end <= baseline.days[-1])
        if not inside.any():
            continue
        curve = np.nanmedian(
            amounts[:, row] if each.counts == "level" else amounts[:, row].cumsum(axis=1), axis=0
        )
        ends, starts = (np.interp(x[inside], baseline.days, curve) for x in (own.end, own.start))
        expected, observed = ends - starts if each.counts == "new" else ends, own.value[inside]
        if each.counts == "total":
            expected, observed = (np.diff(x, prepend=x[0]) for x in (expected, observed))
        total, error = np.abs(observed).sum(), np.abs(np.cumsum(expected - observed)).max()
        by_chance = 3 * np.sqrt(total + 1) if each.series.is_count else 0.0
        if not error <= max(_MOST_ERROR * total, by_chance):
            missed.append(f"{each.words} by {error / (total or 1):.0%}")
    if missed:
        yield warning(
            "baseline-misses",
            "The baseline does not follow the data: summed over time, it is off "
            f"{listed(missed[:_MOST_NAMED])}. Its differences are of an epidemic unlike the one "
            "that was seen.",
        )
    elif not fit.describes_data:
        yield warning(
            "baseline-misses",
            "The fit does not describe its data, so the baseline does not follow them closely, and "
            "these intervals may be too narrow. Mend the fit first.",
        )


def owed_to_priors(
    fit: Fit, inputs: pd.DataFrame, answers: Mapping[str, Array]
) -> Iterator[Finding]:
    """Warn of answers whose variance would mostly grow in step with the priors' variances.

    A prior's part is its precision times the squared covariance of its quantity with the answer.
    """
    if len(inputs) < _FEWEST_DRAWS:
        return
    setup = recorded_setup(fit)
    w = np.transpose(
        [each.working(inputs[each.name].clip(each.low, each.high)) for each in setup.free]
    )
    bounded = 12 / np.maximum(setup.problem.space.high - setup.problem.space.low, 1e-9) ** 2
    # A pooled value's prior is what the other regions' data say.
    whole = {name: each.name for name, (each, _) in setup.model.elements.items()}
    pooled = {n for n in inputs if {n, whole.get(n)} & set(fit.settings.pool)}
    scores = {
        each.name: x * np.sqrt(max(each.prior_precision, least))
        for each, x, least in zip(setup.free, w.T, bounded, strict=True)
        if not (each.of_noise or each.name in pooled)
    }
    if setup.derived_priors:
        groups = even_groups(len(w), _DRAWS_AT_ONCE)
        derived = np.concatenate([evaluate(_derived, setup.problem, w[rows]) for rows in groups])
        for name, x in zip(setup.derived_priors, derived.T, strict=True):
            root = np.sqrt(setup.derived_precision(name, np.median(x)))
            scores[name] = x[: len(w)] * (1 / setup.cut[name] if name in setup.cut else root)
    for words, answer in answers.items():
        sound = np.isfinite(answer)
        if sound.sum() < _FEWEST_DRAWS or not np.ptp(answer[sound]):
            continue
        # Ranks keep a long tail from deciding it.
        ranks = pd.Series(answer[sound]).rank().to_numpy()
        ranks = (ranks - ranks.mean()) / ranks.std()
        parts = {
            n: np.mean(x[sound] * ranks) ** 2 - x.var() / len(ranks) for n, x in scores.items()
        }
        if (owed := min(sum(parts.values()), 1.0)) > _MOST_OWED:
            yield warning(
                "rests-on-prior",
                f"{words} rests on priors, which account for {owed:.0%} of its variance, and most "
                f"of all on that of {max(parts, key=lambda name: parts[name])}. Check that prior.",
            )


def _derived(problem: Problem, w: Float[Array, "draws free"]) -> Float[Array, "draws derived"]:
    return jax.lax.map(problem.derived, w)


def of_scenarios(
    draws: Mapping[str, pd.DataFrame], curves: Mapping[str, Mapping[str, Array]], last: str
) -> Iterator[Finding]:
    """Tell of each scenario that alters nothing, or that some draws could not run."""

    def alike(one: Array, other: Array) -> bool:
        return np.allclose(one, other, _ROUNDING, 0, equal_nan=True)

    for name, table in draws.items():
        for output, failed in table.isna().mean().items():
            if failed:
                yield warning(
                    "failed-draws",
                    f"In {name}, {output} has no value in {failed:.1%} of the draws, which are "
                    "left out. A rate may have become negative or too fast.",
                )
        if name != BASELINE and alike(table, draws[BASELINE]):
            if all(
                alike(curve, curves[BASELINE][series]) for series, curve in curves[name].items()
            ):
                yield warning(
                    "no-change",
                    f"The scenario {name} alters nothing in these outputs by {last}. Check that "
                    "its values are new, that its days come before then (see --until), and that "
                    "the outputs depend on what it changes.",
                )
            else:
                yield note(
                    "same-outputs", f"The scenario {name} alters the curves, but not these outputs."
                )


def held_fixed(baseline: Ensemble, varied: list[str]) -> Iterator[str]:
    """Say what every scenario takes as given."""
    fit, model = baseline.fit, baseline.model
    if baseline.count > 1:
        luck = ", with the same random numbers" if baseline.chance else ""
        yield (
            f"Every scenario runs on the same {baseline.count:,} draws{luck}, and differs from the "
            "baseline only by its own changes."
        )
    yield f"People take no more care in a worse epidemic, unless {model.name} says that they do."
    if fit is None:
        return
    last, goes_on = spoken(fit.cases.table.index[-1]), baseline.scenario.days > fit.scenario.days
    if moving := [name for name, prefix, _ in model.variations if prefix in courses(model)]:
        later = f" After {last} it goes on as in a forecast, and alike in all scenarios."
        yield (
            f"The fitted drift of {listed(moving)} is kept, with any response to the epidemic that "
            f"it holds.{later if goes_on else ''}"
        )
    elif goes_on:
        yield f"The fitted rates stay as they are after {last}, which is unlikely for long."
    yield "The share that is reported, and its delay, do not depend on how many fall ill."
    values = fit.parameters["estimate"].drop([LEAD, *varied], errors="ignore")
    assumed = dict.fromkeys([*fit.settings.fix, *recorded_setup(fit).held])
    exact = [f"{name} = {rounded(values[name])}" for name in assumed if values.get(name)]
    if exact[_MOST_NAMED:]:
        exact[_MOST_NAMED - 1 :] = [f"{len(exact) - _MOST_NAMED + 1} more"]
    if exact:
        yield f"The intervals leave out any doubt of what the fit took as exact: {listed(exact)}."
