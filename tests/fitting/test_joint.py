"""Joint fits, of outbreaks that SciPy solved. They have the shape and programs of `outbreak`."""

import json
from dataclasses import replace
from pathlib import Path

import interval_coverage
import joint_study
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import seirjax as sj
from seirjax.fitting.specify import specify
from seirjax.inference.joint.hierarchy import Hierarchy
from seirjax.inference.joint.mixed_model import MixedModel
from seirjax.model.distributions import Distribution
from seirjax.problems.parameter_space import FreeParameter

GAMMA, BETAS = 0.4, {"a": 0.58, "b": 0.7, "c": 0.62, "d": 0.66, "few": 0.5}


@pytest.fixture(scope="module")
def regions():
    random, found = np.random.default_rng(0), {}
    for name, beta in BETAS.items():
        first = 0.02 if name == "few" else 200
        new = joint_study.outbreak(beta, GAMMA, 1e6, first, interval_coverage.DAYS)[0]
        totals = np.cumsum([np.ceil(first), *joint_study.reported(new, random)])
        found[name] = replace(interval_coverage.as_cases({"cases": totals}), region=name)
    return found | {"unread": sj.InputError("It has no rows.")}


@pytest.fixture(scope="module")
def joint(regions):
    return sj.fit_regions("sir", regions, share="gamma", pool="beta", starts=8)


def test_the_table_has_each_region_and_then_the_distribution(joint):
    table = joint.parameters
    assert list(table.loc[""].index) == ["beta.mean", "beta.spread"]
    assert joint.joint.converged
    assert joint.reasons == {"unread": "It has no rows."}
    shared = table.xs("gamma", level="parameter")
    assert list(shared.index) == list(BETAS)
    assert len(shared.drop_duplicates()) == 1
    logs = np.log(list(BETAS.values()))
    truth = {(name, "beta"): beta for name, beta in BETAS.items()} | {("a", "gamma"): GAMMA}
    truth |= {("", "beta.mean"): np.exp(logs.mean()), ("", "beta.spread"): logs.std(ddof=1)}
    for key, value in truth.items():
        assert table["lower"][key] < value < table["upper"][key], key


def test_a_region_with_few_cases_borrows_from_the_others(joint, regions):
    alone = sj.fit("sir", regions["few"], starts=8)
    widths = [np.log(f.derived["upper"] / f.derived["lower"]) for f in (joint.fits["few"], alone)]
    assert widths[0]["R0"] < widths[1]["R0"] / 2
    # In SIR the generation interval is 1 / gamma, so it must have gamma's uncertainty.
    gamma = joint.joint.parameters.loc["gamma"]
    assert widths[0]["generation_mean"] == pytest.approx(np.log(gamma.upper / gamma.lower), 0.05)


def test_a_shared_value_is_the_weighted_mean_of_separate_fits(regions):
    large = {name: regions[name] for name in "abcd"}
    fits = sj.fit_regions("sir", large, starts=8).fits.values()
    logs = np.log([fit.parameters["estimate"]["gamma"] for fit in fits])
    weights = 1 / np.array([fit.covariance["gamma"]["gamma"] for fit in fits])
    sd = weights.sum() ** -0.5
    found = sj.fit_regions("sir", large, share="gamma", starts=8).joint
    estimate, lower, upper = np.log(found.parameters.loc["gamma"].iloc[:3].to_numpy(float))
    assert estimate == pytest.approx(np.average(logs, weights=weights), abs=sd / 2)
    assert (upper - lower) / 3.92 == pytest.approx(sd, rel=0.15)
    assert found.warnings == []


def test_sharing_what_differs_is_told(regions):
    large = {name: regions[name] for name in "abcd"}
    told = sj.fit_regions("sir", large, share=["beta", "gamma"], starts=8)
    assert "regions-disagree" in [each.code for each in told.joint.warnings]


def test_what_is_said_of_a_series_binds_only_the_regions_that_have_it(regions):
    table = pd.DataFrame({"day": range(30), "deaths": range(30)})
    three = {name: regions[name] for name in "ab"} | {"z": sj.read_cases(table, population=1e6)}
    said = {"observe": ["cases"], "fix": {"dispersion.deaths": 0.1}, "starts": 2}
    found = sj.fit_regions("sir", three, share="gamma", **said)
    assert (list(found.fits), found.reasons) == (
        ["a", "b"],
        {"z": "There are no reports of cases."},
    )


