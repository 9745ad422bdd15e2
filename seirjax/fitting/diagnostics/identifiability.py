"""Which parameters the data determine, and in plain words what to do about the others."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd

from seirjax.findings import Finding, warning
from seirjax.inference.laplace import Laplace
from seirjax.inference.outcome import curve_names
from seirjax.inference.search.mode import Mode
from seirjax.io.readable import listed
from seirjax.model.varying.drift import drifts
from seirjax.observation.case_counts import REPORTED
from seirjax.problems.parameter_space import FreeParameter, ParameterSpace
from seirjax.problems.setup import Role

DETERMINED, PRIOR, UNDETERMINED, BOUND, FIXED = (
    "determined",
    "prior",
    "undetermined",
    "bound",
    "fixed",
)
# As a share of the range on the working scale.
_AT_BOUND = 1e-3
# A standard deviation of a logarithm. Past it, an interval spans more than a factor of 20.
_VAGUE = 0.75
# The same, as the ratio of an interval's ends. Of R, far less than that says nothing.
_WIDEST, _WIDEST_OF_R = 10.0, 3.0
_REPRODUCTION = ("R0", "final.Rt", "generation_mean", "generation_sd")
# Below this share of the prior's standard deviation, it hardly matters where the rest comes from.
_SHARP = 0.1
# The correlations past which two parameters trade off, and move in step.
_TRADING = 0.4
_IN_STEP = 0.9
_MOST_PAIRS = 3
# An elasticity of an expected report.
_FELT = 0.5


def is_loose(owed_to_priors: np.ndarray, narrowing: np.ndarray, log_sd: np.ndarray) -> np.ndarray:
    """Tell what the data leave open. `narrowing` is the sd after them over that before."""
    return ((owed_to_priors > 0.5) & (narrowing > _SHARP)) | (log_sd > _VAGUE)


def loose_status(mode: Mode) -> str:
    """Give the status of a derived quantity that the data leave open."""
    return PRIOR if any(free.prior for free in mode.setup.free) else UNDETERMINED


def _loose(free: Sequence[FreeParameter], normal: Laplace) -> np.ndarray:
    logs = np.array([each.log for each in free])
    owed = normal.owed_to_priors(np.eye(len(logs), len(normal.covariance)))
    return is_loose(owed, normal.sd / normal.prior_sd, normal.sd * logs)


def _on_bound(space: ParameterSpace, w: np.ndarray, normal: Laplace) -> np.ndarray:
    margin = np.minimum(w - space.low, space.high - w)
    return margin < np.minimum(_AT_BOUND * (space.high - space.low), normal.sd)


def _dragged(on_bound: np.ndarray, normal: Laplace) -> np.ndarray:
    """Find the parameters that move in step with one on a bound, whose limit sets them too."""
    in_step = np.abs(normal.of_constants) > _IN_STEP * np.outer(normal.sd, normal.sd)
    return in_step[on_bound].any(axis=0) & ~on_bound


def statuses(mode: Mode, normal: Laplace) -> list[str]:
    space = mode.setup.problem.space
    found = statuses_at(mode.setup.free, space, mode.w, normal)
    return [PRIOR if n in mode.setup.cut else x for n, x in zip(space.names, found, strict=True)]


def statuses_at(
    free: Sequence[FreeParameter], space: ParameterSpace, w: np.ndarray, normal: Laplace
) -> list[str]:
    loose, on_bound = _loose(free, normal), _on_bound(space, w, normal)
    has_prior = np.array([each.prior is not None for each in free])
    cases = [on_bound, loose & has_prior, loose | _dragged(on_bound, normal)]
    return np.select(cases, [BOUND, PRIOR, UNDETERMINED], DETERMINED).tolist()


def judged(table: pd.DataFrame, logs: Collection[str], loose: str) -> pd.DataFrame:
    """Mark as `loose` each of `logs` whose interval is wide, whatever its variance says."""
    columns = (table[name].tolist() for name in ("lower", "upper", "status"))
    wide = [
        name in logs
        and status == DETERMINED
        and upper > lower * (_WIDEST_OF_R if name.startswith(_REPRODUCTION) else _WIDEST)
        for name, lower, upper, status in zip(table.index.tolist(), *columns, strict=True)
    ]
    return table.assign(status=np.where(wide, loose, table["status"])) if any(wide) else table


def findings(mode: Mode, normal: Laplace, assumed: Collection[str] = ()) -> list[Finding]:
    """Say what the data cannot tell, in a sentence or two for each group of parameters.

    That they cannot tell the `assumed` is known, and nobody asks them for initial values alone.
    """
    status = statuses(mode, normal)
    names = np.array([free.name for free in mode.setup.free])
    # A spread near zero only says that there is little noise, which needs no remedy.
    roles = np.array([mode.setup.roles.get(name, "") for name in names])
    of_interest = ~np.isin(roles, [Role.NOISE, Role.DRIFT_SD])
    loose = _loose(mode.setup.free, normal) & of_interest
    correlation = normal.of_constants / np.outer(normal.sd, normal.sd)
    initial = roles == Role.INITIAL
    linked = np.abs(correlation) > _TRADING
    loose &= ~np.isin(names, list(mode.setup.cut))
    expected = np.isin(names, list(assumed))
    if expected.any():
        expected |= np.isin(names, mode.setup.model.transmission) & linked[expected].any(axis=0)
    # Nor is a drifting rate's first value asked for: its path has a band of its own.
    at_start = initial | np.isin(names, [name for name, *_ in drifts(mode.setup.model)])
    groups = [group for group in _groups(linked, loose & ~expected) if not at_start[group].all()]
    # Next to nobody in one compartment at the start is no finding either, unless the fit feels it.
    of_interest &= ~np.isin(names, list(mode.setup.cut))
    of_interest &= ~(initial & (mode.w < mode.setup.guess) & ~_felt(mode))
    said = [_trade_off(names, group, normal, correlation) for group in groups if len(group) > 1]
    alone = [group[0] for group in groups if len(group) == 1 and status[group[0]] != BOUND]
    unseen = [index for index in alone if normal.sd[index] > 0.995 * normal.prior_sd[index]]
    for group, little in ((unseen, "nothing"), ([i for i in alone if i not in unseen], "little")):
        if group:
            remedy = _remedy(mode, normal, names, group)
            said.append(
                warning(
                    "undetermined",
                    f"The data say {little} about {listed(list(names[group]))}. {remedy}",
                )
            )
    if bounded := list(names[(np.array(status) == BOUND) & of_interest]):
        said.append(
            bound_warning(bounded, list(names[_dragged(np.array(status) == BOUND, normal)]))
        )
    return said


def _felt(mode: Mode) -> np.ndarray:
    """Mark the constants that some expected report moves with, nearly in proportion."""
    used = mode.setup.reports.used
    moves = np.abs(mode.derivatives.means[used][:, : len(mode.w)])
    return (moves > _FELT * mode.outcome.means[used][:, None]).any(axis=0)


def bound_warning(bounded: Sequence[str], dragged: Sequence[str] = ()) -> Finding:
    also = f"It sets {listed(dragged)} too. " if dragged else ""
    return warning(
        "on-bound",
        f"{listed(bounded)} ended on a bound, so the limit set the value and the data did not. "
        f"{also}"
        "Widen the limit with --bounds if values beyond it are plausible, or fix the value.",
    )


def _groups(linked: np.ndarray, among: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the connected sets of a graph."""
    left = among.copy()
    while left.any():
        group = np.arange(len(left)) == np.argmax(left)
        while (grown := linked[group].any(axis=0) & left).sum() > group.sum():
            group = grown
        left &= ~group
        yield np.flatnonzero(group)


