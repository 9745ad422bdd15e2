"""The reports that differ between two readings of one region's data."""

import numpy as np
import pandas as pd

from seirjax.data.cases import Cases
from seirjax.data.timeline import to_days


def revisions(old: Cases, new: Cases) -> pd.DataFrame:
    """List each earlier report that has changed, in the span that both hold.

    A report is as it was published: a new count, a running total or a level. `old` or `new` is
    NaN where a report was filled in or withdrawn.
    """
    parts = []
    for column in (column for column in old.table if column in new.table):
        then, now = _reports(old, column), _reports(new, column)
        if then.empty or now.empty:
            continue
        both = then.add_suffix("_old").join(now.add_suffix("_new"), how="outer")
        both = both.loc[max(then.index[0], now.index[0]) : min(then.index[-1], now.index[-1])]
        # The first of a window's reports may have nothing before it to be counted from.
        both = both[(both["first_old"] != 1) & (both["first_new"] != 1)]
        both = both[~np.isclose(both["value_old"], both["value_new"], rtol=1e-9, atol=0)]
        parts.append(both[["value_old", "value_new"]].assign(series=column))
    index = old.table.index.name
    found = (
        pd.concat(parts) if parts else pd.DataFrame(columns=["value_old", "value_new", "series"])
    )
    found = found.rename_axis(index).reset_index().set_axis([index, "old", "new", "series"], axis=1)
    return found[[index, "series", "old", "new"]].assign(change=found["new"] - found["old"])


def _reports(cases: Cases, column: str) -> pd.DataFrame:
    values = cases.table[column].dropna()
    if cases.series[column].kind != "incidence":
        return pd.DataFrame({"value": values, "first": 0})
    new = np.diff(values, prepend=cases.before.get(column, np.nan)).round(9)
    return pd.DataFrame({"value": new, "first": 1 * np.isnan(new)}, values.index)


def days_added(old: Cases, new: Cases) -> float:
    """Count the days by which the new data end later than the old."""
    return float(to_days(new.table.index)[-1] - to_days(old.table.index)[-1])
