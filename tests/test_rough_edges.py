"""Stale files, runaway cost, tracebacks, typed numbers and other scripts."""

import hashlib
import io
import json
import logging
import os
import sys
import tracemalloc
import warnings
from dataclasses import replace
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.text import Text

import seirjax as sj
from seirjax.cli.fit_options import fit_keywords
from seirjax.cli.main import build_parser, run_as_program
from seirjax.errors import import_extra
from seirjax.io.files import staged
from seirjax.io.number_files import read_contacts
from seirjax.model.distributions import Distribution
from seirjax.model.formulas.formula import constant
from seirjax.plots import scripts
from seirjax.plots.style import new_figure
from seirjax.report.opening import opening
from seirjax.runtime import progress

COUNTS = "date,region,new_cases\n" + "".join(
    f"2020-03-{day:02},{region},{day}\n" for region in ("武汉", "Bo") for day in range(1, 20)
)


def run_writes(folder, *names):
    with staged(folder) as scratch:
        for name in names:
            (scratch / name).parent.mkdir(exist_ok=True)
            (scratch / name).write_text(name)
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("[!.]*"))


def test_a_run_removes_what_is_left_of_the_one_it_replaces_and_no_file_of_the_user_s(tmp_path):
    run_writes(tmp_path, "index.html", "extra.csv", "edited.csv", "A/report.html", "B/report.html")
    (tmp_path / "edited.csv").write_text("mine now")
    (tmp_path / "notes.txt").write_text("mine")
    left = run_writes(tmp_path, "index.html", "A/report.html")
    assert left == ["A", "A/report.html", "edited.csv", "index.html", "notes.txt"]
    assert set(run_writes(tmp_path, "forecast.csv")) == {*left, "forecast.csv"}


@pytest.mark.parametrize(
    ("mark", "extra"),
    [
        ("fit.json", "draws.csv"),
        ("batch.png", "bands.parquet"),
        ("sensitivity.csv", "sensitivity_curves.csv"),
    ],
)
def test_a_run_of_the_first_release_is_replaced_though_it_left_no_list(tmp_path, mark, extra):
    for name in (mark, extra, "notes.txt"):
        (tmp_path / name).write_text("old")
    assert run_writes(tmp_path, mark) == sorted([mark, "notes.txt"])
    (tmp_path / extra).write_text("mine")
    assert extra in run_writes(tmp_path, mark)


def test_a_list_of_files_reaches_nothing_outside_its_folder(tmp_path):
    run_writes(tmp_path, "kept.csv")
    digest = json.loads(next(tmp_path.glob(".seirjax*")).read_text())["files"]["kept.csv"]
    (tmp_path / "out").mkdir()
    files = {"a.csv": "", "../kept.csv": digest, str(tmp_path / "kept.csv"): digest}
    (tmp_path / "out/.seirjax-1.json").write_text(json.dumps({"format_version": 1, "files": files}))
    (tmp_path / "out/.seirjax-2.json").write_text("[damaged")
    run_writes(tmp_path / "out", "a.csv")
    assert (tmp_path / "kept.csv").exists()


def test_a_command_names_the_results_of_another_that_it_leaves(command):
    Path("counts.csv").write_text(COUNTS, "utf-8")
    words = ("data", "counts.csv", "--all-regions", "--out", "out", "--quiet")
    assert command(*words).err == command(*words).err == ""
    run_writes(Path("out"), "forecast.csv")
    assert "an earlier run wrote: forecast.csv." in command(*words).err


def test_a_mistyped_year_is_named_by_its_row_and_not_fitted():
    dates = [*pd.date_range("2020-03-01", periods=19).strftime("%F"), "2202-03-20"]
    table = pd.DataFrame({"date": dates, "new_cases": range(20)})
    with pytest.raises(sj.InputError, match=r"row 21: 2202-03-20 .* a slip for 2020-03-20"):
        sj.fit("seir", table, population=1e6)
    table.loc[19, "date"] = "2202-08-01"
    with pytest.raises(sj.InputError, match="at most 50,000 days"):
        sj.fit("seir", table, population=1e6)


