"""The present R: from the last reports, whatever the model's shape."""

import html
import pickle
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import seirjax as sj
from seirjax.explorer.session import Explorer
from seirjax.fitting.summary import present
from seirjax.inference.trend import Counts, log_r_draws

STORED = Path(__file__).parents[1] / "stored"
GAMMA = 0.2
SIR = {"fix": {"gamma": GAMMA}, "starts": 4, "retries": False}


def steady_r(rate, mean=1 / GAMMA, sd=1 / GAMMA):
    """Wallinga and Lipsitch's R for steady growth and a gamma generation interval."""
    return (1 + rate * sd**2 / mean) ** (mean**2 / sd**2)


def noisy(means, seed=0, size=100):
    return np.random.default_rng(seed).negative_binomial(size, size / (size + np.asarray(means)))


def cases_of(every=1, population=1e9, **columns):
    count = len(next(iter(columns.values())))
    dates = pd.date_range("2021-01-04", periods=count, freq=f"{every}D")
    table = pd.DataFrame({"date": dates, **columns})
    return sj.read_cases(table, population=population, start=dates[0])


def holds(fit, truth):
    return fit.derived["lower"]["R_now"] < truth < fit.derived["upper"]["R_now"]


def codes(result):
    return [each.code for each in result.warnings]


# Growth of 5% a day turns to a fall of 6% three weeks before the end.
TURNED = 100 * np.exp(np.cumsum(np.where(np.arange(70) < 49, 0.05, -0.06)))


@pytest.fixture(scope="module")
def turned():
    fix = {"gamma": GAMMA, "reporting.cases": 1}
    return sj.fit("sir", cases_of(new_cases=noisy(TURNED)), **SIR | {"fix": fix})


@pytest.mark.parametrize(("mean", "sd", "every"), [(2.6, 1.5, 1), (5, 5, 1), (5, 2, 7), (15, 4, 7)])
@pytest.mark.parametrize("weekly_rate", [-0.2, 0.0, 0.3])
def test_the_trend_gives_the_r_of_steady_growth(mean, sd, every, weekly_rate):
    times, rate = np.arange(-140.0, 0, every) + every / 2, weekly_rate / 7
    values = 1e4 * every * np.exp(rate * times)
    counts = Counts(times, values, np.full(len(times), every), np.zeros((len(times), 0)))
    r = np.exp(np.median(log_r_draws(counts.recent(mean), mean, sd)))
    assert r == pytest.approx(steady_r(rate, mean, sd), rel=0.03)


@pytest.mark.parametrize("seed", range(20))
def test_any_counts_give_a_finite_r(seed):
    random = np.random.default_rng(seed)
    count, every = random.choice([0, 1, 2, 5, 60]), random.choice([0.1, 1, 7, 365])
    values = random.choice([0, 0, 1, 10 ** random.integers(9)], count).astype(float)
    times = -every * np.arange(count)[::-1] - random.choice([0.0, 50.0])
    counts = Counts(times, values, np.full(count, every), np.zeros((count, 0)))
    mean = random.choice([0.5, 5, 3000])
    assert np.isfinite(log_r_draws(counts.recent(mean), mean, mean * random.uniform(0.01, 2))).all()


def test_a_model_that_cannot_turn_is_contradicted(turned):
    assert holds(turned, steady_r(-0.06))
    assert turned.derived["estimate"]["growth_rate_now"] == pytest.approx(-0.06, abs=0.02)
    assert turned.present.probability_growing < 0.025
    assert turned.derived["estimate"]["final.Rt"] > 1
    assert turned.derived["status"]["final.Rt"] != "determined"
    assert codes(turned).count("end-is-off") == 1
    assert "unfit to project" in turned.warnings[0]
    assert re.match(r"On 2021-03-14, the epidemic was shrinking, by", repr(turned).splitlines()[2])


def test_the_present_is_left_until_it_is_read(turned, monkeypatch):
    calls = []
    monkeypatch.setattr(present, "log_r_draws", lambda *x: calls.append(x) or log_r_draws(*x))
    fit = pickle.loads(pickle.dumps(sj.fit(turned)))
    assert len(fit.rt) == len(fit.fitted)
    assert not calls
    pd.testing.assert_frame_equal(fit.derived, turned.derived)
    done = len(calls)
    assert replace(fit, loss=0.0).warnings == fit.warnings
    assert len(calls) == done > 0


def test_it_is_saved_and_the_report_has_one_verdict(turned, tmp_path):
    opened = sj.load_fit(turned.save(tmp_path))
    assert "R_now" in pd.read_csv(tmp_path / "derived.csv")["quantity"].tolist()
    assert (opened.present, opened.warnings) == (turned.present, turned.warnings)
    page = html.unescape((tmp_path / "report.html").read_text("utf-8"))
    assert "unfit to project" in page
    assert "no large and lasting miss" not in page


@pytest.mark.study
def test_going_past_the_last_report_passes_the_warning_on(turned):
    # As an earlier release saved it.
    earlier = replace(turned, derived=turned.derived[:-2], warnings=[], _awaits_present=False)
    assert "R_now" not in earlier.derived.index
    for fit in (turned, earlier):
        assert codes(sj.forecast(fit, weeks=1)).count("end-is-off") == 1
        assert "end-is-off" in codes(sj.project(fit, until="2021-04-01", draws=50))
    assert "end-is-off" not in codes(sj.project(turned, draws=50))


