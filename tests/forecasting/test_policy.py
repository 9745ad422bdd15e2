"""A forecast's policy, and the draws that its series share."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import seirjax as sj

STORED = Path(__file__).parents[1] / "stored" / "2"
STILL = ["held", {"least_scatter": 0, "unseen_factor": 0}]


@pytest.mark.parametrize("policy", ["calm", {"pul": 0}, "pull=2", {"tails": 0}, 3])
def test_a_bad_policy_is_refused(policy):
    with pytest.raises(sj.InputError, match="forecast policy"):
        sj.forecast(STORED / "default-fit", policy=policy)


@pytest.mark.slow
def test_with_rates_held_a_forecast_is_the_fitted_model_run_on():
    fit = sj.load_fit(STORED / "default-fit")
    ahead = sj.forecast(fit, weeks=2, policy=STILL)
    totals = sj.simulate(fit, days=fit.scenario.days + 14).table["cases"].to_numpy()
    np.testing.assert_allclose(ahead.quantiles["cases"][:, 11], np.diff(totals[-15::7]), 5e-3)
    assert ahead.policy.new_drift_sd == 0
    assert sj.ForecastPolicy().new_drift_sd == 0.1


@pytest.mark.slow
def test_series_that_hang_on_one_uncertain_number_move_together():
    fit = sj.load_fit(STORED / "stratified-fit")
    state = fit.final_state.copy()
    state.iloc[:, 1:] = 0.0
    state.loc["beta", "beta"] = (0.3 * state["estimate"]["beta"]) ** 2
    young, old = sj.forecast(replace(fit, final_state=state), weeks=1, policy=STILL).paths.values()
    assert np.corrcoef(young[:, 0], old[:, 0])[0, 1] > 0.9


@pytest.mark.slow
def test_a_sampled_fit_forecasts_from_its_own_draws():
    fit = sj.load_fit(STORED / "sampled-fit")
    slower = replace(fit, draws=fit.draws.assign(beta=0.7, **{"initial.I": 1.0}))
    run = sj.simulate(fit, {"beta": 0.7, "initial.I": 1.0}, days=22).table["S"].to_numpy()
    paths = sj.forecast(slower, weeks=1, policy=STILL).paths["cases"]
    assert paths.mean() == pytest.approx(run[15] - run[22], rel=0.02)
