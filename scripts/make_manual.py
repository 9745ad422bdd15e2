"""Run the manual's examples, and write what they print and draw back into the manual.

    python scripts/make_manual.py [PAGE ...]           write outputs, figures and the notebook
    python scripts/make_manual.py --check [PAGE ...]   change nothing, and exit 1 if a page is stale

A page's examples run in order, in an empty folder. Every `python` block is run. A `toml` block that
opens with a comment such as `# sihr.toml` is saved under that name. A `text` block straight after a
`python` or `sh` block is its output, and an `sh` block is run only if it has one. An output that
ends in a line of three dots is cut there. An image straight after either is the figure it drew.
"""

import argparse
import base64
import contextlib
import io
import json
import os
import re
import shlex
import sys
import tempfile
import textwrap
import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
JHU = ROOT.parent / "shared/data/jhu"
NOTEBOOK_PAGE, JHU_PAGE = "docs/tutorials/estimate-r.md", "docs/tutorials/first-wave.md"
PLAN_PAGE = "docs/tutorials/plan.md"
NOTEBOOK = (ROOT / NOTEBOOK_PAGE).with_suffix(".ipynb")
PAGES = [
    "README.md",
    "docs/tutorials/what-if.md",
    NOTEBOOK_PAGE,
    JHU_PAGE,
    "docs/tutorials/own-model.md",
    PLAN_PAGE,
    "docs/data.md",
    "docs/reproduction.md",
    "docs/fitting.md",
    "docs/joint-fits.md",
    "docs/small-outbreaks.md",
    "docs/simulating.md",
    "docs/what-if.md",
    "docs/planning.md",
    "docs/policies.md",
    "docs/batches.md",
    "docs/sensitivity.md",
    "docs/own-models.md",
    "docs/petab.md",
    "docs/covariates.md",
    "docs/richer-models.md",
    "docs/recipes.md",
    "docs/forecasting.md",
    # Last, since it turns on JAX's 64-bit mode.
    "docs/jax.md",
]

_BODY = r"(?:(?!```).*\n)*"
EXAMPLE = re.compile(
    rf"^```(?P<language>python|sh|toml)\n(?P<code>{_BODY})```\n"
    rf"(?:\n```text\n(?P<output>{_BODY})```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<figure>[^)]+)\)\n)?",
    re.MULTILINE,
)
_NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"
_WORD = re.compile(rf"\d{{4}}-\d\d-\d\d|{_NUMBER}|[^\s\d─]")
_CUT, _WIDTH = "...", 96


@dataclass
class Result:
    """What one example gave. `html` is how a notebook displays the value that it ends on."""

    example: re.Match[str]
    text: str = ""
    html: str | None = None
    png: bytes | None = None


def examples(page: str) -> list[re.Match[str]]:
    return list(EXAMPLE.finditer((ROOT / page).read_text("utf-8")))


def commands(code: str) -> Iterator[list[str]]:
    """The arguments of each `seirjax` command in a block of shell."""
    for line in code.replace("\\\n", " ").replace("python3 scripts/run.py", "seirjax").splitlines():
        words = shlex.split(line, comments=True) if line.startswith("seirjax ") else []
        if words and words[1] not in ("test", "setup"):
            yield words[1:]


def as_cell(code: str) -> str:
    """The code as a notebook has it, where a last value displays itself with no `print`."""
    code = re.sub(r"(?m)^print\((.*)\)\n\Z", r"\1", code).rstrip()
    return f"{code};" if re.search(r"\.plot\w*\(.*\)\Z", code) else code


def run(page: str, draw: bool = False) -> list[Result]:
    """Run a page's examples. With `draw`, keep their figures."""
    from matplotlib import pyplot

    names: dict[str, object] = {}
    results = [Result(example) for example in examples(page)]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if page == JHU_PAGE and JHU.is_dir():
            # A folder of this name takes the place of the download.
            Path("jhu").symlink_to(JHU)
        if page == "docs/petab.md":
            Path("data").symlink_to(ROOT / "data")
        if page in ("README.md", PLAN_PAGE):
            Path("fits").symlink_to(ROOT / "fits")
        for result in results:
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                result.html = _run_example(result.example, names, page)
            result.text = printed.getvalue()
            if draw and result.example["figure"]:
                result.png = _small_png(pyplot.figure(pyplot.get_fignums()[-1]))
            pyplot.close("all")
    return results


def _run_example(example: re.Match[str], names: dict[str, object], page: str) -> str | None:
    from seirjax.cli.main import main

    code = example["code"]
    if example["language"] == "toml" and (name := re.match(r"# (\S+\.toml)\n", code)):
        Path(name[1]).write_text(code, "utf-8")
    elif example["language"] == "sh" and example["output"] is not None:
        for words in commands(code):
            with contextlib.redirect_stderr(io.StringIO()) as said:
                if main(words):
                    raise RuntimeError(f"In {page}, seirjax {words} failed: {said.getvalue()}")
    elif example["language"] == "python":
        printed = []
        names["print"] = lambda *values: (printed.extend(values), print(*values))
        exec(compile(code, page, "exec"), names)
        if len(printed) == 1 and hasattr(printed[0], "_repr_html_"):
            return printed[0]._repr_html_()
    return None


