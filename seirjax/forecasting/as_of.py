"""Case data as they would have been read on an earlier day."""

from dataclasses import replace

import numpy as np

from seirjax.data.cases import Cases
from seirjax.data.read import read_cases
from seirjax.data.timeline import Label
from seirjax.forecasting.weeks import labels


def as_of(cases: Cases, last: Label) -> Cases:
    """The reports up to `last`, read afresh.

    Cutting them would not do. The reader tells a backlog by the days after it too, and blanks the
    days between weekly reports only once it has seen several such weeks.
    """
    table = cases.table.reindex(labels(cases, np.arange(cases.days[-1] + 1)))
    for odd in cases.oddities:
        if odd.kind == "weekly" and odd.series in table:
            table.loc[odd.when : odd.until, odd.series] = table[odd.series].ffill()
    table = table.loc[:last].dropna(how="all").dropna(axis="columns", how="all")
    columns = {"date": table.index.name} | {name: name for name in table}
    fresh = read_cases(table.reset_index(), columns=columns)
    # Running totals no longer show that a day's new count was missing.
    gaps = [o for o in cases.oddities if o.kind == "gap" and o.spoils_increment and o.when <= last]
    oddities = (*fresh.oddities, *gaps)
    return replace(cases, table=fresh.table, oddities=oddities, notes=(), windowed=True)
