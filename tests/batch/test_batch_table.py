import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import seirjax as sj
from seirjax.batch.design import read_table
from seirjax.data.tables import delimited

MODEL = sj.models.sir()
EXPECTED = {"beta": [0.25, 1.125], "N": [32382, 1000]}


@pytest.fixture
def read(tmp_path):
    def from_content(content):
        path = tmp_path / "sets.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(MODEL, path)

    return from_content


def as_lists(columns):
    return {name: column.tolist() for name, column in columns.items()}


@pytest.mark.parametrize(
    "content",
    [
        "beta,N\n0.25,32382\n1.125,1000\n",
        "\ufeffbeta , N\r\n 0.25 , 32382\r\n\r\n1.125,1e3",
        "beta\tN\n0.25\t32382\n1.125\t1000\n".encode("utf-16"),
        "BETA;N\n0,25;32.382\n1,125;1.000\n",
        'beta,N\n0.25,"32,382"\n1.125,"1,000"\n',
        "My sweep\n\n,beta,N\n0,1/4,32382\n1,9/8,1000\n",
        "# made by hand\nbeta,N,\n0.25,32382,\n# the second\nbeta,N,\n1.125,1000,\n",
        gzip.compress(b"beta,N\n0.25,32382\n1.125,1000\n", mtime=0),
    ],
)
def test_files_as_people_save_them(read, content):
    assert as_lists(read(content)[0]) == EXPECTED


@pytest.mark.parametrize("writer", ["to_excel", "to_parquet"])
def test_typed_files(tmp_path, writer):
    path = tmp_path / ("sets.xlsx" if writer == "to_excel" else "sets.parquet")
    getattr(pd.DataFrame(EXPECTED), writer)(path)
    assert as_lists(read_table(MODEL, path)[0]) == EXPECTED


def test_a_large_file_is_read_in_parts(read, monkeypatch):
    monkeypatch.setattr(delimited, "LARGE_BYTES", 100)
    table = pd.DataFrame(np.random.default_rng(0).random((500, 4)))
    table.columns = ["beta", "gamma", "initial.I", "initial.R"]
    assert as_lists(read(table.to_csv(index=False))[0]) == table.to_dict("list")


def test_labels_are_kept_and_a_blank_is_no_number(read):
    columns, labels = read("id,place,beta\n7,Salto,\n8,Rocha,0.5\n")
    np.testing.assert_array_equal(columns["beta"], [np.nan, 0.5])
    assert as_lists(labels) == {"id": ["7", "8"], "place": ["Salto", "Rocha"]}


@given(st.lists(st.floats(0, 1e300), min_size=1, max_size=5))
def test_any_float_comes_back_exactly(tmp_path_factory, numbers):
    path = tmp_path_factory.getbasetemp() / "floats.csv"
    pd.DataFrame({"beta": numbers, "gamma": 0.5}).to_csv(path, index=False)
    assert read_table(MODEL, path)[0]["beta"].tolist() == numbers


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("beta,gamma\n0.5,0.1\nhigh,0.1\n", "row 3: 'high' under beta"),
        ("beta,gama\n0.5,0.1\n", "Did you mean 'gamma'"),
        ("name,beta\na,0.5\nb,1\nTotal,1.5\n", "is a total"),
        ("beta,beta\n0.5,0.1\n", "two columns named beta"),
        ("beta,gamma\n0,5,0.1\n", "no header"),
        ("beta;N\n1;32,382\n", "thousands or a fraction"),
        ("0.5,0.1\n", "no header that names"),
        ("beta,gamma\n", "no rows"),
        ("", "is empty"),
    ],
)
def test_refusals(read, content, words):
    with pytest.raises(sj.InputError, match=words):
        read(content)
