"""The manual says what the code does: its examples print what it shows, and its links hold.

If an output has changed on purpose, `python scripts/make_manual.py` writes it again.
"""

import ast
import inspect
import json
import re
from pathlib import Path

import make_manual as manual
import pandas as pd
import pytest

import seirjax as sj
from seirjax.cli.main import build_parser

ROOT = Path(__file__).parents[1]
EVERY_PAGE = [
    path.relative_to(ROOT).as_posix()
    for pattern in ("README.md", "docs/**/*.md", "data/README.md", "fits/README.md")
    for path in sorted(ROOT.glob(pattern))
]
# The other how-to pages compile programs of their own, and `make_manual.py --check` runs them.
QUICK = [
    "README.md",
    "docs/tutorials/what-if.md",
    "docs/tutorials/own-model.md",
    "docs/data.md",
    "docs/reproduction.md",
]


def check(page):
    results = manual.run(page)
    assert any(result.example["output"] for result in results)
    assert not (stale := manual.stale(results)), "\n".join(stale)
    return results


@pytest.mark.parametrize("page", QUICK)
@pytest.mark.slow
def test_a_page_shows_what_its_code_prints(page):
    check(page)


@pytest.mark.usefixtures("shared")
@pytest.mark.slow
def test_the_first_wave_shows_what_its_code_prints():
    check(manual.JHU_PAGE)


@pytest.mark.usefixtures("shared")
@pytest.mark.study
def test_the_plans_for_switzerland_are_those_that_the_tutorial_shows():
    check(manual.PLAN_PAGE)


@pytest.mark.slow
def test_the_notebook_is_its_tutorial_with_tables_and_figures():
    fresh = manual.notebook(check(manual.NOTEBOOK_PAGE))["cells"]
    stored = json.loads(manual.NOTEBOOK.read_text("utf-8"))["cells"]
    assert [cell["source"] for cell in stored] == [cell["source"] for cell in fresh]

    def displayed(cells, kind):
        outputs = (output for cell in cells for output in cell.get("outputs", ()))
        return [output["data"][kind] for output in outputs if kind in output.get("data", ())]

    tables = displayed(stored, "text/html"), displayed(fresh, "text/html")
    assert all("<table" in a and manual.agree(a, b) for a, b in zip(*tables, strict=True))
    assert len(tables[0]) == 4
    assert len(displayed(stored, "image/png")) == 1


def test_data_display_as_a_table_in_which_names_stay_text():
    frame = pd.DataFrame({"day": [1, 2], "region": "<b>", "new_cases": [3, 8]})
    page = sj.read_cases(frame)._repr_html_()
    assert "<td>11</td>" in page
    assert "&lt;b&gt;" in page
    assert "<b>" not in page


def test_what_regions_share_displays_as_a_table():
    joint = sj.load_joint_fit(ROOT / "tests/stored/1/joint-fit").joint
    assert f"<th>{joint.parameters.index[0]}</th>" in joint._repr_html_()


@pytest.mark.parametrize(
    ("written", "printed", "same"),
    [
        ("R  2.51 (1,204)", "R 2.52\n(1,205)", True),
        ("R 2.51", "R 2.54", False),
        ("on day 43", "on day 44", False),
        ("on 2020-03-27", "on 2021-03-27", False),
        ("r 0.5", "r -0.5", False),
        ("0.5 prior", "0.5 bound", False),
        ("R 2.51", "R 2.51 warning", False),
    ],
)
def test_outputs_agree_only_within_rounding(written, printed, same):
    assert manual.agree(written, printed) == same


def test_every_command_and_call_has_arguments_that_exist():
    parser, checked = build_parser(), 0
    for example in (each for page in EVERY_PAGE for each in manual.examples(page)):
        if example["language"] == "sh":
            checked += len([parser.parse_args(words) for words in manual.commands(example["code"])])
        elif example["language"] == "python":
            for call in ast.walk(ast.parse(example["code"])):
                if isinstance(call, ast.Call) and re.fullmatch(r"sj\.\w+", ast.unparse(call.func)):
                    keywords = {each.arg: each for each in call.keywords if each.arg}
                    function = getattr(sj, call.func.attr)
                    inspect.signature(function).bind_partial(*call.args, **keywords)
                    checked += 1
    assert checked


def test_the_example_of_a_scenario_file_opens(tmp_path):
    (example,) = manual.examples("docs/scenario-files.md")
    (tmp_path / "ages.toml").write_text(example["code"], "utf-8")
    assert sj.describe(tmp_path / "ages.toml").scenario.days == 240


def prose(path):
    return re.sub(r"(?ms)^```.*?^```", "", path.read_text("utf-8"))


def anchors(path):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(path))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    broken = []
    for page in (ROOT / name for name in EVERY_PAGE):
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
            path = page.parent / target if target else page
            if not path.exists() or (anchor and anchor not in anchors(path)):
                broken.append(f"{page.name}: {target}#{anchor}")
    assert broken == []


def test_figures_are_small_and_each_is_drawn_by_an_example():
    drawn = {
        (ROOT / page).parent.joinpath(example["figure"]).resolve()
        for page in manual.PAGES
        for example in manual.examples(page)
        if example["figure"]
    }
    assert drawn == {path.resolve() for path in (ROOT / "docs/figures").iterdir()}
    assert max(path.stat().st_size for path in drawn) < 100_000
