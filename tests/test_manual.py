"""The code of the README and the tutorials runs as written, offline, from an empty folder."""

import re
import shlex
from pathlib import Path

import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
TUTORIALS = [
    "fitting",
    "batches",
    "sensitivity",
    "simulating",
    "own-models",
    "forecasting",
    "reproduction",
]
# These stand for a download or for the reader's own files.
NOT_OFFLINE = ("--country", "FITDIR", "cases.csv")


def blocks(page):
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```", (ROOT / page).read_text("utf-8"))


@pytest.mark.parametrize("page", ["README.md", *(f"docs/{name}.md" for name in TUTORIALS)])
def test_a_pages_code_runs(page, command):
    names, ran = {}, 0
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page, "exec"), names)
            ran += 1
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                words = shlex.split(
                    line.replace("python3 scripts/run.py", "seirjax"), comments=True
                )
                if words[1:2] != ["test"] and not any(part in line for part in NOT_OFFLINE):
                    outcome = command(*words[1:])
                    assert (words[0], outcome.code) == ("seirjax", 0), outcome.err
    pyplot.close("all")
    assert ran


@pytest.mark.parametrize(("page", "days"), [("own-models.md", 150), ("scenario-files.md", 240)])
def test_a_pages_scenario_file_opens(page, days, tmp_path):
    from seirjax.simulation.sources import as_scenario

    (text,) = (code for language, code in blocks(f"docs/{page}") if language == "toml")
    (tmp_path / "example.toml").write_text(text, "utf-8")
    assert as_scenario(tmp_path / "example.toml").days == days


def test_links_lead_somewhere():
    broken = []
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("*/README.md")]:
        for target in re.findall(r'(?:\]\(|src=")(?!http)([^)"#]+)', page.read_text("utf-8")):
            if not (page.parent / target).exists():
                broken.append(f"{page.name}: {target}")
    assert broken == []
