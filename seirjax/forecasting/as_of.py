"""Case data as they would have been read on an earlier day."""

from dataclasses import replace

import numpy as np

from seirjax.data.cases import Cases
from seirjax.data.series import Series
from seirjax.data.timeline import Label, to_days, to_index
from seirjax.data.totals import Reported, assemble


def as_of(cases: Cases, last: Label) -> Cases:
    """The reports up to `last`, read afresh.

    Cutting them would not do. The reader tells a backlog by the days after it too, and blanks the
    days between weekly reports only once it has seen several such weeks.
    """
    table, days = cases.table, to_days(cases.table.index)
    if weeks := [odd for odd in cases.oddities if odd.kind == "weekly" and odd.series in table]:
        table = table.reindex(to_index(np.union1d(days, np.arange(days[0], days[-1])), cases.dated))
        for odd in weeks:
            table.loc[odd.when : odd.until, odd.series] = table[odd.series].ffill()
    table = table.loc[:last].dropna(how="all").dropna(axis="columns", how="all")

    def as_held(series: Series) -> Series:
        return replace(series, kind="cumulative") if series.accumulates else series

    days = to_days(table.index)
    reported = {as_held(cases.series[c]): Reported(days, table[c].to_numpy()) for c in table}
    fresh = assemble(reported, cases.dated, verbatim=False)
    # Running totals no longer show that a day's new count was missing.
    gaps = [o for o in cases.oddities if o.kind == "gap" and o.spoils_increment and o.when <= last]
    cut = cases.window(end=last)
    return replace(cut, table=fresh.table, oddities=(*fresh.oddities, *gaps), notes=())
