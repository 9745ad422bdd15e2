import json

import pandas as pd
import pytest


def test_it_writes_a_table_a_summary_and_a_figure(command, tmp_path):
    outcome = command("simulate", "sir", "--set", "R0=5/2", "--start", "2021-01-01", "--quiet")
    assert (outcome.code, outcome.err) == (0, "")
    assert "herd_immunity" in outcome.out
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["parameters"]["beta"] == pytest.approx(2.5 * 0.15)
    table = pd.read_csv(tmp_path / "out/trajectory.csv")
    assert list(table)[:4] == ["day", "S", "I", "R"]
    assert table["date"][31] == "2021-02-01"
    assert (tmp_path / "out/trajectory.png").read_bytes().startswith(b"\x89PNG")


def test_compare_changes_only_what_it_names(command, tmp_path):
    others = ["--compare", "beta=0.6", "--compare", "gamma=0.2 initial.I=10"]
    assert command("simulate", "sir", "--set", "gamma=0.1", *others).code == 0
    table = pd.read_csv(tmp_path / "out/comparison.csv", index_col="scenario")
    assert table["R0"].to_dict() == pytest.approx(
        {"sir": 4, "beta=0.6": 6, "gamma=0.2 initial.I=10": 2}
    )
    assert (tmp_path / "out/comparison.png").exists()


def test_stochastic_runs(command, tmp_path):
    outcome = command("simulate", "sir", "--set", "N=200", "--runs", "50", "--seed", "3")
    assert outcome.code == 0
    runs = pd.read_csv(tmp_path / "out/runs.csv")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["seed"], summary["extinction"]) == (3, runs["extinct"].mean())
    paths = pd.read_csv(tmp_path / "out/run_trajectories.csv")
    assert paths.groupby("run")["I"].max().tolist() == runs["peak.I"].tolist()
    quantiles = pd.read_csv(tmp_path / "out/run_quantiles.csv")
    assert quantiles.groupby("day")["R"].is_monotonic_increasing.all()


def test_a_duration_given_for_a_rate_is_warned_of_even_when_quiet(command):
    outcome = command("simulate", "sir", "--set", "gamma=7", "--quiet")
    assert outcome.code == 0
    assert "3.4 hours" in outcome.err
    assert "gamma=1/7" in outcome.err


@pytest.mark.parametrize(
    ("when", "note"), [("2019-04-01", "comes before day 0"), ("-9..-2", "is over by day 0")]
)
def test_a_step_before_day_0_gets_a_note(command, when, note):
    words = ("--start", "2020-03-01", "--scale", f"beta=0.5@{when}")
    assert f"beta.step {note}" in command("simulate", "sir", *words).err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("pulman", "Did you mean 'pullman'"),
        ("missing.toml", "Cannot read missing.toml"),
        ("pullman --set beta=-1", "cannot be negative"),
        ("pullman --set beta=nan", "not a number"),
        ("pullman --set beta", "NAME=VALUE"),
        ("pullman --set initial.X=1", "Unknown parameter"),
        ("pullman --days 0", "days must be"),
        ("pullman --scale beta=1/2@60..30", "comes before"),
        ("pullman --scale beta=1/2@30-60", "not a day"),
        ("pullman --scale beta=1/2@2020-04-01", "day 0 has none"),
        ("pullman --compare bta=1", "--compare bta=1"),
        ("clinical --scale beta=1/2@30", "transmission=1/2@30"),
        ("clinical --set cfr=0.5", "cfr is over critical"),
        ("seiqrdp:death=gausian", "Did you mean 'gaussian'"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(command, tmp_path, words, message):
    outcome = command("simulate", *words.split())
    assert outcome.code == 2
    assert message in outcome.err
    assert not list(tmp_path.iterdir())
