import numpy as np
import pytest

from seirjax import InputError
from seirjax.io.number_files import read_contacts, read_sizes, read_values_by_day


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8", newline="")
        return tmp_path / "table.csv"

    return write


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("1.5,2\n3,4\n", None),
        ("1.5E+00 2\n3 4\n", None),
        ("a,b\n1.5,2\n3,4\n", ["a", "b"]),
        ("\ufeff,a,b\r\na,1.5,2\r\nb,3,4\r\n", ["a", "b"]),
        ("Contacts a day\n\nage;a;b\na;1,5;2\nb;3;4\n", ["a", "b"]),
        ("age,0,5\n0,1.5,2\n5,3,4\n", ["0", "5"]),
    ],
)
def test_contact_matrices_as_people_save_them(written, text, labels):
    contacts = read_contacts(written(text))
    assert np.array(contacts).tolist() == [[1.5, 2], [3, 4]]
    assert (list(contacts.columns) if hasattr(contacts, "columns") else None) == labels


def test_pairs_with_and_without_a_header(written):
    assert read_sizes(written("age,people\n0-4,10\n75+,2.5\n")) == {"0-4": 10, "75+": 2.5}
    assert read_sizes(written("young,10\nold,5\n")) == {"young": 10, "old": 5}
    assert read_values_by_day(written("0,1\n7,2\n")) == {"days": ["0", "7"], "values": [1, 2]}


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_contacts, "1,2,3\n4,5,6\n", "not a square matrix"),
        (read_contacts, "n/a,2\n3,4\n", "line 1: 'n/a'"),
        (read_contacts, ",a,b\na,1,2\nc,3,4\n", "Label both alike"),
        (read_sizes, "a,1\nb,2\nTotal,3\n", "count everyone twice"),
        (read_sizes, "a,1\na,2\n", "twice"),
        (read_sizes, "a;980\nb;12.500\n", "line 2.*thousands"),
        (read_values_by_day, "0,\n7,2\n", "line 1"),
        (read_values_by_day, "date,beta\n43891,0.4\n43905,0.3\n", "spreadsheet's number"),
        (read_values_by_day, "day,a,b\n0,1,2\n", "two columns"),
    ],
)
def test_what_could_be_misread_is_refused(written, read, text, message):
    with pytest.raises(InputError, match=message):
        read(written(text))