@pytest.mark.parametrize("place", ["Z1048576", "XFD900"])
def test_a_stray_cell_takes_no_memory(tmp_path, place):
    book = openpyxl.Workbook()
    for row in (["day", "new_cases"], [1, 4], [2, 5]):
        book.active.append(row)
    book.active[place] = "x"
    book.save(tmp_path / "book.xlsx")
    tracemalloc.start()
    cases = sj.read_cases(tmp_path / "book.xlsx")
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (cases.table["cases"].tolist(), most < 2e7) == ([4, 9], True)
    assert any(place in note for note in cases.notes)


def test_a_model_too_large_for_r_is_refused_by_its_size():
    model = sj.models.seir().stratify({f"s{n}": 1 for n in range(100)}).with_stages(E=50)
    with pytest.raises(sj.InputError, match=r"5,100 infected states .* at most 2,000"):
        sj.simulate(model)


def test_too_large_a_batch_is_refused_by_its_size(command, monkeypatch):
    assert "at most 100,000,000" in command("batch", "sir", "--grid", "beta=0.1:1:5e9").err
    monkeypatch.setattr(pytest.importorskip("resource"), "getrlimit", lambda kind: (4e9, 4e9))
    refused = command("batch", "sir", "--vary", "beta=0.1:1", "--samples", "2e8")
    assert "would take 4.8 GB" in refused.err


def test_a_long_job_says_how_long_in_a_log_too(monkeypatch, capsys):
    clock = iter([100, 100, 101, 110])
    with progress.stage(True, "Fitting") as report, monkeypatch.context() as patch:
        patch.setattr(progress.time, "monotonic", lambda: next(clock))
        for done in (1, 2, 11):
            report(done, 611)
    assert capsys.readouterr().err == "Fitting...\nFitting: 11 of 611 done, about 0:10:00 to go.\n"


def test_names_that_the_terminal_cannot_show_are_escaped(monkeypatch, tmp_path):
    (tmp_path / "counts.csv").write_text(COUNTS, "utf-8")
    monkeypatch.setattr(sys, "argv", ["", "data", str(tmp_path / "counts.csv"), "--list-regions"])
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(shown := io.BytesIO(), "cp1252"))
    monkeypatch.setattr(
        "seirjax.cli.main.gc", type("Gc", (), {"set_threshold": max, "freeze": int})
    )
    with pytest.raises(SystemExit, match="0"):
        run_as_program()
    assert rb"\u6b66\u6c49,2020-03-01" in shown.getvalue()


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")  # noqa: PTH110
def test_a_full_disk_is_one_line(command, monkeypatch):
    with Path("/dev/full").open("w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        outcome = command("data", "sars-hong-kong-2003", "--quiet")
    assert outcome.code == 1
    assert outcome.err == "error: Cannot use the output: No space left on device.\n"


@pytest.mark.parametrize(("fault", "said"), [(MemoryError, "memory ran out"), (KeyError, "report")])
def test_any_other_fault_is_one_line_unless_verbose(command, monkeypatch, fault, said):
    def fail(arguments):
        raise fault

    monkeypatch.setattr("seirjax.cli.data.run", fail)
    outcome = command("data")
    assert (outcome.code, outcome.err.count("\n"), said in outcome.err) == (1, 1, True)
    with pytest.raises(fault):
        command("data", "--verbose")


def test_a_broken_extra_is_not_called_absent(tmp_path, monkeypatch):
    (tmp_path / "outdated.py").write_text("from os import gone")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(sj.InputError, match=r"is installed but cannot be imported .*gone"):
        import_extra("outdated", "nuts", "Sampling")


def test_a_number_is_read_alike_everywhere(tmp_path):
    flags = "--fix sigma=1/5.2 --bounds gamma=1/20:1/2.5 --starts 1e2 --population 3.5*10^6"
    keywords = fit_keywords(build_parser().parse_args(["fit", *flags.split(), "--draws", "2,000"]))
    assert keywords == {
        "fix": {"sigma": 1 / 5.2},
        "bounds": {"gamma": (0.05, 0.4)},
        "starts": 100,
        "draws": 2000,
        "population": 3.5e6,
    }
    assert Distribution.parse("lognormal(1/5.2, 0.3)").arguments == (1 / 5.2, 0.3)
    (tmp_path / "contacts.csv").write_text("1/2.5,2\n3,4\n")
    assert read_contacts(tmp_path / "contacts.csv") == [[0.4, 2], [3, 4]]


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(["{!r}", "{:030.17e}"]))
def test_whatever_python_prints_is_a_number(value, form):
    assert constant(form.format(value)) == value