def _trade_off(
    names: np.ndarray, group: np.ndarray, normal: Laplace, correlation: np.ndarray
) -> Finding:
    pairs = sorted(
        ((correlation[a, b], a, b) for a in group for b in group if a < b), key=lambda p: -abs(p[0])
    )
    moves = [
        f"a higher {names[a]} with a {'higher' if link > 0 else 'lower'} {names[b]}"
        for link, a, b in pairs[:_MOST_PAIRS]
        if abs(link) > _TRADING
    ]
    to_fix = list(names[_most_telling(normal, group)])
    return warning(
        "trade-off",
        f"{listed(list(names[group]))} trade off: the data tell only a combination of them, and "
        f"fit about as well for {', or '.join(moves)}. To resolve this, measure {listed(to_fix)} "
        f"in some other way, and fix {'them' if to_fix[1:] else 'it'} (--fix {to_fix[0]}=X).",
    )


def _most_telling(normal: Laplace, group: np.ndarray) -> list[int]:
    """Choose a few of the group that, once known, leave the rest determined."""
    left = normal.of_constants / np.outer(normal.prior_sd, normal.prior_sd)
    chosen: list[int] = []
    while len(chosen) < len(group) - 1:
        rest = [index for index in group if index not in chosen]
        told = (left[np.ix_(rest, rest)] ** 2).sum(axis=1) / np.maximum(np.diag(left)[rest], 1e-300)
        chosen.append(best := rest[int(np.argmax(told))])
        left = left - np.outer(left[best], left[best]) / left[best, best]
        if np.diag(left)[group].max() < 0.1:
            break
    return sorted(chosen)


def _remedy(mode: Mode, normal: Laplace, names: np.ndarray, alone: list[int]) -> str:
    """Advise on parameters that are loose on their own, naming series that would tell them."""
    observed = {each.series.name for each in mode.setup.observations}
    helpful = []
    for row, series in enumerate(curve_names(mode.setup.model)):
        swing = np.abs(mode.derivatives.curves[row][:, alone]) * normal.sd[alone]
        moved = swing.max() > 0.1 * np.abs(mode.outcome.curves[row]).max()
        if series in REPORTED and series not in observed and moved:
            helpful.append(series)
    them = "them" if alone[1:] else "it"
    more = f"Add counts of {listed(helpful, 'or')}, or fix" if helpful else "Fix"
    return f"{more} {them} from other knowledge (--fix {names[alone[0]]}=X)."
