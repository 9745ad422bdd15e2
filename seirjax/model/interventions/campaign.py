"""A vaccination campaign: who gets the day's doses, and how fast the susceptible are protected.

The vaccine protects a share of its takers wholly, and the rest not at all. Refusers, failures and
those still waiting then all run the same risk, so they need no compartments of their own. If R of
a group's N people have been reached, and e is the efficacy, the unprotected are N - e R, and each
of them is protected at the rate e R' / (N - e R).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax.numpy as jnp

from seirjax.model.arrays import PerStratum, Scalar, Values, ratio
from seirjax.model.frozen import Frozen
from seirjax.model.parameter import Parameter, held
from seirjax.model.strata import Strata
from seirjax.model.varying.daily import Day, Near, by_week, check_weeks, numbered

# The last takers of a group, and the last doses of a supply, go at this rate a day. A sudden stop
# would be a jump that no solver is told of, and whose timing has no gradient.
_LAST_DOSES_RATE = 2.0
_NO_LIMIT, _NEVER = 1e12, 1e9


@dataclass(frozen=True)
class Campaign:
    """Doses for a population, whose numbers are parameters such as `name.doses`.

    Formulas read the doses given so far as `name_doses`, and the rate at which a susceptible
    person is protected as `name_rate`.

    Args:
        protects: Maps each susceptible compartment to the one where its protected people go.
        by_group: Each stratum has its own doses. Otherwise they share them, by priority.
        weeks: If over 0, the doses a day have a value for each of so many weeks.
        covariate: The name of one that gives the doses a day.
        screened: Doses go only to the susceptible.
    """

    name: str
    protects: Mapping[str, str]
    by_group: bool = False
    weeks: int = 0
    covariate: str = ""
    screened: bool = False

    ordered = (("start", "end"),)

    def __post_init__(self) -> None:
        object.__setattr__(self, "protects", Frozen(self.protects))
        if self.weeks != 0:
            check_weeks(self.weeks)

    @property
    def doses(self) -> str:
        return f"{self.name}_doses"

    @property
    def rate(self) -> str:
        return f"{self.name}_rate"

    @property
    def readings(self) -> tuple[str, ...]:
        """The names that the campaign gives to formulas."""
        return self.doses, self.rate

    def _keys(self, delayed: bool) -> tuple[str, str]:
        """The state's keys for the doses given, and the people reached, now or a delay ago.

        The two differ only by those whom screening passed over.
        """
        doses = f"{self.doses}#delayed" if delayed else self.doses
        return doses, f"{doses}#reached" if self.screened else doses

    @property
    def tracked(self) -> tuple[str, ...]:
        """The campaign's keys in the state."""
        return tuple(dict.fromkeys([*self._keys(False), *self._keys(True)]))

    def parameters(self, strata: Strata | None) -> tuple[Parameter, ...]:
        groups = strata.names if strata else ()
        labels = groups if self.by_group else ()
        if self.weeks:
            weeks = numbered(self.weeks)
            labels = tuple(f"{group}_{week}" for group in labels for week in weeks) or weeks
        daily = held("doses", 0.0, "people", "doses a day", labels=labels, unit="a day")
        ranks = held("priority", 1.0, "number", "lower numbers go first", labels=groups)
        return (
            *([] if self.covariate else [daily]),
            held("start", 0.0, "day", "when doses begin"),
            held("end", _NEVER, "day", "when doses end"),
            held("supply", _NO_LIMIT, "people", "the most doses in all"),
            held("upfront", 0.0, "share", "doses a head that protect from day 0"),
            held("already", 0.0, "share", "of the group, vaccinated by day 0", labels=groups),
            held("coverage", 1.0, "share", "of the group, who accept a dose", labels=groups),
            held("efficacy", 1.0, "share", "of the vaccinated, who are protected", labels=groups),
            held("delay", 0.0, "factor", "from a dose to its protection", unit="days"),
            *([ranks] if groups else []),
        )

    def at_start(
        self, own: Values, sizes: PerStratum, susceptible: PerStratum
    ) -> tuple[PerStratum, dict[str, PerStratum]]:
        """The share of the susceptible who are protected on day 0, and the campaign's state."""
        pool = susceptible if self.screened else sizes
        already = own["already"] * pool
        takers = _positive(own["coverage"] * pool - already)
        upfront = _least(own["upfront"] * jnp.sum(sizes), _positive(own["supply"] - already.sum()))
        given = already + _by_priority(upfront, takers, own)
        state: dict[str, PerStratum] = {}
        for doses, reached in map(self._keys, (False, True)):
            state |= {reached: ratio(given, pool) * sizes, doses: given}
        return own["efficacy"] * ratio(given, pool), state

    def rates(
        self,
        day: Day,
        own: Values,
        state: Values,
        sizes: PerStratum,
        covariate: Callable[[Scalar], PerStratum],
        susceptible: PerStratum,
    ) -> tuple[PerStratum, dict[str, PerStratum]]:
        """The rate of protection, and that of each part of the campaign's state, all per day."""
        unprotected = _positive(sizes - own["efficacy"] * state[self._keys(True)[1]])
        # Of those reached, the share who get a dose.
        dosed = _least(ratio(susceptible, unprotected), 1.0) if self.screened else 1.0
        changes: dict[str, PerStratum] = {}
        for delayed in (False, True):
            doses, reached = self._keys(delayed)
            then = Day(day.start - delayed * own["delay"] * day.length, day.length)
            offered = self._offered(then, own, sizes, covariate)
            takers = _LAST_DOSES_RATE * dosed * _positive(own["coverage"] * sizes - state[reached])
            given = _least(offered, takers) if offered.ndim else _by_priority(offered, takers, own)
            stock = _LAST_DOSES_RATE * _positive(own["supply"] - jnp.sum(state[doses]))
            given *= jnp.where(jnp.sum(given) > stock, ratio(stock, jnp.sum(given)), 1.0)
            changes |= {reached: ratio(given, dosed), doses: given}
        return own["efficacy"] * ratio(changes[self._keys(True)[1]], unprotected), changes

    def _table(self, own: Values) -> PerStratum:
        return jnp.reshape(own["doses"], (-1, self.weeks) if self.by_group else self.weeks)

    def near(self, own: Values, day: Day) -> Near:
        """The weeks of doses that are given, or that come to protect, around this day."""
        then = Day(day.start - own["delay"] * day.length, day.length)
        return Near.of(self._table(own), own["start"], [day, then])

    def _offered(
        self, day: Day, own: Values, sizes: PerStratum, covariate: Callable[[Scalar], PerStratum]
    ) -> PerStratum:
        """The doses on offer that day: one number for all to share, or one for each stratum."""
        first = jnp.where(own["start"] < 0, 0.0, own["start"])
        if self.weeks:
            running = (day.share_after(0.0) > 0) * (1 - day.share_after(own["end"]))
            return by_week(self._table(own), own, day, 0.0) * running
        daily = covariate(day.start + day.length / 2) if self.covariate else own["doses"]
        return _positive(daily * (day.share_after(first) - day.share_after(own["end"])))


# At a tie, `maximum` and `minimum` would halve the gradient. A campaign that is off is such a tie.
def _positive(x: PerStratum) -> PerStratum:
    return jnp.where(x < 0, 0.0, x)


def _least(wanted: PerStratum, limit: PerStratum) -> PerStratum:
    return jnp.where(wanted < limit, wanted, limit)


def _by_priority(doses: Scalar, takers: PerStratum, own: Values) -> PerStratum:
    """Share out doses. Each rank is served before the next, and within one, by its takers."""
    if "priority" not in own:
        return _least(doses, takers)
    mine, theirs = own["priority"][:, None], own["priority"][None, :]
    ahead = jnp.sum(jnp.where(theirs < mine, takers, 0.0), axis=1)
    alike = jnp.sum(jnp.where(theirs == mine, takers, 0.0), axis=1)
    return takers * ratio(_least(_positive(doses - ahead), alike), alike)
