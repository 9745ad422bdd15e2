import html
import re
import shlex
import shutil
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import optax
import pandas as pd
import pytest

import seirjax as sj
from seirjax.fitting.regions import RegionFits
from seirjax.fitting.storage.additions import add_to_report
from seirjax.fitting.storage.rerun import reruns
from seirjax.report.fit_page import fit_page
from seirjax.report.opening import opening


def page_in(folder):
    return (folder / "report.html").read_text(encoding="utf-8")


def with_r0(fit, *row):
    derived = fit.derived.copy()
    derived.loc["R0"] = row
    return replace(fit, derived=derived)


def with_status(fit, **statuses):
    status = fit.parameters["status"].copy()
    status.update(statuses)
    return replace(fit, parameters=fit.parameters.assign(status=status))


def test_it_opens_with_the_true_r0(fit):
    now, agreement, growth, r0, *_, left_open = opening(fit)
    assert re.match(r"On 2021-04-19, the epidemic was shrinking, by .* halving every", now)
    assert "doubling every" in growth
    estimate, lower, upper = map(float, re.findall(r"\d\.\d+", r0)[:3])
    assert r0.startswith("R0 is estimated at")
    assert lower <= estimate <= upper
    assert estimate == pytest.approx(2.5, abs=0.05)
    # Of 49 reports, one is a downward revision.
    assert re.match(r"The model fits new cases .* of the 48 reports", agreement)
    assert left_open == "The data determine every estimated parameter."


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ((18.07, 3.366, 97.09, "prior"), "not determine R0.*18.1 .*3.37 to 97.1.*priors"),
        ((18.07, 3.366, np.nan, "undetermined"), "not determine R0.*no finite interval"),
        ((2.0, 2.0, 2.0, "determined"), "R0 is 2.*fixed values.*not estimated"),
    ],
)
def test_an_r0_that_the_data_did_not_give_is_called_so(fit, row, words):
    assert re.search(words, opening(with_r0(fit, *row))[3])


def test_doubts_are_in_the_opening(fit):
    misfit = opening(replace(fit, describes_data=False))
    assert misfit[1].startswith("The model does not fit")
    assert "should not be relied on" in misfit[3]
    assert "did not converge" in opening(replace(fit, converged=False))[3]
    narrow = fit.fitted.assign(new_cases_upper=fit.fitted["new_cases_fitted"])
    assert "only roughly" in opening(replace(fit, fitted=narrow))[1]
    assert opening(with_status(fit, **{"beta": "bound", "initial.I": "prior"}))[-1] == (
        "The data leave 1 of the 2 estimated parameters undetermined: initial.I. "
        "A bound, and not the data, set beta."
    )


def test_a_model_with_no_r0_and_no_saved_statement_has_a_report(fit):
    bare = replace(
        fit,
        given=None,
        derived=fit.derived.iloc[:0],
        fitted=fit.fitted.drop(columns=["Rt", "Rt_lower", "Rt_upper"]),
    )
    page = html.unescape(fit_page(bare, reruns(bare, Path("out"), True), "").decode())
    assert "gives no R0" in page
    assert "R(t)" not in page
    assert "load_fit('./out', model=YOUR_MODEL)" in page


def test_hundreds_of_knots_are_counted_and_charted(fit):
    names = [f"beta.table.day_{day}" for day in range(300)]
    knots = pd.DataFrame({"estimate": 0.4, "lower": 0.2, "upper": 0.8, "status": "prior"}, names)
    model = fit.given.model.vary("beta", sj.Table(range(300), [0.4] * 300))
    many = replace(
        fit,
        given=sj.Scenario(model),
        parameters=pd.concat([knots, fit.parameters]),
        warnings=[f"The data say little about {', '.join(names[:-1])} and {names[-1]}. Fix them."],
    )
    page = fit_page(many, [], "").decode()
    shown = re.sub(r"(?s)<details>.*?</details>", "", page)
    assert "undetermined: 300 values of beta.table.day." in shown
    assert "300 values from beta.table.day_0 to beta.table.day_299. Fix them." in shown
    assert 'aria-label="beta.table.day, its value on that day, per day"' in shown
    assert "day_150" in page
    assert "day_150" not in shown


