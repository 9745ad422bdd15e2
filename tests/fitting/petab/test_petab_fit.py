"""Estimates, intervals, priors and files, mostly on a straight line."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import seirjax as sj

STORED = Path(__file__).parents[2] / "stored" / "1" / "petab-fit"


def test_a_line_has_the_estimates_and_intervals_of_least_squares(line):
    fit, known = sj.fit(line(), starts=4), stats.linregress(line.times, line.values)
    fitted = known.intercept + known.slope * line.times
    sd = np.sqrt(np.mean((line.values - fitted) ** 2))
    np.testing.assert_allclose(fit.parameters["estimate"], [known.intercept, known.slope, sd], 1e-4)
    assert fit.loss == pytest.approx(-stats.norm(fitted, sd).logpdf(line.values).sum())
    nominal = -stats.norm(1 + line.times, 1).logpdf(line.values).sum()
    assert fit.search["nominal_loss"] == pytest.approx(nominal)
    width = fit.parameters["upper"]["b"] - fit.parameters["lower"]["b"]
    assert width == pytest.approx(2 * stats.t(10).ppf(0.975) * known.stderr, rel=0.03)
    assert set(fit.parameters["status"]) == {"determined"}
    assert (fit.converged, fit.search["agreed"], fit.warnings) == (True, 4, [])


def test_priors_move_the_estimates_as_petab_defines_them_and_stay_out_of_the_loss(line):
    def prior(kind, numbers):
        return {"objectivePriorType": kind, "objectivePriorParameters": numbers}

    parameters = {
        "a": (1, 0.01, 10, "log10", prior("normal", "1.5;0.2")),
        "b": (1, 0.01, 10, "log10", prior("parameterScaleNormal", "-0.2;0.02")),
        "sd": (1, 0.01, 10, "lin", prior("logLaplace", "-0.5;0.3")),
    }

    def loss(a, b, sd):
        return -stats.laplace(a + b * line.times, sd).logpdf(line.values).sum()

    def objective(x):
        a, b, sd = x
        on_sd = stats.laplace.logpdf(np.log(sd), -0.5, 0.3) - np.log(sd)
        on_b = stats.norm.logpdf(np.log10(b), -0.2, 0.02)
        return loss(*x) - stats.norm.logpdf(a, 1.5, 0.2) - on_b - on_sd

    path = line(parameters=parameters, observable=("y", "sd", {"noiseDistribution": "laplace"}))
    fit, best = sj.fit(path, starts=4), optimize.fmin(objective, [1.5, 0.6, 0.5], disp=False)
    assert objective(fit.parameters["estimate"]) < objective(best) + 1e-3
    np.testing.assert_allclose(fit.parameters["estimate"], best, 0.01)
    assert fit.loss == pytest.approx(loss(*fit.parameters["estimate"]))


def test_starts_with_no_finite_likelihood_are_moved_to_where_there_is_one(line):
    # The logarithm of the line does not exist over most of its bounds.
    path = line(observable=("y", "sd", {"observableTransformation": "log"}))
    fit = sj.fit(path, starts=16)
    best = optimize.curve_fit(lambda t, a, b: np.log(a + b * t), line.times, np.log(line.values))[0]
    np.testing.assert_allclose(fit.parameters["estimate"][:2], best, 1e-3)
    assert (fit.search["failed"], fit.search["agreed"]) == (0, 16)


def test_starts_are_the_nominal_values_and_then_follow_the_initialization_priors(line):
    from seirjax.fitting.petab.parameters import choose_estimated, choose_starts
    from seirjax.fitting.petab.study import read_study
    from seirjax.problems.settings import Settings

    drawn = {"initializationPriorType": "normal", "initializationPriorParameters": "3;0.5"}
    table = read_study(line(parameters={"a": (7, -10, 10, "lin", drawn)})).parameters
    first, *rest = choose_starts(choose_estimated(table, Settings())[0], 200, 0)
    np.testing.assert_allclose(first, [7, 1, 0])
    assert stats.kstest(np.array(rest)[:, 0], stats.norm(3, 0.5).cdf).statistic < 0.01


def test_the_command_writes_a_fit_that_opens_again(line, command):
    path = line(note="=1+1 <b>")
    Path("out").mkdir()
    for of_the_first_release in ("fit.json", "derived.csv"):
        Path("out", of_the_first_release).touch()
    outcome = command("fit", path, "--starts", 4, "--bounds", "b=0:0.4")
    assert outcome.code == 0
    assert "b ended on a bound" in outcome.err
    names = {"fit.json", "parameters.csv", "fitted.csv", "fit.png", "report.html"}
    assert {file.name for file in Path("out").glob("[!.]*")} == names
    assert "--bounds b=0:0.4" in Path("out/report.html").read_text()
    assert set(pd.read_csv("out/fitted.csv")["note"]) == {"'=1+1 <b>"}
    table, fit = pd.read_csv("out/parameters.csv", index_col=0), sj.load_fit("out")
    assert table["estimate"]["a"] == pytest.approx(np.mean(line.values - 0.4 * line.times), 1e-3)
    pd.testing.assert_frame_equal(fit.parameters, table)
    assert fit.loss == json.loads(Path("out/fit.json").read_text())["loss"]
    for words in (["simulate", "out"], ["forecast", "out"], ["fit", "out"], ["simulate", path]):
        outcome = command(*words)
        assert (outcome.code, "PEtab problem" in outcome.err) == (2, True)


def test_a_stored_fit_opens_and_draws():
    from matplotlib.figure import Figure

    fit = sj.load_fit(STORED)
    axes = fit.plot("cases", ax=Figure().add_subplot())
    np.testing.assert_array_equal(axes.lines[-1].get_ydata(), fit.fitted["measurement"])
    assert fit.loss == json.loads((STORED / "fit.json").read_text())["loss"]


def test_a_published_problem_reaches_its_optimum(files, shared):
    fit = sj.fit(shared / "data/petab/Bertozzi_PNAS2020/problem.yaml", starts=8)
    assert fit.search["nominal_loss"] == pytest.approx(158.8643, abs=1e-4)
    np.testing.assert_allclose(fit.search["objectives"], 158.8643, atol=0.02)
