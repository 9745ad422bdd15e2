import bz2
import gzip
import io
import random
import zipfile

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from seirjax import InputError, read_cases
from seirjax.data.tables import unpack

GOOD = b"date,region,total_cases,total_deaths\n" + b"".join(
    b"2020-03-%d,North,%d,%d\n" % (day, day * day, day) for day in range(10, 20)
)


def zipped(content):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("counts.csv", content)
    return packed.getvalue()


BAD = {
    "is empty": b" \n",
    "binary data": random.Random(0).randbytes(4000),
    "a header and no rows": b"date,cases\n",
    "does not begin with rows": b"a," * 2_200_000,
    "web page": b"<!DOCTYPE html><html></html>",
    "Git LFS pointer": b"version https://git-lfs.github.com/spec/v1\n",
    "cut.off": gzip.compress(GOOD)[:-20],
    "ends in the middle of row 11": GOOD[:-5],
    "row 3, has more cells than the header": GOOD.replace(b",121,", b",1,121,"),
    "opens a quote": GOOD.replace(b"2020-03-12,", b'2020-03-12,"'),
    "damaged Parquet": b"PAR1" + GOOD,
    "cannot be opened as a workbook": b"\xd0\xcf\x11\xe0" + GOOD,
}


@pytest.mark.parametrize("message", BAD)
def test_refused_with_the_cause(read, message):
    with pytest.raises(InputError, match=message):
        read(BAD[message])


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, zipped])
def test_the_size_limit_holds_after_decompression_too(read, monkeypatch, pack):
    content = pack(GOOD + b"\n" * 5000)
    assert len(read(content).table) == 10
    monkeypatch.setattr(unpack, "SIZE_LIMIT", 2000)
    with pytest.raises(InputError, match="larger than the size limit"):
        read(content)


def test_the_limit_is_two_gigabytes(tmp_path):
    with (tmp_path / "sparse.csv").open("wb") as file:
        file.truncate(2 * 10**9 + 1)
    with pytest.raises(InputError, match="size limit of 2 GB"):
        read_cases(tmp_path / "sparse.csv")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("nowhere/counts.csv", "no file or folder"),
        ("sars-hongkong-2003", "Did you mean 'sars-hong-kong-2003'"),
        ("deths=counts.csv", "Did you mean 'deaths'"),
        (None, "No data were given"),
        (5, "must be a path"),
    ],
)
def test_bad_sources(data, message):
    with pytest.raises(InputError, match=message):
        read_cases(data)


def test_a_byte_pasted_into_utf8_spoils_no_name(read):
    content = GOOD.replace(b"North", "Zürich".encode()).replace("ü".encode(), b"\xfc", 1)
    assert len(read(content, region="Zürich").table) == 10


PIECES = st.sampled_from([b"", b",", b";", b'"', b"\n", b"\r", b" ", b"-", b".", b"9", b"\xff"])
EDITS = st.lists(st.tuples(st.integers(0, len(GOOD)), st.integers(0, 40), PIECES), max_size=4)


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(EDITS)
def test_a_damaged_file_is_read_or_refused_and_never_crashes(read, edits):
    content = GOOD
    for at, length, piece in edits:
        content = content[:at] + piece + content[at + length :]
    try:
        table = read(content).table
    except InputError:
        return
    assert table.index.is_monotonic_increasing
    assert table.notna().any().all()