def test_the_mixed_model_gives_the_posterior_of_the_eight_schools():
    """Rubin's (1981) data, against quadrature of the normal hierarchical model's closed forms."""
    y, sd = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
    tau = np.linspace(0.01, 100, 5000)[:, None]
    weights = 1 / (sd**2 + tau**2)
    variance = 1 / weights.sum(axis=1, keepdims=True)
    mean = variance * (weights * y).sum(axis=1, keepdims=True)
    density = np.sqrt(variance[:, 0]) * stats.norm.pdf(y, mean, weights**-0.5).prod(axis=1)
    density /= density.sum()
    best = np.argmax(density * tau[:, 0])
    shrunk = sd**2 * weights
    schools = shrunk * mean + (1 - shrunk) * y
    of_schools = (1 - shrunk) * sd**2 + shrunk**2 * variance + (schools - schools[best]) ** 2

    centre = FreeParameter("mean", 0, -1e5, 1e5, False, None)
    spread = FreeParameter("spread", 1, 0.01, 100, True, Distribution("uniform", (0, 200)))
    hierarchy = Hierarchy(("effect",), np.array([True]), (centre,), (spread,))
    sites = sd[:, None, None] ** -2, (y / sd**2)[:, None]
    model = MixedModel(hierarchy, np.zeros(1), *sites, np.zeros(1), np.array([False]))
    found = model.best_spreads(np.zeros(1))
    marginals = model.marginals(found, 0)
    assert np.exp(found) == pytest.approx(tau[best], rel=0.03)
    assert model.solve(found).move == pytest.approx(mean[best], rel=0.01)
    assert marginals.of_regions[:, 0, 0] == pytest.approx(density @ of_schools, rel=0.03)
    ends = np.interp([0.025, 0.975], np.cumsum(density), tau[:, 0])
    assert np.exp(marginals.spread_ends[:, 0]) == pytest.approx(ends, rel=0.1)


def test_a_stored_joint_fit_opens_whole():
    folder = Path(__file__).parents[1] / "stored" / "1" / "joint-fit"
    stored, opened = json.loads((folder / "joint.json").read_text()), sj.load_joint_fit(folder)
    assert opened.joint.parameters.reset_index().to_dict("list") == stored["parameters"]
    assert (list(opened.fits), opened.reasons) == (list(stored["folders"]), stored["reasons"])
    settings = specify(folder, {}).settings
    assert (settings.share, settings.pool) == (("gamma",), ("beta",))


def test_it_is_saved_opened_and_run_again(joint, command, tmp_path):
    two = replace(joint, fits={name: joint.fits[name] for name in "ab"})
    two.save("out")
    table = pd.read_csv("out/parameters.csv")
    assert table["parameter"][table["region"].isna()].tolist() == ["beta.mean", "beta.spread"]
    assert "beta.spread" in (tmp_path / "out/index.html").read_text()
    assert "seirjax fit ./out --all-regions" in (tmp_path / "out/a/report.html").read_text()
    opened = sj.load_joint_fit("out")
    pd.testing.assert_frame_equal(opened.parameters, two.parameters, check_dtype=False)
    again = sj.fit_regions("out", fix={"beta.spread": 0.1})
    assert (list(again.fits), again.reasons) == (["a", "b"], joint.reasons)
    assert again.joint.parameters.loc["beta.spread"].tolist()[::3] == [0.1, "fixed"]
    for words in (["out"], ["out/a"]):
        assert "--all-regions" in command("fit", *words).err

    path = tmp_path / "out/joint.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"folders": {"a": "../out/a"}}))
    with pytest.raises(sj.InputError, match="damaged"):
        sj.load_joint_fit("out")


def test_a_file_says_what_is_joint_and_flags_override_it(tmp_path):
    path = tmp_path / "fit.toml"
    text = 'format_version = 1\nmodel = "seir"\n[fit]\nshare = ["gamma", "sigma"]\npool = "beta"'
    path.write_text(text)
    settings = specify(path, {"fix": {"sigma": 0.3}, "pool": ["gamma"]}).settings
    assert (settings.share, settings.pool) == ((), ("beta", "gamma"))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"share": "beta", "pool": "beta"}, "both shared and pooled"),
        ({"share": "gamma", "fix": {"gamma": 0.2}}, "gamma is fixed"),
        ({"share": "gama"}, "gamma"),
        ({"pool": "R0"}, "follows from the parameters"),
        ({"pool": "beta", "intervals": "nuts"}, "Laplace intervals only"),
        ({"pool": "beta", "cluster": "tcp://127.0.0.1:1"}, "one machine"),
        ({"pool": "beta", "fix": {"beta.spread": 0}, "starts": 1}, "use share"),
    ],
)
def test_what_cannot_be_done_is_refused(regions, settings, message):
    with pytest.raises(sj.InputError, match=message):
        sj.fit_regions("sir", {name: regions[name] for name in "ab"}, **settings)


def test_one_region_has_nothing_to_share(regions):
    with pytest.raises(sj.InputError, match="fit_regions"):
        sj.fit("sir", regions["a"], share="gamma")
    with pytest.raises(sj.InputError, match="two regions"):
        sj.fit_regions("sir", {"a": regions["a"]}, share="gamma", starts=1)
