"""The ways to go from a mode to a posterior."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from seirjax.inference import nuts
from seirjax.inference.laplace import TAILS, Laplace, interval_ends, laplace
from seirjax.inference.outcome import Outcome, exact, linearized, step_error
from seirjax.inference.profiles import profile
from seirjax.inference.search.dense import DenseSolver
from seirjax.inference.search.mode import Mode
from seirjax.inference.search.multistart import Progress
from seirjax.inference.smoothness import averaged
from seirjax.inference.stochastic import sampler, summary
from seirjax.inference.uncertainty import Linearized, Sampled, Uncertainty
from seirjax.model.arrays import Array
from seirjax.problems.settings import Settings

# Given a stage's name, a context that yields what to report its progress to.
Stages: TypeAlias = Callable[[str], AbstractContextManager[Progress | None]]
_MOST_OTHER_MODES = 3


def silently(stage: str) -> AbstractContextManager[None]:
    return nullcontext()


@dataclass(frozen=True)
class Posterior:
    """What any method returns.

    Args:
        ends: Those of each constant's interval, on the working scale.
        other_modes: Optima that fit about as well, which a normal approximation cannot see.
        sample: The draws of a stochastic fit, whose `mode` is their middle.
    """

    mode: Mode
    normal: Laplace
    uncertainty: Uncertainty
    ends: Float[Array, "2 free"]
    other_modes: tuple["Posterior", ...] = ()
    profiles: pd.DataFrame | None = None
    chains: nuts.Chains | None = None
    notes: tuple[str, ...] = ()
    sample: sampler.Sample | None = None


def _around(mode: Mode, normal: Laplace, seed: int) -> Posterior:
    return Posterior(
        mode, normal, Linearized.around(mode, normal, seed), interval_ends(mode, normal)
    )


def by_laplace(mode: Mode, settings: Settings, stages: Stages = silently) -> Posterior:
    if settings.averaged and mode.descent:
        return _around(*averaged(mode, laplace(mode), settings.seed), settings.seed)
    return normal_posterior(mode, settings.seed, laplace)


def normal_posterior(mode: Mode, seed: int, normal_of: Callable[[Mode], Laplace]) -> Posterior:
    best = _around(mode, normal_of(mode), seed)
    return best if mode.descent else replace(best, other_modes=_other_modes(best, seed, normal_of))


def by_profiles(mode: Mode, settings: Settings, stages: Stages = silently) -> Posterior:
    with stages("Profiling") as progress:
        better, profiles, ends = profile(mode, settings, progress)
    gain = mode.value - better.value
    notes = (f"Profiling found a better optimum, by {gain:.3g}.",) if gain > 0 else ()
    found = by_laplace(better, settings)
    return replace(
        found, ends=np.where(np.isnan(ends), found.ends, ends), profiles=profiles, notes=notes
    )


def by_nuts(mode: Mode, settings: Settings, stages: Stages = silently) -> Posterior:
    normal = laplace(mode)
    with stages(f"Sampling {nuts.CHAINS} chains") as progress:
        chains = nuts.sample(mode, normal, settings.draws, settings.seed, progress)
    ends = np.quantile(chains.w, TAILS, axis=(0, 1))
    return Posterior(mode, normal, Sampled(chains.outcomes), ends, chains=chains)


def by_particles(mode: Mode, settings: Settings, stages: Stages = silently) -> Posterior:
    normal = laplace(mode)
    sample = sampler.sample(mode, normal, settings, stages)
    outcomes = summary.outcomes_of(mode, sample)
    return Posterior(
        summary.centre_of(mode, sample, outcomes),
        summary.normal_of(normal, sample),
        Sampled(list(map(Outcome, *outcomes))),
        np.quantile(sample.w, TAILS, axis=0),
        sample=sample,
    )


METHODS = {"laplace": by_laplace, "profile": by_profiles, "nuts": by_nuts}


def _other_modes(
    best: Posterior, seed: int, normal_of: Callable[[Mode], Laplace]
) -> tuple[Posterior, ...]:
    """The starts' ends that fit well enough to be inside an interval, and that lie outside one.

    They are common. Swapping the latent and the infectious period hardly changes a curve of cases.
    Each one's reach is cut by how much worse it fits.
    """
    mode, normal, found = best.mode, best.normal, [best]
    doubt = np.exp(np.mean([np.log(excess * run) for excess, run in normal.scatter]))
    for index in np.argsort(mode.minima.value, kind="stable"):
        w, value = mode.minima.w[index], float(mode.minima.value[index])
        room = normal.reach**2 - 2 * (value - mode.value) / doubt
        if not room > 0 or len(found) > _MOST_OTHER_MODES:
            break
        if all((np.abs(w - p.mode.w) > p.normal.reach * p.normal.sd).any() for p in found):
            outcome, derivatives = linearized(mode.setup, w)
            # Steps that are too coarse there can make an optimum that the model does not have.
            if step_error(mode.setup, outcome, exact(mode.setup, w)) <= DenseSolver.misleading:
                other = replace(mode, w=w, value=value, outcome=outcome, derivatives=derivatives)
                near = replace(normal_of(other), reach=min(room**0.5, normal.reach))
                found.append(_around(other, near, seed))
    return tuple(found[1:])