def test_each_command_reproduces_the_fit(fit, original, command):
    commands = re.findall(r"(?s)<pre><code>(.*?)</code>", page_in(original))
    assert len(commands) == 2
    for text in commands:
        program, *words = shlex.split(html.unescape(text))
        assert (program, command(*words).code) == ("seirjax", 0)
        again = sj.load_fit("rerun")
        pd.testing.assert_frame_equal(again.parameters, fit.parameters)
        # The command spells out the region and the last day, which the first call left open.
        again.search["asked"]["reading"] = fit.search["asked"]["reading"]
        assert again.search == fit.search


def test_a_command_that_would_give_another_fit_is_not_offered(fit):
    def offered(**changes):
        return [text for _, text in reruns(replace(fit, **changes), Path("sir"), True)]

    stored = ["seirjax fit ./sir --out rerun"]
    other = sj.read_cases(fit.cases.source, columns={"cases": "guess"}, population=50_000)
    assert offered(cases=other) == stored
    assert offered(cases=replace(fit.cases, source="DataFrame")) == stored
    assert offered(given=replace(fit.given, parameters={"beta": 1.0})) == stored
    assert offered(given=replace(fit.given, model=fit.given.model.with_stages(I=2))) == stored
    assert offered(settings=replace(fit.settings, observe={"cases": {"counts": "total"}})) == stored
    (python,) = offered(settings=replace(fit.settings, optimizer=optax.sgd(0.1)))
    assert "optimizer=YOUR_OPTIMIZER" in python


def result(title):
    table = pd.DataFrame({"value": [1234.5]}, pd.Index(["<b>"], name="name"))
    return SimpleNamespace(title=title, notes=["<!-- additions -->"], headlines=lambda: table)


@pytest.mark.slow
def test_analyses_join_the_report_of_their_own_fit(fit, saved, command):
    run = command("sensitivity", saved, "--output", "peak.I", "--set", "gamma=0.25")
    assert "is now also in" in run.err
    assert "changes to the fit: gamma = 0.25." in page_in(saved)
    picture = Path("out/forecast.png")
    add_to_report(
        saved, result("First forecast"), shutil.copy("out/sensitivity.png", picture), "None"
    )
    assert command("forecast", saved / "fit.json", "--weeks", 2).code == 0
    page = page_in(saved)
    assert re.findall("<h2>(Sensitivity|Forecast)</h2>", page) == ["Sensitivity", "Forecast"]
    assert "First forecast" not in page
    assert "wk inc case" in page

    replace(fit, loss=1.0).save(saved)
    assert "data:image/png" not in page_in(saved)
    # Nor do they come back with a report that was left by the earlier fit.
    (saved / "report.html").write_text(page, encoding="utf-8")
    add_to_report(saved, result("Third forecast"), picture)
    assert page_in(saved).count("data:image/png") == 1
    assert "The loss is 1.0000" in page_in(saved)


def test_a_report_that_cannot_be_written_is_only_a_note(saved):
    (saved / "report.html").unlink()
    (saved / "report.html").mkdir()
    (note,) = add_to_report(saved, result("Forecast"), saved / "fit.png")
    assert "could not be added" in note


def test_a_scenario_is_not_taken_for_a_folder_of_its_name(saved, monkeypatch):
    monkeypatch.chdir(saved.parent)
    assert add_to_report(saved.rename("sir").name, result("x"), Path("sir/fit.png")) == []


@pytest.mark.parametrize("width", [1280, 360])
@pytest.mark.slow
def test_the_report_in_a_browser(fit, saved, visit, width):
    add_to_report(saved, result(fit.cases.region), saved / "fit.png")
    page = visit((saved / "report.html").as_uri(), width)
    assert page.title() == page.inner_text("h1") == f"sir fitted to {fit.cases.region}"
    assert page.locator("h2").all_inner_texts() == [
        *("The fit", "Parameters", "R(t)", "Residuals", "Oddities in the data", "The model"),
        *("Fit", "To reproduce this fit"),
    ]
    assert "revised down by 3 on 2021-03-31" in page.inner_text("#data")
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True]
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    labels = page.locator(".plot text").evaluate_all(
        "all => all.map(text => text.getBoundingClientRect())"
    )
    assert min(label["height"] for label in labels) >= 12
    assert all(label["left"] >= 0 and label["right"] <= width for label in labels)
    for one, other in pairwise(labels):
        assert abs(one["top"] - other["top"]) > 10 or one["right"] <= other["left"]
    assert 2 <= len(re.findall(rb"/Type /Page\b", page.pdf())) <= 5