def drawn(title):
    figure = new_figure(2, 1)
    figure.suptitle(title)
    with warnings.catch_warnings(action="error"):
        figure.draw_without_rendering()
    return next(text for text in figure.findobj(Text) if text.get_text())


def test_a_letter_comes_from_any_font_that_has_it_and_else_is_one_warning(monkeypatch, caplog):
    import matplotlib

    # matplotlib's own STIX has the Japanese の, which its usual font lacks.
    stix = str(Path(matplotlib.get_data_path(), "fonts/ttf/STIXGeneral.ttf"))
    monkeypatch.setattr(scripts, "_installed", lambda: [stix])
    scripts._families_with.cache_clear(), scripts._warn_of_boxes.cache_clear()
    with caplog.at_level(logging.WARNING, "seirjax"):
        assert "STIXGeneral" in drawn("の").get_fontfamily()
        assert not caplog.messages
        drawn("武汉"), drawn("北京")
    assert len(caplog.messages) == 1


def test_dates_after_an_arabic_name_run_from_the_left():
    title = drawn("القاهرة, 2020-03-01 to 2020-04-01").get_text()
    assert title == "\u200eالقاهرة\u200e, 2020-03-01 to 2020-04-01"


def test_the_list_of_version_1_is_understood(tmp_path):
    (tmp_path / "old.csv").write_text("x")
    digest = hashlib.sha256(b"1x").hexdigest()[:32]
    listed = {"format_version": 1, "files": {"new.csv": "", "old.csv": digest}}
    (tmp_path / ".seirjax-0.json").write_text(json.dumps(listed))
    assert run_writes(tmp_path, "new.csv") == ["new.csv"]


def test_a_report_has_one_verdict_when_a_lesser_series_is_missed():
    fit = sj.load_fit(Path(__file__).parent / "stored/1/profiled-fit")
    missing = replace(fit, describes_data=True, search=fit.search | {"missed": ["new recoveries"]})
    said = " ".join(opening(missing))
    assert "only in part: it misses new recoveries" in said
    assert "no large and lasting miss" not in said


def test_an_example_in_the_place_of_a_model_is_pointed_to_its_flag(command):
    assert "Write --data before it" in command("fit", "sars-hong-kong-2003").err


def test_a_printed_date_has_no_time_of_day(capsys):
    from seirjax.cli.console import show_table

    show_table(pd.DataFrame({"date": pd.to_datetime(["2022-04-25"])}))
    assert capsys.readouterr().out.split()[-1] == "2022-04-25"


@pytest.mark.parametrize("date", ["2020-03-23", "2020/3/23", "23/03/2020", "3-23-2020"])
def test_a_date_is_never_worked_out_as_arithmetic(date):
    cases = sj.read_cases("sars-hong-kong-2003")
    with pytest.raises(sj.InputError, match="is a date"):
        sj.fit("sir", cases, fix={"lead": date})
    with pytest.raises(sj.InputError, match="is a date"):
        sj.fit("sir", cases, bounds={"lead": (0, date)})


def test_a_rate_with_two_divisions_is_no_date():
    from seirjax.model.formulas.formula import constant

    assert constant("1/365/70") == pytest.approx(1 / 25550)
