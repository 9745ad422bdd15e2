"""Populations from a table of their own: JHU's lookup table, or any with regions and people."""

import numpy as np

from seirjax.data.options import Options
from seirjax.data.publishers.formats import present
from seirjax.data.publishers.sources import Source
from seirjax.data.regions.countries import country_code
from seirjax.data.tables.headers import is_population_header, place_meaning
from seirjax.data.tables.numbers import parse_population
from seirjax.data.tables.table import find_table
from seirjax.data.words import find, listing, tidy
from seirjax.errors import InputError

_JHU_PLACE = ("Admin2", "Province_State", "Country_Region")


class Populations:
    def __init__(self, source: Source) -> None:
        table = find_table(source.grids(Options())[0], Options())
        self.name = table.name
        header = next(filter(is_population_header, table.columns), None)
        if len(jhu := present(_JHU_PLACE, table.columns)) == len(_JHU_PLACE):
            rows = zip(*(table.columns[name] for name in jhu), strict=True)
            full = [", ".join(filter(None, row)) for row in rows]
            # Its US series call a state just by its name, which a country of that name outranks.
            names = [np.array(full), np.array([name.removesuffix(", US") for name in full])]
        else:
            places = list(filter(place_meaning, table.columns)) or table.text_headers()[:1]
            names = [np.array(list(map(tidy, table.columns[name]))) for name in places]
        if header is None or not names:
            raise InputError(
                f"{table.name} needs a column of regions and one headed population. "
                f"Its columns are: {listing(table.columns)}."
            )
        self._cells: dict[str, str] = {}
        for labels in reversed(names):
            self._cells |= zip(labels.tolist(), table.columns[header], strict=True)

    def of(self, region: str, is_country: bool | None) -> float | None:
        spellings = [region] if is_country is not False else [f"{region}, US", region]
        found = [name for name in spellings if name in self._cells] or find(region, self._cells)
        if not found and is_country is not False and (code := country_code(region)):
            found = [name for name in self._cells if country_code(name) == code]
        return parse_population(self._cells[found[0]]) if found else None
