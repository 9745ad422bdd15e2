"""R at each report, with its interval, as columns of the fitted table."""

import numpy as np
from jaxtyping import Float

from seirjax.inference.outcome import Outcome
from seirjax.inference.posterior import Posterior
from seirjax.inference.uncertainty import Linearized
from seirjax.model.arrays import Array
from seirjax.problems.final_state import state_names


def reproduction_columns(posterior: Posterior) -> dict[str, Float[Array, " rows"]]:
    """Give R and its interval, and the growth rate too if the generation interval is uncertain."""
    setup, outcome = posterior.mode.setup, posterior.mode.outcome
    r = outcome.reproduction[0, setup.rows]
    ends = posterior.uncertainty.interval(lambda each: each.reproduction[0, setup.rows])
    with np.errstate(all="ignore"):
        lower, upper = np.log(ends / r)
        half_width = np.sqrt((upper - lower) ** 2 / 4 + _between_knots(posterior))
    lower, upper = r * np.exp([-half_width, half_width]) if _has_bridges(posterior) else ends
    columns = {"Rt": r, "Rt_lower": lower, "Rt_upper": upper}
    return columns | _growth_columns(posterior) if setup.cut else columns


def _has_bridges(posterior: Posterior) -> bool:
    return bool(posterior.mode.setup.grid.knots) and isinstance(posterior.uncertainty, Linearized)


def _between_knots(posterior: Posterior) -> Float[Array, " rows"]:
    """Give what a straight line from knot to knot leaves out of the square of a band's half-width.

    A rate may stray from that line, as a Brownian bridge does. With no allowance for that, the band
    would be narrowest halfway, where it averages two knots.
    """
    setup = posterior.mode.setup
    if not _has_bridges(posterior):
        return np.zeros(len(setup.rows))
    knots = np.append(0, setup.grid.knots)
    points = setup.grid.at(knots)
    r = np.maximum(posterior.mode.outcome.reproduction[0, points], 1e-300)
    steps = np.diff(posterior.mode.derivatives.reproduction[0, points] / r[:, None], axis=0)
    segment, along = np.divmod(np.interp(setup.cases.days, knots, np.arange(len(knots))), 1)
    # R also falls as people become immune, and that does not stray.
    sds = np.minimum(posterior.normal.sd_of(steps), _drift_step_sds(posterior))
    widths = np.append(posterior.normal.reach * sds, 0)
    return along * (1 - along) * widths[segment.astype(int)] ** 2


def _drift_step_sds(posterior: Posterior) -> Float[Array, " knots"]:
    """Give how uncertain the drifts' own steps from knot to knot are, in all."""
    setup = posterior.mode.setup
    is_level = [name.endswith(".level") for name in state_names(setup.problem)]
    first = setup.grid.count - len(setup.grid.knots)
    levels = posterior.mode.derivatives.states[first : setup.grid.count][:, is_level]
    return posterior.normal.sd_of(np.diff(levels, axis=0, prepend=0)).sum(axis=1)


def _growth_columns(posterior: Posterior) -> dict[str, Float[Array, " rows"]]:
    """Give the growth rate that R implies, by Euler and Lotka's equation for a gamma interval.

    A longer generation means a larger R for the same growth, so its uncertainty cancels here.
    """
    rows, outcome = posterior.mode.setup.rows, posterior.mode.outcome
    r = np.maximum(outcome.reproduction[0, rows], 1e-300)
    mean, sd = (outcome.on_day_0(name) for name in ("generation_mean", "generation_sd"))
    power = r ** ((sd / mean) ** 2)
    growth, by_shape = (power - 1) * mean / sd**2, 2 * power * np.log(r) / mean

    def to_first_order(each: Outcome) -> Array:
        of_r = (each.reproduction[0, rows].T * power / r / mean).T
        of_mean = np.multiply.outer((growth - by_shape) / mean, each.on_day_0("generation_mean"))
        of_sd = np.multiply.outer((by_shape - 2 * growth) / sd, each.on_day_0("generation_sd"))
        return of_r + of_mean + of_sd

    lower, upper = posterior.uncertainty.interval(to_first_order, log=False)
    half_width = np.sqrt((upper - lower) ** 2 / 4 + _between_knots(posterior) * (power / mean) ** 2)
    return {
        "growth_rate": growth,
        "growth_rate_lower": growth - half_width,
        "growth_rate_upper": growth + half_width,
    }
