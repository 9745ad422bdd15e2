"""Draws from any fit's posterior as a table, with what their checks found."""

import zlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from seirjax.errors import InputError
from seirjax.findings import Finding, note, warning
from seirjax.fitting.storage.replay import mode_of
from seirjax.inference.draws import draw
from seirjax.inference.laplace import laplace
from seirjax.inference.nuts import MOST_R_HAT
from seirjax.inference.perturbations import Imposed
from seirjax.inference.search.mode import Mode
from seirjax.io.readable import listed
from seirjax.model.arrays import Array
from seirjax.runtime.progress import Progress, stage

if TYPE_CHECKING:
    from seirjax.plots.fit_panels import FitLike

_MOST_DRAWS = 10**6
# Past these, the draws are not to be trusted.
_MOST_REJECTED, _LEAST_EFFICIENCY = 0.2, 0.1
# The draws' interval may be this many times narrower than the fit's, on the working scale.
_NARROWER = 2.0
# Fewer draws cannot show how wide they are.
_FEWEST_TO_JUDGE = 100
_REMEDY = "Fix parameters that the data do not determine, or fit with --intervals nuts."


class Sample(NamedTuple):
    """Draws of a fit. A stochastic fit's `table` also holds each draw's final state."""

    table: pd.DataFrame
    findings: list[Finding]


def check_count(name: str, count: object, least: int = 1, most: int = _MOST_DRAWS) -> None:
    whole = isinstance(count, int | np.integer) and not isinstance(count, bool)
    if not (whole and least <= count <= most):  # type: ignore[operator]
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {count!r}.")


def has_own_draws(fit: "FitLike") -> bool:
    """Whether a fit holds draws of every estimate. Format 2 left a drift's knots out of them."""
    return fit.draws is not None and set(fit.covariance) <= set(fit.draws)


def sample_of(fit: "FitLike", count: int, seed: int = 0, progress: Progress = None) -> Sample:
    """Take a sampled fit's own draws, or else draw around its mode. Call it in 64-bit mode."""
    check_count("The number of draws", count)
    check_count("seed", seed, 0, 2**32 - 1)
    # Regions draw apart, though they are given one seed.
    own_seed = [seed, zlib.crc32((fit.cases.region or "").encode())]
    if has_own_draws(fit):
        return _resampled(fit, count, np.random.default_rng(own_seed))
    mode = mode_of(fit)
    free = mode.setup.free
    optima = [
        np.array([each.working(values[each.name]) for each in free])
        for values in fit.search.get("other_optima", ())
    ]
    with stage(progress, f"Drawing {count:,} times from the fit") as report:
        found = draw(mode, count, own_seed, _joint_draws(fit, mode, count, seed), optima, report)
    columns = {
        each.name: np.clip(each.natural(w), each.low, each.high)
        for each, w in zip(free, found.w.T, strict=True)
    }
    knots = [name for name in fit.covariance if name not in columns]
    columns |= zip(knots, np.exp(found.levels).T.reshape(len(knots), count), strict=True)
    table = pd.DataFrame(columns)[list(fit.covariance)].rename_axis("draw")
    return Sample(table, list(distrust(fit, table, found.rejected, found.efficiency)))


def _resampled(fit: "FitLike", count: int, random: np.random.Generator) -> Sample:
    assert fit.draws is not None
    rows = np.resize(random.permutation(len(fit.draws)), count)
    table = fit.draws.iloc[rows].reset_index(drop=True).rename_axis("draw")
    findings = []
    if count > len(fit.draws):
        text = f"The fit holds {len(fit.draws):,} draws, so some repeat. It takes more by --draws."
        findings.append(note("repeated-draws", text))
    mixing = fit.parameters.get("r_hat", pd.Series([1.0])).max()
    if not fit.converged or mixing > MOST_R_HAT:
        text = "The fit's sampler did not converge, so its draws cannot be trusted."
        findings.append(warning("untrusted-draws", f"{text} Fit again with more --draws."))
    return Sample(table, findings)


def _joint_draws(fit: "FitLike", mode: Mode, count: int, seed: int) -> Imposed:
    """What the other regions of a joint fit bring to each draw, which is alike in all regions.

    Shared parameters are held at normal draws. A pooled one gets the pull that moves it as far as
    those, and the uncertainty of the regions' mean, move it in the fit's covariance.
    """
    space, model = mode.setup.problem.space, mode.setup.model
    found = Imposed.nothing(count, len(mode.w))

    def elements(names: Sequence[str]) -> list[str]:
        whole = {e for n in names if n in model.all_parameters for e in model.parameter(n).elements}
        return sorted({*names, *whole} & set(space.names))

    shared, pooled = elements(fit.settings.share), elements(fit.settings.pool)
    if not (names := [*shared, *pooled]):
        return found
    streams = (np.random.default_rng([seed, zlib.crc32(name.encode())]) for name in names)
    normals = np.transpose([each.standard_normal(count) for each in streams])
    places, held = [space.names.index(name) for name in names], len(shared)
    joint, alone = (
        np.linalg.cholesky(each + 1e-14 * np.eye(len(names)))
        for each in (fit.covariance.loc[names, names], laplace(mode).covariance[places][:, places])
    )
    first, rest = slice(None, held), slice(held, None)
    shifts = normals[:, first] @ joint[first, first].T
    low, high = space.low[places[first]], space.high[places[first]]
    found.values[:, places[first]] = reflected(mode.w[places[first]] + shifts, low, high)

    whole, own = (root[rest, rest] @ root[rest, rest].T for root in (joint, alone))
    sizes, directions = np.linalg.eigh(whole - own)
    slopes = [root[rest, first] @ np.linalg.inv(root[first, first]) for root in (joint, alone)]
    lacking = (found.values - mode.w)[:, places[first]] @ (slopes[0] - slopes[1]).T
    lacking += normals[:, rest] @ (directions * np.sqrt(sizes.clip(0))) @ directions.T
    found.pulls[:, places[rest]] = lacking @ np.linalg.inv(own)
    return found


def reflected(draws: Array, low: Array, high: Array) -> Float[Array, "draws free"]:
    """Reflect draws at the bounds, where clipping would pile them up."""
    return np.clip(high - np.abs(high - low - np.abs(draws - low)), low, high)


def distrust(
    fit: "FitLike",
    table: pd.DataFrame,
    rejected: float,
    efficiency: float = 1.0,
    remedy: str = _REMEDY,
) -> Iterator[Finding]:
    """Warn if draws cannot be trusted, given the share rejected and their weights' efficiency."""
    reasons = []
    if not fit.converged:
        reasons.append("the fit did not converge")
    if rejected > _MOST_REJECTED:
        reasons.append(f"{rejected:.0%} of them failed to follow the data and were redrawn")
    if efficiency < _LEAST_EFFICIENCY:
        reasons.append(f"weighed against the posterior, they are worth {efficiency:.0%}")
    known = fit.parameters.loc[table.columns].query("status == 'determined'")
    ends = np.array([known[["lower", "upper"]].T, table[known.index].quantile([0.025, 0.975])])
    logs = known.index.isin(fit.search["on_log_scale"])
    wanted, found = np.ptp(np.log(ends, where=logs, out=ends), axis=1)
    if len(table) >= _FEWEST_TO_JUDGE and (narrow := list(known.index[wanted > _NARROWER * found])):
        reasons.append(f"those of {listed(narrow[:3])} span under half of the fit's interval")
    if reasons:
        yield warning(
            "untrusted-draws", f"The draws cannot be trusted: {listed(reasons)}. {remedy}"
        )
