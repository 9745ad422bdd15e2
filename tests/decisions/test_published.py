"""Plans beside published ones, each run again by SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import seirjax as sj

pytestmark = pytest.mark.slow

MORRIS = sj.Scenario(
    sj.models.sir(), {"beta": 3 / 14, "gamma": 1 / 14, "N": 1e6, "initial.I": 1}, days=400
)


def morris_peak(days, factors):
    """The highest share infected, with beta multiplied between each day and the next."""
    state, peak, edges = [1 - 1e-6, 1e-6], 0.0, [0, *days, 1000]
    for start, end, factor in zip(edges, edges[1:], [1, *factors, 1], strict=False):

        def change(_, y, beta=3 / 14 * factor):
            return [-beta * y[0] * y[1], beta * y[0] * y[1] - y[1] / 14]

        solved = solve_ivp(change, (start, end), state, rtol=1e-9, atol=1e-14, dense_output=True)
        state, peak = solved.y[:, -1], max(peak, solved.sol(np.linspace(start, end, 9000))[1].max())
    return peak


@pytest.mark.parametrize(
    ("length", "begin", "peak"),
    [(27.6517, 86.50, 0.15056), (55.809, 82.17, 0.10227)],
)
def test_the_best_fixed_cut_of_morris(length, begin, peak):
    scale = f"beta=1-cut@begin..begin+{length}"
    best = sj.optimize(MORRIS, ["begin=0:250", "cut=0:1"], minimize="peak.I", scale=scale)
    found = best.levers
    assert morris_peak([found["begin"], found["begin"] + length], [1 - found["cut"]]) == (
        pytest.approx(peak, rel=0.005)
    )
    assert found["begin"] == pytest.approx(begin, abs=0.5)
    assert best.outcomes["estimate"][0] == pytest.approx(0.30046e6, rel=1e-3)


@pytest.mark.parametrize(("weeks", "bound"), [(4, 0.13831), (8, 0.09345)])
def test_a_weekly_path_nears_the_best_of_any_shape(weeks, bound):
    best = sj.optimize(
        MORRIS,
        ["weekly.start=0:250", "weekly.factor=0:1"],
        minimize="peak.I",
        policy=f"weekly(weeks={weeks})",
    )
    start, *factors = best.levers.values()
    peak = morris_peak(start + 7 * np.arange(weeks + 1), factors)
    assert bound < peak < 1.03 * bound


class Bubar:
    """SEIR by age in the United States, with vaccination before the epidemic."""

    def __init__(self, shared):
        self.ages = ages = pd.read_csv(shared / "data/studies/us_ages.csv", index_col=0)
        contacts = pd.read_csv(shared / "data/studies/us_contacts.csv", index_col=0).to_numpy()
        self.people, mixing = (
            ages["people"].to_numpy(),
            ages[["susceptibility"]].to_numpy() * contacts,
        )
        self.beta = 2 / 5 / np.abs(np.linalg.eigvals(mixing)).max()
        self.mixing = self.beta * mixing
        model = sj.Model(
            "bubar",
            ["S", "E", "I", "R", "D", "V"],
            [
                sj.Flow("infection", "S", "E", "beta * S * I / N"),
                sj.Flow("onset", "E", "I", "E / 3"),
                sj.Flow("recovery", "I", "R", "(1 - fatality) * I / 5"),
                sj.Flow("death", "I", "D", "fatality * I / 5"),
            ],
            {"beta": self.beta, "fatality": 0.01, "cover": 0.0, "size": 1.0},
            infected=["E", "I"],
            initial={"V": "0.9 * cover * size"},
        )
        own = {"fatality": list(ages["fatality"]), "cover": [0.0] * 9, "size": list(self.people)}
        model = model.stratify(
            ages["people"].to_dict(), contacts=self.mixing / self.beta, parameters=own
        )
        self.scenario = sj.Scenario(model, {"initial.I": [2.0] * 9}, days=365)

    def deaths(self, cover):
        def change(_, y):
            s, e, i, _ = y.reshape(4, 9)
            new = s * (self.mixing @ (i / self.people))
            return np.concatenate([-new, new - e / 3, e / 3 - i / 5, i / 5])

        first = np.concatenate([self.people * (1 - 0.9 * cover) - 2, [0] * 9, [2] * 9, [0] * 9])
        return solve_ivp(change, (0, 365), first, rtol=1e-8).y[-9:, -1] @ self.ages["fatality"]

    def rule(self, groups, supply):
        """Give these groups all that they accept, and spread the rest over the others."""
        first, doses = np.isin(range(9), groups), supply * self.people.sum()
        share = min(doses / self.people[first].sum(), 0.7)
        left = doses - share * self.people[first].sum()
        return np.where(first, share, left / max(self.people[~first].sum(), 1))


def test_bubar_s_switch_from_the_old_to_young_adults(shared):
    study, supplies = Bubar(shared), [0.1, 0.2, 0.3]
    rules = [[6, 7, 8], [2, 3, 4], [0, 1], range(2, 9), range(9)]
    table = sj.optimize(
        study.scenario,
        "cover=0:0.7",
        minimize="final.D",
        subject_to="sum(cover * size) / N <= 0.1, 0.2, 0.3",
    ).tradeoff
    # With R0 at exactly 2, this setting has 0.5% fewer deaths than the reference's 2,605,538.
    none = study.deaths(np.zeros(9))
    averted = [1 - study.deaths(study.rule(g, x)) / none for x in (0.1, 0.3) for g in rules[:2]]
    assert averted == pytest.approx([0.414, 0.119, 0.716, 0.985], abs=0.002)
    for supply, (_, row) in zip(supplies, table.iterrows(), strict=True):
        cover = row.filter(like="cover_").to_numpy(float)
        by_rule = [study.deaths(study.rule(groups, supply)) for groups in rules]
        doses = cover * study.people / study.people.sum()
        assert doses.sum() <= supply * (1 + 1e-9)
        assert study.deaths(cover) == pytest.approx(row["objective"], rel=2e-3)
        assert study.deaths(cover) <= min(by_rule)
        assert np.argmin(by_rule) == (supply > 0.235)
    old, young = table.filter(regex="cover_[678]"), table.filter(regex="cover_[234]")
    assert old.iloc[0] @ study.people[6:] > 0.99 * 0.1 * study.people.sum()
    assert young.iloc[2] @ study.people[2:5] > 0.5 * 0.3 * study.people.sum()
