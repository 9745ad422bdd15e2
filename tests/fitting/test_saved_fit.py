import json
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

import seirjax as sj

TABLES = ("parameters", "derived", "fitted", "covariance")


@pytest.fixture(scope="module")
def folder(sir_fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved")
    sir_fit.save(path)
    return path


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_saved_fit_reopens_whole_and_runs_again(sir_fit, folder):
    opened = sj.load_fit(folder)
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(opened, name), getattr(sir_fit, name))
    assert (opened.scenario, opened.settings) == (sir_fit.scenario, sir_fit.settings)
    assert repr(opened) == repr(sir_fit)
    assert sj.fit(folder).loss == sir_fit.loss


def test_the_order_of_keys_changes_nothing(sir_fit, folder, tmp_path):
    content = json.loads((folder / "fit.json").read_text())
    (tmp_path / "fit.json").write_text(json.dumps(content, sort_keys=True))
    opened = sj.load_fit(tmp_path)
    assert opened.covariance.equals(sir_fit.covariance)
    assert opened.parameters.equals(sir_fit.parameters)


def test_as_a_source_it_gives_the_fitted_curves(sir_fit, folder):
    np.testing.assert_allclose(sj.simulate(folder).table["I"], sir_fit.fitted["I"], rtol=1e-6)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=80)
@given(st.data(), st.sampled_from([None, "x", -1, [], {}, 1e308]))
@pytest.mark.slow
def test_damage_is_named_or_harmless(folder, tmp_path, data, junk):
    content = json.loads((folder / "fit.json").read_text())
    parent, key = content, data.draw(st.sampled_from(sorted(content)))
    while isinstance(parent[key], dict) and parent[key] and data.draw(st.booleans()):
        parent, key = parent[key], data.draw(st.sampled_from(sorted(parent[key])))
    parent[key] = junk
    (tmp_path / "fit.json").write_text(json.dumps(content))
    try:
        outcome = sj.load_fit(tmp_path).parameters["estimate"]["beta"]
    except sj.InputError as error:
        outcome = str(error)
    whole = sj.load_fit(folder).parameters["estimate"]["beta"]
    assert outcome == whole or "fit.json" in outcome


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "is damaged"),
        (lambda text: "", "is damaged"),
        (lambda text: text.replace('"format_version": 3', '"format_version": 99', 1), "Upgrade"),
    ],
)
def test_a_cut_or_newer_file_is_refused(folder, tmp_path, change, message):
    (tmp_path / "fit.json").write_text(change((folder / "fit.json").read_text()))
    with pytest.raises(sj.InputError, match=message):
        sj.load_fit(tmp_path)


@pytest.mark.parametrize(
    ("fault", "raised"),
    [
        (OSError(28, "No space left on device"), sj.NoResultError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_failed_save_leaves_the_earlier_result(
    sir_fit, folder, tmp_path, monkeypatch, fault, raised
):
    def fail(*_):
        raise fault

    earlier = shutil.copytree(folder, tmp_path / "earlier")
    (earlier / "parameters.csv").write_text("earlier")
    before = contents(earlier)
    monkeypatch.setattr("seirjax.plots.style.write_figure", fail)
    with pytest.raises(raised):
        sir_fit.save(earlier)
    assert contents(earlier) == before


@pytest.mark.slow
def test_profiles_and_draws_are_saved_and_then_cleared(outbreak, sir_fit, tmp_path):
    arviz = pytest.importorskip("arviz")
    sj.fit("sir", outbreak[1], starts=4, intervals="profile").save(tmp_path)
    assert len(sj.load_fit(tmp_path).plot_profiles()) == 4

    sampled = sj.fit("sir", outbreak[1], starts=4, intervals="nuts", draws=400)
    sampled.save(tmp_path)
    assert not (tmp_path / "profiles.csv").exists()
    pd.testing.assert_frame_equal(sj.load_fit(tmp_path).draws, sampled.draws)
    summary = arviz.summary(arviz.from_netcdf(tmp_path / "draws.nc"), round_to="none")
    ours = sampled.parameters.loc["beta"]
    assert ours["mean"] == pytest.approx(summary["mean"]["beta"])
    assert ours["ess"] == pytest.approx(summary["ess_bulk"]["beta"], rel=0.3)
    assert ours["r_hat"] == pytest.approx(summary["r_hat"]["beta"], abs=0.02)
    ends = ["lower", "upper"]
    np.testing.assert_allclose(
        list(ours[ends]), list(sir_fit.parameters.loc["beta", ends]), rtol=0.04
    )


def test_plots_take_and_return_axes(sir_fit):
    axes = pyplot.subplots()[1]
    assert sir_fit.plot("cases", ax=axes) is axes
    drawn = {line.get_label(): line.get_ydata() for line in axes.lines}
    np.testing.assert_array_equal(drawn["Reported"], np.diff(sir_fit.cases.table["cases"]))
    assert [each.get_title("left") for each in sir_fit.plot()] == ["Totals", "New cases"]
    assert sir_fit.plot_pairs(["beta", "gamma"])[0, 0].get_xlabel() == "beta"
    with pytest.raises(sj.InputError, match="no profiles"):
        sir_fit.plot_profiles()
    pyplot.close("all")
