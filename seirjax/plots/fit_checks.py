"""Figures for judging a fit: residuals, profiles and pairs of parameters."""

from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seirjax.errors import InputError, unknown
from seirjax.plots.draw import draw, grid_figure
from seirjax.plots.fit_panels import FitLike, residual_panels
from seirjax.plots.style import COLORS, new_figure, styled

# A profile's 95% interval ends where it has risen by half of chi-squared's 95% quantile.
_THRESHOLD = NormalDist().inv_cdf(0.975) ** 2 / 2
_MOST_PAIRED = 4
_MOST_POINTS = 1000


def _given(axes: Any, count: int) -> list[Axes]:
    if np.size(axes) < count:
        raise InputError(f"This figure needs {count} axes, and was given {np.size(axes)}.")
    return list(np.ravel(axes)[:count])


def _grid(axes: Any, count: int, across: int, size: tuple[float, float], shown: bool) -> Any:
    if axes is not None:
        return _given(axes, count)
    across = min(count, across)
    down = -(-count // across)
    figure = new_figure(size[0] * across + 0.4, size[1] * down + 0.5, shown=shown)
    return [figure.add_subplot(down, across, place + 1) for place in range(count)]


@styled()
def plot_residuals(fit: FitLike, axes: Any = None) -> np.ndarray:
    if axes is None:
        return np.array(residuals_figure(fit, shown=True).axes)
    panels = [panel for block in residual_panels(fit) for panel in block]
    return np.array(list(map(draw, panels, _given(axes, len(panels)))))


def residuals_figure(fit: FitLike, *, shown: bool = False) -> Figure:
    return grid_figure(residual_panels(fit), "Residuals: most should lie in the band", shown=shown)


def _value_axis(axis: Any, fit: FitLike, name: str, values: Any) -> None:
    if name in fit.search["on_log_scale"] and np.max(values) > 20 * np.min(values):
        getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
        axis.set_major_locator(ticker.LogLocator(numticks=4))
        axis.set_minor_locator(ticker.NullLocator())
    else:
        axis.set_major_locator(ticker.MaxNLocator(3))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:,.6g}"))


@styled()
def plot_profiles(fit: FitLike, axes: Any = None, shown: bool = True) -> np.ndarray:
    if fit.profiles is None:
        raise InputError('This fit has no profiles. Fit with intervals="profile".')
    profiles = fit.profiles.dropna().groupby("parameter", sort=False)
    panels = _grid(axes, len(profiles), 4, (2.5, 2.1), shown)
    for panel, (name, points) in zip(panels, profiles, strict=True):
        low = np.flatnonzero(points["rise"] <= 3 * _THRESHOLD)
        near = points.iloc[max(low[0] - 1, 0) : low[-1] + 2]
        estimate, lower, upper, status = fit.parameters.loc[name].iloc[:4]
        panel.axvspan(lower, upper, color=COLORS[0], alpha=0.12, linewidth=0)
        panel.axvline(estimate, color=COLORS[0], linewidth=0.8)
        panel.axhline(_THRESHOLD, color=COLORS[1], linestyle="--", linewidth=1)
        panel.plot(near["value"], near["rise"], "o-", color=COLORS[0], markersize=3)
        panel.set(xlabel=f"{name} ({status})", ylim=(-0.2, 3 * _THRESHOLD))
        _value_axis(panel.xaxis, fit, name, near["value"])
    for panel in panels[::4]:
        panel.set_ylabel("Rise in the objective")
    return np.array(panels)


@styled()
def profiles_figure(fit: FitLike) -> Figure:
    figure = plot_profiles(fit, shown=False)[0].figure
    figure.suptitle("Profiles: the 95% interval lies under the dashed line")
    return figure


def _most_correlated(fit: FitLike) -> list[str]:
    covariance, roles = fit.covariance, fit.search.get("roles", {})
    # Neighbouring knots of a drift always go together.
    constant = ~covariance.index.map(roles.get).isin(["knot", "drift-sd"])
    covariance = covariance.loc[constant, constant] if constant.sum() > 1 else covariance
    sd = np.sqrt(np.diag(covariance))
    links = np.abs(np.triu(covariance.to_numpy() / np.outer(sd, sd), 1))
    strongest = np.column_stack(np.unravel_index(np.argsort(-links, axis=None), links.shape))
    return list(covariance.index[sorted(pd.unique(strongest.ravel())[:_MOST_PAIRED])])


def _points(fit: FitLike, names: list[str]) -> pd.DataFrame:
    """Take the draws of NUTS if there are any, or else draw from the Laplace approximation."""
    if fit.draws is not None:
        return fit.draws[names].iloc[:: max(len(fit.draws) // _MOST_POINTS, 1)]
    random = np.random.default_rng(fit.settings.seed)
    shifts = random.multivariate_normal(
        np.zeros(len(names)), fit.covariance.loc[names, names], _MOST_POINTS, check_valid="ignore"
    )
    centre = fit.parameters["estimate"][names].to_numpy()
    logs = np.isin(names, fit.search["on_log_scale"])
    points = np.where(logs, centre * np.exp(shifts * logs), centre + shifts)
    limits = np.array([fit.search["bounds"][name] for name in names])
    inside = ((points >= limits[:, 0]) & (points <= limits[:, 1])).all(axis=1)
    return pd.DataFrame(np.vstack([centre, points[inside]]), columns=names)


@styled()
def plot_pairs(fit: FitLike, names: Any = None, axes: Any = None, shown: bool = True) -> np.ndarray:
    names = list(names or _most_correlated(fit))
    if not_free := [name for name in names if name not in fit.covariance]:
        raise unknown("free parameter", not_free[0], fit.covariance)
    if len(names) < 2:
        raise InputError("A figure of pairs needs two free parameters or more.")
    side, points = len(names) - 1, _points(fit, names)
    size = (2.3, 2.0) if side > 1 else (5.0, 4.0)
    panels = np.reshape(_grid(axes, side**2, side, size, shown), (side, -1))
    for (row, column), panel in np.ndenumerate(panels):
        across, up = names[column], names[row + 1]
        if column > row:
            panel.set_visible(False)
            continue
        panel.plot(points[across], points[up], ".", color=COLORS[0], alpha=0.25, markersize=3)
        panel.plot(*fit.parameters["estimate"][[across, up]], "+", color=COLORS[1], ms=11, mew=2)
        _value_axis(panel.xaxis, fit, across, points[across])
        _value_axis(panel.yaxis, fit, up, points[up])
        panel.set(xlabel=across if row == side - 1 else "", ylabel=up if column == 0 else "")
        panel.tick_params(labelbottom=row == side - 1, labelleft=column == 0)
    return panels


@styled()
def pairs_figure(fit: FitLike) -> Figure:
    figure = plot_pairs(fit, shown=False)[0, 0].figure
    source = "Laplace approximation" if fit.draws is None else "posterior"
    figure.suptitle(f"Draws of the {source} (+ is the estimate)")
    return figure
