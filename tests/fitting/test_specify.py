"""The keywords that every job that fits takes."""

from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import seirjax as sj
from seirjax.cli.fit_options import fit_keywords
from seirjax.cli.main import build_parser
from seirjax.fitting.specify import cases_for, regions_for, specify
from seirjax.fitting.storage.rerun import setting_flags
from seirjax.model.varying.drift import drifts

SAVED = Path(__file__).parents[1] / "stored" / "1" / "profiled-fit"
FRAME = pd.DataFrame({"date": pd.date_range("2020-03-01", periods=9), "ill": range(1, 10)})
READING = {"columns": {"cases": "ill"}, "population": 5000}


def test_a_frame_is_read_with_the_keywords_of_read_cases():
    cases = cases_for(specify("seir", READING | {"end": "2020-03-04"}, FRAME))
    assert (cases.population, cases.table["cases"].tolist()) == (5000, [1, 2, 3, 4])


def test_data_that_are_already_read_can_still_be_cut():
    whole, choices = sj.read_cases(FRAME, **READING), {"start": "2020-03-07", "population": 70}
    spec = specify("pullman", choices, whole)
    assert (spec.cases.population, spec.cases.table["cases"].tolist()) == (70, [7, 8, 9])
    assert "N" not in spec.scenario.parameters
    early = whole.window(None, "2020-03-03")
    regions = regions_for(specify("sir", choices, {"a": whole, "b": early}), None)
    assert len(regions["a"].table) == 3
    assert "is empty" in str(regions["b"])


@pytest.mark.parametrize("drift", [["beta=1/5", "gamma"], {"beta": 0.2, "gamma": None}])
def test_drifts_and_another_model_go_on_top_of_a_saved_fit(drift):
    spec, saved = specify(SAVED, {"model": "seird", "drift": drift}), sj.load_fit(SAVED)
    model = spec.scenario.model
    assert [(name, how.sd) for name, _, how in drifts(model)] == [("beta", 0.2), ("gamma", 0.1)]
    # A fit of format 1 assumed nothing of the disease, and still does.
    assert (model.name, spec.settings) == ("seird", replace(saved.settings, disease="none"))
    assert spec.cases.table.equals(saved.cases.table)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.fit("sir", FRAME, populaton=5), "Did you mean 'population'"),
        (lambda: sj.fit("cases.csv"), "looks like data"),
        (lambda: sj.fit(FRAME), "model first"),
        (lambda: sj.fit("sir", sj.read_cases(FRAME, **READING), sheet=1), "already read"),
        (lambda: sj.forecast(SAVED, cluster="never dialled"), "needs all_regions=True"),
        (lambda: sj.backtest(SAVED, cluster="never dialled"), "needs all_regions=True"),
        (lambda: sj.forecast(SAVED, all_regions=True), "one region's fit"),
    ],
)
def test_keywords_that_cannot_apply_are_refused(call, message):
    with pytest.raises(sj.InputError, match=message):
        call()


def test_a_flag_or_a_file_turns_the_retries_off(tmp_path):
    arguments = build_parser().parse_args(["fit", "--no-retries"])
    (tmp_path / "fit.toml").write_text(
        'format_version = 1\nmodel = "sir"\n[fit]\nretries = false\n'
    )
    for spec in (specify("sir", fit_keywords(arguments)), specify(tmp_path / "fit.toml", {})):
        assert setting_flags(spec.settings) == [("no-retries", None)]
    with pytest.raises(sj.InputError, match="retries is true or false"):
        specify("sir", {"retries": 2})
