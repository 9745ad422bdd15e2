import jax
import numpy as np
import pytest

import seirjax as sj
from seirjax.inference.search.search import search
from seirjax.problems.setup import prepare

pytestmark = pytest.mark.slow


def test_three_years_give_back_their_r(long_fit, epidemic):
    fitted, truth = long_fit.fitted, epidemic["truth"].to_numpy()
    assert long_fit.converged
    assert long_fit.describes_data
    assert len(fitted) == len(epidemic)
    assert np.mean(np.abs(fitted["Rt"] - truth)) < 0.03
    assert np.mean((fitted["Rt_lower"] < truth) & (truth < fitted["Rt_upper"])) > 0.9
    assert (fitted["Rt_upper"] / fitted["Rt_lower"]).max() < 2
    inside = fitted["new_cases_observed"].between(
        *fitted[["new_cases_lower", "new_cases_upper"]].T.values
    )
    assert inside.mean() > 0.9


def test_the_covariance_is_the_inverse_of_the_dense_curvature(long_fit):
    with jax.enable_x64(True):
        setup = prepare(long_fit.stated, long_fit.cases, long_fit.settings)
        descent = search(setup, long_fit.settings).descent
    count, (size, free), costs = setup.grid.count, descent.opening.shape, descent.sweep.costs
    # The chain rule in full: the derivatives of every report and level in all the parameters.
    unit = np.eye(free + 2 * count)
    state, seen, levels = descent.opening @ unit[:free], [], []
    for index, jacobian in enumerate(descent.sweep.jacobians[:count]):
        after = jacobian @ np.vstack([state, unit[free + 2 * index :][:2]])
        state = after[:size]
        seen.append(after[size:])
        levels.append(state[free : free + 2])
    seen, space = np.vstack(seen), setup.problem.space
    priors = np.maximum([f.prior_precision for f in setup.free], 12 / (space.high - space.low) ** 2)
    own = np.diag(np.append(priors, costs.change_curvature[:count]))
    # Fisher's information in a negative binomial count, under the weight of Student's tails.
    means, weights = descent.path.predicted[:count, :14], costs.curvature[:count].copy()
    dispersions = np.repeat(np.exp(descent.w[-2:]), 7)
    tails = 5 / (4 + costs.deviances[:count].reshape(count, -1))
    weights[:, :14] = (weights[:, :14] > 0) * tails / (means + dispersions * means**2 + 1e-300)
    curvature = seen.T @ (weights.reshape(-1, 1) * seen) + own
    named = np.vstack([unit[:free], *np.swapaxes(levels[1:], 0, 1)])
    expected = named @ np.linalg.solve(curvature, named.T)
    np.testing.assert_allclose(long_fit.covariance, expected, atol=1e-5)


def test_a_saved_fit_is_a_source_that_runs_through_its_data(read, epidemic, tmp_path):
    fit = sj.fit("waves", read(epidemic[:200]))
    fit.save(tmp_path)
    scenario = sj.load_fit(tmp_path).scenario
    solved = sj.solve(scenario.model, scenario.parameters, scenario.days)
    np.testing.assert_allclose(np.diff(solved["cases"]), fit.fitted["new_cases_fitted"][1:], 2e-3)
    assert "drift.factor" not in repr(fit)


def test_any_rate_of_any_model_can_drift(command, tmp_path):
    # An SIR model in which recovery speeds up, so that a level of ill people rises and then falls.
    day = np.arange(85)
    gamma = np.interp(day, [35, 49], [0.33, 0.48])
    ill = 300 * np.exp(np.r_[0, np.cumsum(0.4 - (gamma[1:] + gamma[:-1]) / 2)])
    rows = "".join(f"{d},{round(count)}\n" for d, count in zip(day, ill, strict=True))
    (tmp_path / "ill.csv").write_text(f"day,active\n{rows}")
    flags = "--model sir --drift gamma=0.2 --data ill.csv --population 1e9"
    assert command("fit", *flags.split()).code == 0
    fit = sj.load_fit("out")
    # Any other beta would fit as well, with another drift.
    assert fit.parameters.loc["beta", ["estimate", "status"]].tolist() == [0.4, "fixed"]
    assert "--fix beta=X" in fit.warnings[0]
    np.testing.assert_allclose(fit.fitted["Rt"][[21, 70]], 0.4 / gamma[[21, 70]], rtol=0.04)
    table = sj.forecast("out", weeks=1).table.set_index("output_type_id")
    assert table.loc[0.5, ["target", "target_end_date"]].tolist() == ["wk end active", 91]
    assert table.loc[0.5, "value"] == pytest.approx(ill[-1] * np.exp(-0.08 * 7), rel=0.1)


def test_a_knot_cannot_be_fixed(read, epidemic):
    with pytest.raises(sj.InputError, match="every knot"):
        sj.fit("waves", read(epidemic[:50]), fix={"beta.drift.factor_7": 1})


def test_too_few_weeks_and_a_comparison_by_aic_are_refused(read, epidemic):
    with pytest.raises(sj.InputError, match="longer window"):
        sj.fit("waves", read(epidemic[:12]))
    with pytest.raises(sj.InputError, match="backtest"):
        sj.compare_models(["waves", "seird"], read(epidemic[:50]))
