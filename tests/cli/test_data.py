import argparse
from pathlib import Path

import pytest

from seirjax import read_cases
from seirjax.cli.data_options import add_data_arguments, data_keywords
from seirjax.plots.cases import case_figure

TABLE = (
    "date,region,new_cases,icu\n2020-03-01,North,5,\n2020-03-02,North,7,2\n"
    "2020-03-03,North,-1,3\n2020-03-01,=1+1,9,1\n"
)


@pytest.fixture
def counts(tmp_path):
    path = tmp_path / "counts.csv"
    path.write_text(TABLE)
    return path


def test_the_series_goes_to_output_and_the_notes_to_errors(command, counts):
    outcome = command("data", counts, "--region", "north")
    assert outcome.out == "date,cases,icu\n2020-03-01,5,\n2020-03-02,12,2\n2020-03-03,11,3\n"
    assert "new cases from 'new_cases'" in outcome.err
    assert "revised down by 1 on 2020-03-03" in outcome.err
    assert command("data", counts, "--region", "north", "--quiet").err == ""


def test_regions_are_listed(command, counts):
    lines = command("data", counts, "--list-regions").out.splitlines()
    assert lines[:2] == [
        "region,start,end,population,series,problem",
        "North,2020-03-01,2020-03-03,,cases icu,",
    ]


@pytest.mark.parametrize("flag", ["--all-regions", "--list-regions"])
def test_a_regions_name_is_never_a_formula(command, counts, flag):
    outcome = command("data", counts, flag, "--out", "out")
    assert outcome.out.splitlines()[-1].startswith("'=1+1,")
    assert Path("out/data.csv").read_text() == outcome.out


def test_a_figure_is_written(command, counts):
    assert command("data", counts, "--region", "North", "--plot", "a/b.png").code == 0
    assert Path("a/b.png").read_bytes().startswith(b"\x89PNG")


def test_the_figure_marks_a_revision_where_it_is(counts):
    figure = case_figure(read_cases(counts, region="North"))
    marks = [line for axes in figure.axes for line in axes.lines if "revision" in line.get_label()]
    assert [line.get_ydata().tolist() for line in marks] == [[11], [-1]]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "North, =1+1"),
        ("--region Nort", "Did you mean 'North'"),
        ("--region North --population lots", "--population 'lots' is not a number"),
        ("--region North --column cases", "NAME=VALUE"),
        ("--region North --plot figure.doc", ".png, .pdf or .svg"),
        ("--region North --encoding klingon", "Unknown encoding"),
        ("--all-regions --plot", "draws one region"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(command, counts, flags, message):
    outcome = command("data", counts, *flags.split())
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err
    assert list(Path().iterdir()) == [Path("counts.csv")]


def test_only_the_flags_that_were_given_become_keywords():
    parser = argparse.ArgumentParser()
    add_data_arguments(parser)
    assert data_keywords(parser.parse_args([])) == {}
    flags = ["--country", "Peru", "--population", "1,200", "--where", "a=b=c"]
    expected = {"region": "Peru", "population": 1200, "where": {"a": "b=c"}}
    assert data_keywords(parser.parse_args(flags)) == expected
