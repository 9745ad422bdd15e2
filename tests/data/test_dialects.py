"""A series that is written in any dialect reads back unchanged."""

import csv
import datetime as dt
import gzip
import io
from itertools import accumulate

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from seirjax import read_cases
from seirjax.data.tables import delimited

DATE_SPELLINGS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%Y-%m-%dT17:00:00", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y"),
    *("%d.%m.%Y", "%d-%m-%Y 00:00", "%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%A, %d %B %Y"),
)
# The thousands mark, and what follows a whole number.
NUMBER_SPELLINGS = (("", ""), ("", ".0"), ("", ",0"), (",", ""), (",", ".00"), (".", ",00"))
NUMBER_SPELLINGS += ((".", ""), (" ", ""), ("\xa0", ""), ("'", ""))
REGIONS = ("São Tomé", "Zürich, Stadt")


@st.composite
def series(draw):
    """Dates, new cases and new deaths, over enough days to tell the day from the month."""
    length = draw(st.integers(14, 25))
    first = draw(st.dates(dt.date(2001, 1, 1), dt.date(2030, 1, 1)))
    step = draw(st.sampled_from([1, 7]))
    counts = st.lists(st.integers(1, 300_000), min_size=length, max_size=length)
    # Without one count below a thousand, 1.234 could be a fraction, and the user is asked.
    cases = [draw(st.integers(100, 900)), *draw(counts)[1:]]
    return [first + dt.timedelta(step * n) for n in range(length)], cases, draw(counts)


def lay_out(draw, dates, cases, deaths):
    """The rows of a table in some layout, and the region to ask for."""
    spelling = draw(st.sampled_from(DATE_SPELLINGS))
    thousands, ending = draw(st.sampled_from(NUMBER_SPELLINGS))
    kind, letter_case = draw(st.sampled_from(["new", "total"])), draw(st.integers(0, 2))
    names = ["date", "region", f"{kind} cases", f"{kind}_deaths"]
    date, region, *headers = map((str.lower, str.upper, str.title)[letter_case], names)

    def cells(new, extra=0):
        new = [count + extra for count in new]
        counts = new if kind == "new" else accumulate(new)
        return [f"{count:,}".replace(",", thousands) + ending for count in counts]

    times = [day.strftime(spelling) for day in dates]
    layout = draw(st.sampled_from(["long", "regions", "transposed", "wide"]))
    if layout == "transposed":
        return [[date, *times], [headers[0], *cells(cases)], [headers[1], *cells(deaths)]], None
    if layout == "wide":
        rows = [
            [name, header, *cells(new, extra)]
            for extra, name in enumerate(REGIONS)
            for header, new in zip(headers, (cases, deaths), strict=True)
        ]
        return [[region, "indicator", *times], *rows], REGIONS[0]
    regions = REGIONS if layout == "regions" else REGIONS[:1]
    rows = [
        [time, name, *counts]
        for extra, name in enumerate(regions)
        for time, *counts in zip(times, cells(cases, extra), cells(deaths, extra), strict=True)
    ]
    order = draw(st.permutations(range(4)))
    rows = [[date, region, *headers], *draw(st.permutations(rows))]
    return [[row[at] for at in order] for row in rows], REGIONS[0]


def save(draw, rows):
    if draw(st.booleans()):
        rows = [["Situation report"], [], *rows[:2], [], *rows[2:], [], ["* Provisional figures"]]
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=draw(st.sampled_from(",;\t|")),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    ).writerows(rows)
    encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]
    content = text.getvalue().encode(draw(st.sampled_from(encodings)))
    return gzip.compress(content) if draw(st.booleans()) else content


@pytest.mark.parametrize("large", [False, True], ids=["read whole", "read by column"])
@settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(series(), st.data())
def test_any_dialect_reads_back_unchanged(read, monkeypatch, large, written, data):
    if large:
        monkeypatch.setattr(delimited, "LARGE_BYTES", 0)
    dates, cases, deaths = written
    rows, region = lay_out(data.draw, *written)
    table = read(save(data.draw, rows), region=region).table
    assert list(table.index.date) == dates
    assert table.to_dict("list") == {
        "cases": list(accumulate(cases)),
        "deaths": list(accumulate(deaths)),
    }


@pytest.mark.parametrize("form", ["xlsx", "parquet", "csv.zip", "csv.bz2", "frame", "index"])
def test_typed_and_packed_tables(tmp_path, form):
    dates = pd.date_range("2020-03-01", periods=3)
    frame = pd.DataFrame({"date": dates, "total_cases": [1234, None, 1500]})
    path = tmp_path / f"counts.{form}"
    if form not in ("frame", "index"):
        writers = {"xlsx": frame.to_excel, "parquet": frame.to_parquet}
        writers.get(form, frame.to_csv)(path, index=False)
    table = read_cases({"frame": frame, "index": frame.set_index("date")}.get(form, path)).table
    assert table["cases"].dropna().to_dict() == {dates[0]: 1234, dates[2]: 1500}
