"""Aims: what a plan minimises and must keep to, as one number from the values of all draws."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from seirjax.errors import InputError
from seirjax.model.arrays import Array
from seirjax.model.formulas.formula import constant
from seirjax.projection.changes import split_changes
from seirjax.projection.ensemble import Ensemble
from seirjax.projection.outputs import closing_bracket, output_of, sides_of

Sample = Float[Array, " draws"]

# A plan keeps this many standard errors inside a limit, since its draws are only a sample. It is
# refused if fresh draws put it the second number of them outside.
_MARGIN, _REFUTED = 0.75, 3.0
# A search blurs a quantile over this many standard errors of its rank.
_BLUR = 1.5
_ROUNDING = 1e-9
_LIKE_THOUSANDS = re.compile(r"(?<![\d.])(\d\d?,\d{3}|\d+,0\d\d)(?![\d.])")


@dataclass(frozen=True)
class Aim:
    """A formula of each draw, whose `sign` makes less of it better.

    Args:
        limit: For a constraint, the bound on the formula's mean, or the level in its chance.
        chance: The share of the draws that may be beyond the limit.
        tail: The worst share of the draws, over which the mean is taken.
        inside: Whether the user's chance is that of keeping within the limit.
        condition: What the chance is of, as it was written.
    """

    text: str
    term: str
    sign: float = 1.0
    limit: float = 0.0
    chance: float | None = None
    tail: float = 1.0
    inside: bool = False
    condition: str = ""

    @property
    def bound(self) -> float:
        """The number that the user set, in the units of `value`."""
        if self.chance is None:
            return self.limit
        return 1 - self.chance if self.inside else self.chance

    def weights(self, count: int) -> Sample:
        """What each of so many draws counts for in a search, from the best to the worst."""
        worse = count - 1.0 - np.arange(count)
        if self.chance is None:
            weights = np.clip(self.tail * count - worse, 0, 1)
        else:
            width = max(_BLUR * count * self._error_of_share(count) * bool(self.chance), 0.3)
            weights = np.exp(-(((worse - self._allowed(count)) / width) ** 2) / 2)
        return weights / weights.sum()

    def _error_of_share(self, count: int) -> float:
        share = min(max(self.chance or 0.0, 1 / count), 1 - 1 / count)
        return math.sqrt(share * (1 - share) / count)

    def _allowed(self, count: int) -> int:
        share = (self.chance or 0.0) - _MARGIN * self._error_of_share(count)
        return min(max(math.floor(count * share), 0), count - 1)

    def value(self, values: Sample) -> float:
        """The mean, or the chance as the user wrote it."""
        if self.chance is None:
            weights = self.weights(len(values))
            return self.sign * float(
                np.sort(self.sign * values)[weights > 0] @ weights[weights > 0]
            )
        beyond = float(np.mean(self.sign * (values - self.limit) > self._rounding))
        return 1 - beyond if self.inside else beyond

    @property
    def _rounding(self) -> float:
        return _ROUNDING * abs(self.limit)

    def error(self, values: Sample) -> float:
        """The standard error of `value`, for a plan that is at its limit."""
        if self.chance is None:
            return float(np.std(values - values[0]) / math.sqrt(len(values)))
        return self._error_of_share(len(values))

    def excess(self, values: Sample) -> float:
        """How far the formula is over what a search aims at, which is just inside the limit."""
        if self.chance is None:
            return self.sign * (self.value(values) - self.limit) + _MARGIN * self.error(values)
        worst_first = np.sort(self.sign * (values - self.limit))[::-1]
        return float(worst_first[self._allowed(len(values))])

    def holds(self, values: Sample, within_error: bool = False) -> bool:
        allowance = _REFUTED * self.error(values) if within_error else 0.0
        if self.chance is None:
            return self.sign * (self.value(values) - self.limit) <= allowance + self._rounding
        beyond = 1 - self.value(values) if self.inside else self.value(values)
        return beyond <= self.chance + allowance + _ROUNDING

    def slope(self, values: Sample) -> float:
        """How far `excess` falls for each unit by which `bound` is loosened."""
        if self.chance is None or len(values) == 1:
            return float(self.chance is None)
        width = max(2 * self._error_of_share(len(values)), self.chance / 2)
        shares = np.clip([1 - self.chance - width, 1 - self.chance + width], 0, 1)
        return float(np.ptp(np.quantile(self.sign * values, shares)) / np.ptp(shares))


def objective_of(ensemble: Ensemble, minimize: Any, maximize: Any, tail: Any) -> Aim:
    given = [each for each in (minimize, maximize) if each is not None]
    if len(given) != 1 or not isinstance(given[0], str):
        raise InputError('A plan needs one aim, as in --minimize peak.I or --maximize "final.S".')
    if tail is not None and not (isinstance(tail, float) and 0 < tail <= 0.5):
        raise InputError(
            f"--tail is the worst share of the draws, over 0 and at most 0.5, not {tail!r}. For "
            "the mean beyond the 95th percentile, give 0.05."
        )
    text = given[0].strip()
    if output_of(ensemble, text).kind == "chance" and tail:
        raise InputError("A chance has no tail. Leave --tail out, or minimize an output.")
    return Aim(text, text, 1.0 if maximize is None else -1.0, tail=tail or 1.0)


def constraints_of(ensemble: Ensemble, texts: Sequence[str]) -> list[list[Aim]]:
    """Parse constraints, once for each limit if one of them lists several."""
    choices = [[constraint_of(ensemble, each) for each in _with_each_limit(x)] for x in texts]
    if sum(len(each) > 1 for each in choices) > 1:
        raise InputError("Only one constraint can list several limits.")
    count = max(map(len, choices), default=1)
    return [[each[place % len(each)] for each in choices] for place in range(count)]


def _with_each_limit(text: str) -> list[str]:
    number = r"\s*-?[\d.]+(?:e[-+]?\d+)?%?\s*"
    lists = list(re.finditer(rf"([<>]=?)\s*\[?({number}(?:,{number})+)\]?", text))
    if not lists:
        return [text]
    if lists[1:]:
        raise InputError(f"In {text!r}, only one limit can be a list.")
    found = lists[0]
    if _LIKE_THOUSANDS.search(found[2]):
        raise InputError(
            f"In {text!r}, write a number without commas, or a list of limits with a space after "
            "each comma."
        )
    before, after = text[: found.end(1)], text[found.end() :]
    return [f"{before} {limit}{after}" for limit in split_changes(found[2])]


def _number(text: str) -> float | None:
    try:
        return constant(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except InputError:
        return None


def _comparison(ensemble: Ensemble, text: str) -> tuple[str, float, float, bool]:
    """Restate a comparison as a formula, its sign and its upper limit, and say if it is strict."""
    if not (sides := sides_of(ensemble, text)):
        raise InputError(
            f'{text!r} compares nothing. Write a constraint like "peak.H <= 500" or '
            '"P(peak.H > 500) <= 0.05".'
        )
    left, operator, right = sides
    sign, strict = 1.0 if "<" in operator else -1.0, "=" not in operator
    if (limit := _number(right)) is not None:
        return left, sign, limit, strict
    if (limit := _number(left)) is not None:
        return right, -sign, limit, strict
    return f"({left}) - ({right})", sign, 0.0, strict


def constraint_of(ensemble: Ensemble, text: str) -> Aim:
    term, sign, limit, strict = _comparison(ensemble, text := text.strip())
    aim = Aim(text, term, sign, limit)
    if (call := re.match(r"P\s*\(", term)) and closing_bracket(term, call.end() - 1) + 1 == len(
        term
    ):
        if not 0 <= limit <= 1:
            raise InputError(f"In {text!r}, a chance lies between 0 and 1, like 0.05 or 5%.")
        inside = sign < 0
        own, sign, level, strict = _comparison(ensemble, term[call.end() : -1])
        sign, strict = (sign, strict) if inside else (-sign, not strict)
        aim = Aim(text, own, sign, level, 1 - limit if inside else limit, 1.0, inside, term)
    output_of(ensemble, aim.term)
    if not (aim.sign > 0 and re.fullmatch(r"days_over\.[\w@.-]+", aim.term)):
        return aim
    days = math.ceil(aim.limit) - 1 if strict else math.floor(aim.limit)
    if days or (aim.chance is None and aim.limit):
        return aim if aim.chance is None else replace(aim, limit=days)
    # No day at all is a limit on the peak, which has a gradient on both sides of it.
    term = aim.term.replace("days_over", "peak_use")
    if aim.chance is None and ensemble.count > 1:
        return Aim(text, term, 1.0, 1.0, 0.0, condition=f"P({aim.term} > 0)")
    return replace(aim, term=term, limit=1.0)


def rewritten(aim: Aim, edit: Callable[[str], str]) -> Aim:
    return replace(aim, term=edit(aim.term), condition=edit(aim.condition))