def _small_png(figure) -> bytes:
    from PIL import Image

    from seirjax.plots.style import styled

    full, small = io.BytesIO(), io.BytesIO()
    with styled():
        figure.savefig(full, dpi=min(110, 1200 / figure.get_figwidth()))
    image = Image.open(full).convert("RGB")
    image.quantize(256, Image.Quantize.MEDIANCUT).save(small, "png", optimize=True)
    return small.getvalue()


def shown(result: Result) -> str:
    """The output as a page has it: sentences are wrapped, and it is cut where the page cuts it."""
    lines = []
    for line in map(str.rstrip, result.text.strip("\n").splitlines()):
        is_sentence = len(line) > _WIDTH and " " in line and "  " not in line
        lines += textwrap.wrap(line, _WIDTH, break_on_hyphens=False) if is_sentence else [line]
    before = result.example["output"].splitlines()
    if before[-1:] == [_CUT]:
        lines = [*lines[: len(before) - 1], _CUT]
    return "".join(f"{line}\n" for line in lines)


def agree(written: str, printed: str) -> bool:
    """Whether two outputs have the same words, and the same numbers within rounding."""
    pairs = zip_longest(_WORD.findall(written), _WORD.findall(printed), fillvalue="")
    return all(a == b or _within_rounding(a, b) for a, b in pairs)


def _within_rounding(a: str, b: str) -> bool:
    """One in the last decimal place, or two parts in a thousand."""
    if not (re.fullmatch(_NUMBER, a) and re.fullmatch(_NUMBER, b)):
        return False
    x, y = (float(each.replace(",", "")) for each in (a, b))
    places = max(len(each.partition(".")[2]) for each in (a, b))
    last_place = 10.0**-places if places and "e" not in a + b else 0.0
    return abs(x - y) <= max(1.01 * last_place, 2e-3 * abs(x))


def stale(results: list[Result]) -> list[str]:
    """A description of each output that is no longer what the code prints."""
    return [
        f"The page has:\n{result.example['output']}The code prints:\n{shown(result)}"
        for result in results
        if result.example["output"] is not None
        and not agree(result.example["output"], shown(result))
    ]


def write(page: str, results: list[Result]) -> None:
    path = ROOT / page
    text = path.read_text("utf-8")
    for result in reversed(results):
        if result.example["output"] is not None:
            start, end = result.example.span("output")
            text = text[:start] + shown(result) + text[end:]
        if result.png:
            (path.parent / result.example["figure"]).write_bytes(result.png)
    path.write_text(text, "utf-8")


def notebook(results: list[Result]) -> dict:
    """The page as a notebook: its prose, and a cell with its output for each Python example."""
    text, done, cells = results[0].example.string, 0, []

    def add(kind: str, source: str, **more: object) -> None:
        lines = source.strip().splitlines(keepends=True)
        cells.append(
            {"cell_type": kind, "id": f"cell-{len(cells)}", "metadata": {}, "source": lines, **more}
        )

    for count, result in enumerate((r for r in results if r.example["language"] == "python"), 1):
        add("markdown", text[done : result.example.start()])
        outputs = list(_outputs(result))
        add("code", as_cell(result.example["code"]), execution_count=count, outputs=outputs)
        done = result.example.end()
    add("markdown", text[done:])
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    return {
        "cells": [cell for cell in cells if cell["source"]],
        "metadata": {"kernelspec": kernel, "language_info": {"name": "python"}},
        "nbformat": 4,
        "nbformat_minor": 5,
    }


def _outputs(result: Result) -> Iterator[dict]:
    display = {"output_type": "display_data", "metadata": {}}
    if result.html:
        yield display | {"data": {"text/html": result.html, "text/plain": result.text}}
    elif result.text:
        yield {"output_type": "stream", "name": "stdout", "text": result.text}
    if result.png:
        yield display | {"data": {"image/png": base64.b64encode(result.png).decode()}}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pages", nargs="*", default=PAGES, help="paths from the repository's root")
    parser.add_argument("--check", action="store_true", help="compare, and write nothing")
    arguments, faults = parser.parse_args(), 0
    os.environ["MPLBACKEND"] = "Agg"
    for page in arguments.pages:
        if arguments.check and page == JHU_PAGE and not JHU.is_dir():
            print(f"{page}: skipped, since JHU's files are not in {JHU}")
            continue
        began = time.process_time()
        results = run(page, draw=not arguments.check)
        differences = stale(results)
        print(f"{page}: {len(differences)} stale, {time.process_time() - began:.0f} s", flush=True)
        if arguments.check:
            faults += len(differences)
            print(*differences, sep="\n", end="")
            continue
        write(page, results)
        if page == NOTEBOOK_PAGE:
            content = json.dumps(notebook(results), indent=1, ensure_ascii=False, sort_keys=True)
            NOTEBOOK.write_text(f"{content}\n", "utf-8")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
