"""The one verdict on a fit, which the terminal, the report and the index of regions all give."""

from typing import TYPE_CHECKING, NamedTuple

from seirjax.findings import code_of
from seirjax.io.readable import listed
from seirjax.observation import case_counts

if TYPE_CHECKING:
    from seirjax.plots.fit_panels import FitLike

FITS, ROUGHLY = "fits", "fits roughly"
# Well short of the 95% that a prediction band should hold.
_POOR_COVERAGE = 0.8
# A total of at least so many strays if it is off by this share.
_MANY, _STRAYING = 200, 0.25
_COMPARED = ("observed", "fitted", "residual")
# The notes which say that the errors are not those that the likelihood assumes.
_OF_ERRORS = {"variance-inflated", "generation-held"}


class Verdict(NamedTuple):
    """A few words for a table, and a sentence or two."""

    label: str
    text: str


def verdict(fit: "FitLike") -> Verdict:
    label, text = _agreement(fit)
    if fit.converged:
        return Verdict(label, text)
    unsettled = "The optimizer stopped before it converged, so a better fit may exist."
    if fit.settings.stochastic:
        unsettled = "The sampler did not converge, so these results are rough."
    return Verdict(f"{label}, not converged", f"{text} {unsettled}")


def _agreement(fit: "FitLike") -> Verdict:
    """Name the worst of a fit's faults."""
    if not fit.describes_data:
        said = "The model does not fit these data: it misses them widely, for weeks on end."
        return Verdict("does not fit", said)
    missed = fit.search.get("missed")
    if fit.present and fit.present.contradiction:
        also = f" It also misses {listed(missed)} for weeks on end." if missed else ""
        said = (
            "The model's end is off: the last reports contradict its R, so it is unfit to project."
        )
        return Verdict("end is off", said + also)
    if missed:
        said = f"The model fits only in part: it misses {listed(missed)} for weeks on end."
        return Verdict("fits in part", said)
    inside, count = _within_the_band(fit)
    coverage = f"{inside:,} of the {count:,} reports lie within its 95% prediction band"
    series = listed([case_counts.heading(n, how["counts"]) for n, how in fit.observed.items()])
    if inside < _POOR_COVERAGE * count:
        return Verdict(ROUGHLY, f"The model fits {series} only roughly: no more than {coverage}.")
    errors = _errors_of_totals(fit)
    words, share = max(errors.items(), key=lambda pair: pair[1], default=("", 0.0))
    if share > _STRAYING:
        off = f"its total of {words} is off by up to {share:.0%} of what was reported"
        return Verdict(ROUGHLY, f"The model fits {series} only roughly: {off}.")
    if _OF_ERRORS & set(map(code_of, fit.notes)):
        return Verdict(
            ROUGHLY,
            f"The model fits {series} roughly: its errors are larger or last longer than its noise "
            f"explains. With that allowed for, {coverage}.",
        )
    return Verdict(FITS, f"The model fits {series} with no large and lasting miss: {coverage}.")


def _errors_of_totals(fit: "FitLike") -> dict[str, float]:
    """Measure each running total's worst error against its rise, which a wide band can hide."""
    errors = {}
    for column, series in fit.cases.series.items():
        if series.accumulates and series.name in fit.observed and f"{column}_fitted" in fit.fitted:
            # Reports that the fit left out, or that are still to come, are no error of its own.
            new = fit.fitted.filter(items=[f"new_{column}_{x}" for x in _COMPARED]).dropna()
            if len(new.columns) == len(_COMPARED) and (rise := new.iloc[:, 0].sum()) >= _MANY:
                worst = (new.iloc[:, 0] - new.iloc[:, 1]).cumsum().abs().max()
                errors[case_counts.spoken(column)] = worst / rise
    return errors


def _within_the_band(fit: "FitLike") -> tuple[int, int]:
    """Count the fitted reports that lie within their prediction band, and all of them."""
    table, inside, count = fit.fitted, 0, 0
    # A zero on a day of the week that has no report is no miss.
    closing = {f"new_{odd.series}" for odd in fit.cases.oddities if odd.weekdays}
    for name in (c.removesuffix("_residual") for c in table if c.endswith("_residual")):
        if f"{name}_observed" in table:
            used = table[f"{name}_residual"].notna()
            if name in closing:
                used &= table[f"{name}_observed"] != 0
            within = table[f"{name}_observed"].between(
                table[f"{name}_lower"], table[f"{name}_upper"]
            )
            inside, count = inside + int(within[used].sum()), count + int(used.sum())
    return inside, count