@pytest.mark.slow
@pytest.mark.parametrize("last", [30, 45, 60])
@pytest.mark.parametrize("series", ["new_cases", "active", "new_deaths"])
def test_a_right_model_is_not_contradicted_by_reports_that_lag(series, last):
    def change(t, y):
        infections = 0.5 * y[0] * y[1] / 1e6
        return [-infections, infections - GAMMA * y[1]]

    s, i = solve_ivp(change, (0, last), [1e6 - 20, 20], t_eval=range(last + 1), rtol=1e-9).y
    means = {"new_cases": -np.diff(s), "active": i[1:], "new_deaths": -np.diff(s + i)}[series]
    observe = {"deaths": "R"} if series == "new_deaths" else None
    cases = cases_of(population=1e6, **{series: noisy(means, size=1000)})
    fit = sj.fit("sir", cases, observe=observe, **SIR)
    assert fit.derived["estimate"]["final.Rt"] == pytest.approx(2.5 * s[-1] / 1e6, rel=0.15)
    assert fit.present.series == series.removeprefix("new_")
    assert "end-is-off" not in codes(fit)
    assert ("which lag infection" in repr(fit)) == (series != "new_cases")


STEADY = 200 * np.exp(0.03 * np.arange(84))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("columns", "choices", "share_local"),
    [
        ({"new_cases": STEADY * np.resize([1.2] * 5 + [0.5] * 2, 84)}, {}, 1),
        ({"new_cases": STEADY.reshape(-1, 7).sum(axis=1), "every": 7}, {}, 1),
        ({"active": STEADY}, {}, 1),
        (
            {"new_cases": STEADY * -np.expm1(-np.arange(84, 0, -1) / 3)},
            {"report_delay": (2.5, 3)},
            1,
        ),
        ({"new_cases": STEADY, "new_imported": 0.4 * STEADY}, {}, 0.6),
    ],
    ids=["weekends", "weekly", "prevalence", "late reports", "imports"],
)
def test_steady_growth_however_it_is_reported(columns, choices, share_local):
    columns = {name: x if name == "every" else noisy(x, size=1000) for name, x in columns.items()}
    fit = sj.fit("sir", cases_of(**columns), **SIR, **choices)
    assert fit.present.r.estimate == pytest.approx(share_local * steady_r(0.03), rel=0.08)
    assert holds(fit, share_local * steady_r(0.03))
    assert "end-is-off" not in codes(fit)


def test_stored_fits_have_a_present_and_keep_their_tables():
    for path in sorted(STORED.glob("[12]/**/fit.json")):
        if "petab" not in path.parent.name:
            fit = sj.load_fit(path)
            assert "R_now" not in fit.derived.index
            if "Rt" in fit.fitted:
                assert fit.present.r.lower < fit.present.r.estimate < fit.present.r.upper, path


def test_one_count_of_days(tmp_path):
    fit = sj.load_fit(STORED / "2" / "sars-rt")
    # The model starts weeks before the data, whose first row is day 1.
    day = fit.derived["estimate"]["peak_day.new_cases"] - fit.parameters["estimate"]["lead"] + 1
    assert f"The peak of new cases was on day {day:.0f}" in repr(fit)
    assert re.search(rf"peak_day.new_cases +{day:.0f} ", repr(fit))
    page = (fit.save(tmp_path) / "report.html").read_text("utf-8")
    assert re.search(rf"peak_day.new_cases .*\n.*<span>{day:.0f}<", page)
    (peak,) = (
        x for name, x in Explorer(fit.scenario, fit).first.headlines.items() if "Peak" in name
    )
    assert int(peak.rpartition(" ")[2]) == pytest.approx(day, abs=10)


@pytest.mark.study
def test_regions_show_their_present_and_not_their_first_day(command):
    rising = 500 * np.exp(np.cumsum(np.where(np.arange(70) < 35, -0.06, 0.05)))
    dates = pd.date_range("2021-01-04", periods=70)
    parts = {"Rising": rising, "Falling": TURNED}
    pd.concat(
        pd.DataFrame({"date": dates, "region": name, "new_cases": noisy(means)})
        for name, means in parts.items()
    ).to_csv("regions.csv", index=False)
    run = command("rt", "regions.csv", "--generation", "5,2", "--all-regions")
    said = "On 2021-03-14, the epidemic was growing in 1 and shrinking in 1 of the 2."
    assert run.out.startswith(said)
    assert said in Path("out/index.html").read_text("utf-8")
    table = pd.read_csv("out/regions.csv", index_col="region").loc[list(parts)]
    expected = [steady_r(rate, 5, 2) for rate in (0.05, -0.06)]
    assert table["R_now"].tolist() == pytest.approx(expected, rel=0.1)
    assert table["probability_growing"].tolist() == pytest.approx([1, 0], abs=0.025)


@pytest.mark.study
def test_italys_first_wave_ends_near_coris_r(shared):
    cases = sj.read_cases(shared / "data" / "jhu", region="Italy", end="2020-04-22")
    fit = sj.fit(cases=cases.window(start="2020-02-23"))
    assert holds(fit, 0.85)
    assert fit.derived["status"]["final.Rt"] == "undetermined"
    assert "The model's end is off" in repr(fit).splitlines()[3]


@pytest.mark.slow
def test_a_spread_that_three_regions_leave_open_is_not_determined(shared):
    data = shared / "data" / "faults" / "three_regions.csv"
    joint = sj.fit_regions(
        "sir", data, population=1e6, share="gamma", pool="beta", drift="beta"
    ).joint
    _, lower, upper, status = joint.parameters.loc["beta.spread"]
    assert upper > 10 * lower
    assert status == "prior"
