"""The table of the data against a chain's fit, row by row as they were published."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from seirjax.fitting.drift.outcome import Curves, compartment_names
from seirjax.fitting.drift.search import ChainOptimum
from seirjax.fitting.posterior.laplace import TAILS

REACH = float(ndtri(TAILS[1]))
# A single report scatters far more than a pooled one, and by how much changes over the years.
_REPORTS_AROUND = 57
_WIDEST = 3.0


def fitted_table(best: ChainOptimum, curves: Curves, log_sds: Curves) -> pd.DataFrame:
    task = best.chain.task
    data, days = task.cases.with_active().table, task.cases.days
    totals: dict[str, pd.Series] = {}
    columns: dict[str, pd.Series] = {}
    for row, channel in enumerate(task.problem.channels):
        series, name, curve = channel.series, channel.name, curves.each_day[row]
        observed = data[series]
        fitted = means = pd.Series(curve[days], data.index)
        totals[f"{series}_observed"] = observed
        if channel.counts == "new":
            fitted, first = (
                pd.Series(np.cumsum(curve)[days], data.index),
                observed.dropna().index[0],
            )
            fitted += observed[first] - fitted[first]
            means = fitted[observed.notna()].diff().reindex(data.index)
            observed = observed.dropna().diff().reindex(data.index)
            columns |= {f"{name}_observed": observed, f"{name}_fitted": means}
        totals[f"{series}_fitted"] = fitted
        fair = observed.where(best.chain.series[row].fair[days])
        parts = _against(fair, means.clip(lower=1e-9), log_sds.each_day[row, days])
        columns |= {f"{name}_{part}": values for part, values in parts.items()}
    if curves.reproduction.size:
        r, reach = curves.reproduction[0, days], np.exp(REACH * log_sds.reproduction[0, days])
        columns |= {"Rt": r, "Rt_lower": r / reach, "Rt_upper": r * reach}
    for name, curve in zip(compartment_names(task.problem), curves.compartments, strict=True):
        columns.setdefault(name, curve[days])
    return pd.DataFrame(totals | columns, data.index).replace([np.inf, -np.inf], np.nan)


def _against(observed: pd.Series, means: pd.Series, log_sd: np.ndarray) -> dict[str, pd.Series]:
    """A band and residuals by a negative binomial that scatters as the reports around it do."""
    from scipy.stats import nbinom

    def around(values: pd.Series) -> pd.Series:
        window = values.dropna().rolling(_REPORTS_AROUND, min_periods=1, center=True)
        return window.sum().reindex(means.index).ffill().bfill().fillna(0.0)

    shares = ((observed - means) ** 2 - means) / (means + 1) ** 2
    weights = (means / (means + 1)).where(observed.notna()) ** 2
    dispersion = (around(shares.clip(upper=50)) / (around(weights) + 1e-9)).clip(1e-6, 50)
    size = 1 / (dispersion + np.expm1(np.minimum(log_sd**2, _WIDEST)))
    ends = (pd.Series(nbinom.ppf(q, size, size / (size + means)), means.index) for q in TAILS)
    residuals = (observed - means) / np.sqrt(means + dispersion * means**2)
    return dict(zip(("lower", "upper"), ends, strict=True)) | {"residual": residuals}
