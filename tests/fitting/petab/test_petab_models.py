"""What SBML and PEtab mean, against closed forms."""

from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import seirjax as sj


def rows(name, times, **more):
    return [{"observableId": name, "time": time, "measurement": 1.0} | more for time in times]


def test_switches_and_events_are_landed_on_and_their_times_have_derivatives(files, tmp_path):
    from seirjax.fitting.petab.evaluation import TightSolve
    from seirjax.fitting.petab.setup import PetabSetup
    from seirjax.fitting.petab.study import read_study
    from seirjax.problems.settings import Settings

    values, times = {"k": 0.3, "day": 2.0, "level": 0.4}, np.array([0, 1.5, 2.5, 4, 5, 7.0])
    document = files.sbml(
        {"A": 1, "B": 1, "C": 1},
        values | {"rate": "k", "late": 0},
        [
            ("A", None, "piecewise(k, 2 * time < 2 * day, 1) * A"),
            ("B", None, "k * B"),
            ("C", None, "rate * C"),
        ],
        events=[
            ("B < level", {"B": "B + 1"}),
            ("time >= 4", {"rate": "2 * rate", "late": "1"}),
            ("late > 0", {"C": "3 * C"}),
            ("time >= 0", {"C": "100"}),
        ],
    )

    def expected(k, day, level):
        a = np.exp(-k * np.minimum(times, day) - np.maximum(times - day, 0))
        refilled = -np.log(level) / k
        b = np.where(times < refilled, 1, (1 + level) / level) * np.exp(-k * times)
        c = np.where(times < 4, 1, 3) * np.exp(-k * (times + np.maximum(times - 4, 0)))
        return np.hstack([a, b, c])

    path = files.write_problem(
        tmp_path,
        document,
        {name: (value, 0.1, 9, "lin") for name, value in values.items()},
        {f"of_{name}": (name, 1) for name in "ABC"},
        [row for name in "ABC" for row in rows(f"of_{name}", times)],
    )
    w = np.array(list(values.values()))
    with jax.enable_x64(True):
        found = TightSolve(PetabSetup.of(read_study(path), Settings())).at(w)
    np.testing.assert_allclose(found.prediction.mean, expected(*w), 1e-8)
    slopes = [(expected(*w + step) - expected(*w - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(found.derivatives.mean.T, slopes, atol=1e-6)


def test_conditions_steady_states_overrides_and_noises(files, tmp_path):
    flows = [("A", "B", "place * k * A"), ("B", "A", "place * B")]
    document = files.sbml({"A": 4, "B": 0}, {"k": 1}, flows)
    conditions = {"first": {"k": "three", "place": 2}, "then": {"B": 0.25, "place": 2}}
    after = {"preequilibrationConditionId": "first", "simulationConditionId": "then"}
    measurements = [
        *rows("scaled", [0.5], observableParameters="three;1", **after),
        *rows("logged", [np.inf, 1], simulationConditionId="first", noiseParameters=0.2),
        *rows("scaled", [0, 0], observableParameters="2;0", **after),
    ]
    observables = {
        "scaled": ("observableParameter1_scaled * A + observableParameter2_scaled", "scaled / 2"),
        "logged": (
            "piecewise(sqrt(B^2), time > 0, 7)",
            "noiseParameter1_logged",
            {"observableTransformation": "log10", "noiseDistribution": "laplace"},
        ),
    }
    path = files.write_problem(
        tmp_path, document, {"three": 3}, observables, measurements, conditions
    )
    fit = sj.fit(path)
    # An amount of 4 in a place of size 2 settles at A = 0.5. B is then set, and k is the model's.
    scaled = np.array([3 * (0.375 + 0.125 * np.exp(-1)) + 1, 1, 1])
    logged = 1.5 * np.array([1, 1 - np.exp(-4)])
    np.testing.assert_allclose(fit.fitted["simulation"], [scaled[0], *logged, 1, 1], 1e-8)
    on_logs = stats.laplace.logpdf(0, np.log10(logged), 0.2) - np.log(np.log(10))
    assert -fit.loss == pytest.approx(
        stats.norm.logpdf(1, scaled, scaled / 2).sum() + on_logs.sum()
    )
    assert sj.load_fit(fit.save(tmp_path / "out")).fitted.equals(fit.fitted)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("root(3, 27) + sqrt(4) - 2^-1", 4.5),
        ("log(2, 8) * log10(100) * ln(exponentiale)", 6),
        ("piecewise(1, 1 < 3 < 2, 5, xor(true, false), 9)", 5),
        ("sec(0) + arccot(1) * 4 / pi + max(1, 4, 2) + rem(7, 4) + ceil(0.2)", 10),
        ("less(7, less(3, 1))", 5),
    ],
)
def test_mathml(files, formula, value):
    import libsbml

    from seirjax.fitting.petab.expressions import evaluate
    from seirjax.fitting.petab.translate import from_mathml

    less = libsbml.FunctionDefinition(3, 2)
    less.setMath(libsbml.parseL3Formula("lambda(y, x, y - x)"))
    with jax.enable_x64(True):
        found = evaluate(from_mathml(libsbml.parseL3Formula(formula), {"less": less}, ""), {})
    assert float(found) == pytest.approx(value)


def test_a_condition_may_name_a_parameter_of_the_model(files, tmp_path):
    def fitted(conditions):
        path = files.write_problem(
            tmp_path,
            files.sbml(
                {"A": 1}, {"k": 1, "slow": 0.2, "twice": "2 * slow"}, [("A", None, "k * A")]
            ),
            {"sd": 1},
            {"seen": ("A", "sd")},
            [rows("seen", [2], simulationConditionId=name)[0] for name in conditions],
            conditions,
        )
        return sj.fit(path).fitted["simulation"]

    named = {"a": {"k": "slow"}, "b": {"k": "slow", "slow": 0.7}, "c": {"k": "k"}, "d": {"k": 0.5}}
    np.testing.assert_allclose(fitted(named), np.exp(-2 * np.array([0.2, 0.7, 1, 0.5])), 1e-7)
    with pytest.raises(sj.InputError, match="in terms of itself"):
        fitted({"a": {"k": "slow", "slow": "k"}})
    with pytest.raises(sj.InputError, match="twice, which the model does not give as a number"):
        fitted({"a": {"k": "twice"}})


@pytest.mark.filterwarnings("ignore")
def test_the_example_is_valid_by_petabs_own_linter(files):
    import petab.v1 as petab

    path = Path(__file__).parents[3] / "data" / "petab-sars" / "problem.yaml"
    assert not petab.lint_problem(petab.Problem.from_yaml(path))
