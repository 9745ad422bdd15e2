import json
import subprocess
import sys

import pandas as pd
import pytest

import seirjax as sj
from seirjax.fitting.specify import specify

SIR = ("fit", "--model", "sir", "--population", "1000000", "--starts", "8")


@pytest.fixture
def table(outbreak):
    table = outbreak[1].table.reset_index(drop=True)
    return table.assign(date=pd.date_range("2021-01-01", periods=len(table)))


@pytest.fixture
def data(table, tmp_path):
    table.to_csv(tmp_path / "cases.csv", index=False)
    return ("--data", "cases.csv")


def test_it_prints_a_table_and_writes_the_stated_files(command, data, sir_fit, tmp_path):
    outcome = command(*SIR, *data, "--out", "here", "--diagnostics")
    assert outcome.code == 0
    assert "R0" in outcome.out
    assert "Using 2021-01-01 to 2021-03-02" in outcome.err
    saved = json.loads((tmp_path / "here" / "fit.json").read_text())
    assert (saved["format_version"], saved["converged"]) == (3, True)
    assert saved["loss"] == pytest.approx(sir_fit.loss)
    parameters = pd.read_csv(tmp_path / "here" / "parameters.csv")
    assert list(parameters) == ["parameter", "estimate", "lower", "upper", "status"]
    assert pd.read_csv(tmp_path / "here" / "fitted.csv")["date"][0] == "2021-01-01"
    for figure in ("fit.png", "residuals.png", "pairs.png"):
        assert (tmp_path / "here" / figure).read_bytes().startswith(b"\x89PNG")


def test_flags_override_a_fit_file_whose_paths_start_from_its_folder(command, data, tmp_path):
    (tmp_path / "fits").mkdir()
    (tmp_path / "fits" / "a.toml").write_text(
        'model = "sir"\nparameters.N = 5e6\n[data]\ndata = "../cases.csv"\nend = 2021-01-20\n'
        '[fit]\nstarts = 4\nfix.gamma = "1/7"\nbounds.initial.I = [1, 900]\n'
    )
    flags = ["--free", "gamma", "--end", "2021-02-25", "--population", "1e6", "--seed", "3"]
    assert command("fit", "fits/a.toml", *flags, "--quiet").code == 0
    fit = sj.load_fit(tmp_path / "out")
    assert (fit.settings.fix, fit.settings.starts, fit.settings.seed) == ({}, 4, 3)
    assert fit.search["bounds"]["initial.I"] == [1, 900]
    assert (len(fit.fitted), fit.parameters["estimate"]["N"]) == (56, 1e6)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--model sri", "Did you mean 'sir'"),
        ("--fix betta=1", "Did you mean 'beta'"),
        ("--fix beta=-1", "cannot be negative"),
        ("--fix beta", "NAME=VALUE"),
        ("--fix beta=1 --bounds beta=0:2", "beta is fixed"),
        ("--bounds beta=2:1", "crossed"),
        ("--prior beta=normel(1,1)", "Did you mean 'normal'"),
        ("--start 2021-02-01 --end 2021-01-01", "reversed"),
        ("--start 2022-01-01", "is empty"),
        ("--start 2021-01-01 --end 2021-01-03", "cannot tell 4 parameters"),
        ("--population 1000", "more cases"),
        ("--observe deaths", "Unknown series"),
        ("--origin 2021-02-01", "after the first report"),
        ("--starts 0", "starts must be"),
        ("--cluster tcp://127.0.0.1:1", "needs --all-regions"),
        ("--out cases.csv/out", "Cannot write"),
    ],
)
def test_bad_input_gets_one_clear_message(command, data, tmp_path, flags, message):
    outcome = command(*SIR, *data, "--quiet", *flags.split())
    assert (outcome.code, outcome.err.count("\n")) == (2, 1)
    assert message in outcome.err
    assert not (tmp_path / "out").exists()


def test_a_model_does_not_take_the_population_of_the_scenario_with_its_name():
    assert "N" not in specify("clinical", {}).scenario.parameters


def test_counts_that_are_all_zero_are_refused(command, table, tmp_path):
    table.assign(cases=0).to_csv(tmp_path / "zeros.csv", index=False)
    outcome = command(*SIR, "--data", "zeros.csv")
    assert outcome.code == 2
    assert "is zero" in outcome.err


@pytest.fixture
def regions(table, tmp_path):
    parts = {"North": table, "=../South": table.assign(cases=table["cases"] // 2)}
    parts["Nowhere"] = table.assign(cases=0)
    pd.concat(parts, names=["region"]).reset_index(0).to_csv(tmp_path / "all.csv", index=False)
    return ("--data", "all.csv", "--all-regions", "--likelihood", "negbin")


def test_every_region_gets_a_result_or_a_reason(command, regions, sir_fit, tmp_path):
    outcome = command(*SIR, *regions)
    assert outcome.code == 0
    assert "No fit for Nowhere" in outcome.err
    listed = pd.read_csv(tmp_path / "out" / "regions.csv", index_col="region")
    assert listed["ok"].to_dict() == {"'=../South": True, "North": True, "Nowhere": False}
    assert listed["loss"]["North"] == pytest.approx(sir_fit.loss)
    south = sj.load_fit(tmp_path / "out" / listed["folder"]["'=../South"])
    assert south.cases.region == "=../South"
    assert pd.read_csv(tmp_path / "out" / "parameters.csv")["region"].nunique() == 2


@pytest.mark.slow
def test_a_cluster_gives_the_same_fits(command, regions, sir_fit, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        assert command(*SIR, *regions, "--cluster", cluster.scheduler_address).code == 0
    assert sj.load_fit(tmp_path / "out" / "North").loss == pytest.approx(sir_fit.loss)


def test_the_true_model_wins_a_comparison(command, data, sir_fit, tmp_path):
    (tmp_path / "endless.toml").write_text(
        '[model]\ncompartments = ["S", "I"]\ninfected = ["I"]\nparameters.r = 0.1\n'
        'flows.infection = { source = "S", target = "I", rate = "r * I" }\noutputs.cases = "I"\n'
    )
    assert command("compare-models", "endless.toml", "sir", *data, *SIR[3:]).code == 0
    ranked = pd.read_csv(tmp_path / "out" / "comparison.csv", index_col="model")
    assert list(ranked.index) == ["sir", "endless"]
    assert ranked["aic"]["sir"] == pytest.approx(2 * sir_fit.loss + 2 * 4)
    assert ranked["holdout_score"].idxmax() == ranked["holdout_error"].idxmin() == "sir"
    assert list(ranked["describes_data"]) == [True, False]


def test_help_loads_no_heavy_library():
    code = (
        "import sys; from seirjax.cli.main import build_parser; build_parser(); print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "seirjax.cli.fit" in loaded.split()
    assert not {"jax", "pandas", "matplotlib"} & set(loaded.split())


def test_the_flag_offers_every_noise():
    from seirjax.cli.fit_options import LIKELIHOODS
    from seirjax.observation.noise import NOISES

    assert set(LIKELIHOODS) == set(NOISES)
