"""Warnings and notes are text with a code, and the manual lists every code."""

import ast
import pickle
import re
from pathlib import Path

import seirjax
from seirjax.findings import note, shared, warning, worded

PACKAGE = Path(seirjax.__file__).parent


def test_a_finding_is_its_text_and_keeps_its_code_when_pickled_or_reworded():
    found = pickle.loads(pickle.dumps(warning("misfit", "Give --no-retries.")))
    assert (found, found.code, found.severity) == ("Give --no-retries.", "misfit", "warning")
    (said,) = worded([found, note("data", "Read.")], "warning")
    assert (said, said.code) == ("Give retries=False.", "misfit")


def test_regions_share_a_line_for_each_code():
    notes = {
        "A": ["Read.", note("outliers", "It ignores 2.")],
        "B": ["Read.", note("outliers", "It ignores 5."), "Only here."],
        "C": ["Read."],
    }
    assert shared(notes) == [
        "Read.",
        "In A (and likewise in 1 more): It ignores 2.",
        "In B: Only here.",
    ]


def test_two_findings_of_one_code_in_a_region_are_both_shared():
    both = [note("covariate", "Mobility has gaps."), note("covariate", "Rain has gaps.")]
    assert shared({"A": both, "B": both}) == both


def test_the_reference_lists_each_code_of_a_fit_once():
    made = {
        node.args[0].value
        for folder in ("fitting", "problems", "observation")
        for path in (PACKAGE / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call)
        and re.search(r"^(warning|note)\b", ast.unparse(node.func))
        and isinstance(node.args[0], ast.Constant)
    }
    page = (PACKAGE.parent / "docs" / "reference.md").read_text("utf-8")
    table = page.partition("## Findings")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)
    listed = re.findall(r"`([a-z-]+)`", " ".join(rows))
    assert sorted(made - set(listed)) == []
    assert len(listed) == len(set(listed))
