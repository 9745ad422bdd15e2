"""Notes for runs of a fit, whose curves are the model's own and not what would be reported."""

from collections.abc import Iterable
from typing import Any

from seirjax.findings import reworded
from seirjax.io.readable import readable


def unreported_notes(fit: Any, remedy: str, formulas: Iterable[Any] | None = None) -> list[str]:
    """Name each fitted series that is scaled or delayed before it is reported.

    Args:
        remedy: A sentence with a place for the series' name.
        formulas: The curves that are shown. A series that shares no term with them is left out.
    """
    estimates, notes = fit.parameters["estimate"].to_dict(), dict[str, str]()
    shown = None if formulas is None else set().union(*map(_terms, formulas))
    for each in fit.cases.with_active().series.values():
        curve = fit.scenario.series.get(each.column)
        if curve is None or not (shown is None or shown & _terms(curve)):
            continue
        share, scale, delay = (
            estimates.get(f"{stem}.{each.column}", estimates.get(f"{stem}.{each.name}", usual))
            for stem, usual in (("reporting", 1), ("scale", 1), ("delay", 0))
        )
        how = [f"only {readable(100 * share)}% of it"] * (share != 1)
        how += [f"{readable(scale)} times it"] * (scale != 1)
        how += [f"{readable(delay)} days late"] * (delay != 0)
        if how:
            notes.setdefault(
                each.name,
                f"These are the model's own curves. The data's {each.name} follow {curve.text} as "
                f"it is reported: {', '.join(how)}. {remedy.format(each.name)}",
            )
    return list(map(reworded, notes.values()))


def _terms(formula: Any) -> set[str]:
    """The names and the counted flows in a formula, but for the population."""
    return {*getattr(formula, "names", ()), *getattr(formula, "counted", ())} - {"N", "t"}