@pytest.mark.slow
def test_the_index_leads_to_each_report(fit, tmp_path, visit):
    vague = replace(with_r0(fit, 18.07, 3.366, np.nan, "prior"), describes_data=False)
    fits = {fit.cases.region: fit, "São Tomé": vague}
    RegionFits(fits, {"<h1>Nowhere": "No <i>cases</i>."}).save(tmp_path)
    for width in (1280, 360):
        page = visit((tmp_path / "index.html").as_uri(), width)
        assert page.locator("table").bounding_box()["width"] <= width - 32
    assert "fits the data in 1 of the 2" in page.inner_text("#summary")
    assert page.inner_text("li") == "<h1>Nowhere: No <i>cases</i>."
    row = page.get_by_role("row", name="São Tomé").inner_text()
    assert re.search(r"under 1%\s+shrinking\s+18.1\s+3.37 to unbounded\s+prior\s+does not fit", row)
    for region, words in zip(fits, ["The model fits", "The model does not fit"], strict=True):
        page.get_by_role("link", name=region).click()
        assert page.inner_text("#summary").startswith("On 2021-04-19, the epidemic was shrinking")
        assert words in page.inner_text("#summary")
        page.get_by_role("link", name="All regions").click()


@pytest.mark.slow
def test_the_index_sorts_by_each_heading(fit, tmp_path, visit):
    # As text, 10 would come before 9.
    fits = {
        name: with_r0(fit, r0, 1, 20, "prior") for name, r0 in {"a": 9, "B": 10, "c": 2}.items()
    }
    fits["d"] = replace(fit, derived=fit.derived.iloc[:0], warnings=["<i>One</i>", "Two"])
    RegionFits(fits, {}).save(tmp_path)
    page = visit((tmp_path / "index.html").as_uri(), 1280)
    for heading, order in [
        ("R0", "Bacd"),
        ("R0", "caBd"),
        ("Region", "aBcd"),
        ("Warnings", "daBc"),
    ]:
        page.get_by_role("button", name=heading).click()
        assert "".join(page.locator("tbody th a").all_inner_texts()) == order
    page.locator("summary").first.click()
    assert "<i>One</i>" in page.inner_text("details")


def test_a_report_on_its_own_links_to_no_index(original):
    assert "index.html" not in page_in(original)


def test_a_peak_that_may_be_passed_yet_is_the_peak_so_far(fit):
    derived = fit.derived.copy()
    derived.loc["peak_day.new_cases", "upper"] = 6.5 + fit.cases.days[-1]
    assert "The peak of new cases was" in " ".join(opening(fit))
    assert "The peak of new cases so far was" in " ".join(opening(replace(fit, derived=derived)))


def test_a_silent_fortnight_is_said_first(fit):
    table = fit.cases.table.clip(upper=fit.cases.table["cases"].iloc[-15])
    silent = replace(fit, cases=replace(fit.cases, table=table))
    assert opening(silent)[0].startswith("No cases were reported in the last 14 days")


def test_a_total_that_strays_within_a_wide_band_is_a_rough_fit(fit):
    doubled = fit.fitted.assign(new_cases_fitted=2 * fit.fitted["new_cases_observed"])
    assert "total of cases is off by up to 100%" in opening(replace(fit, fitted=doubled))[1]


def test_an_r0_from_the_middle_of_an_epidemic_is_called_so(fit):
    later = replace(fit, cases=replace(fit.cases, table=fit.cases.table + 1e6))
    assert ["before these data begin" in opening(each)[3] for each in (fit, later)] == [False, True]


def test_flat_counts_have_no_doubling_time(fit):
    def start(*rates):
        derived = fit.derived.copy()
        derived.loc["growth_rate"] = *rates, "determined"
        return opening(replace(fit, derived=derived))[2]

    assert "grown or fallen: the change was between -0.995% and +1.01%" in start(1e-4, -0.01, 0.01)
    assert "doubling" not in start(1.1e-4, 1e-4, 1.2e-4)
    assert "doubling every 6.93 days" in start(0.1, 0.09, 0.11)
    assert "fell by 9.52% a day (95% interval 8.61% to 10.4%), halving" in start(-0.1, -0.11, -0.09)
