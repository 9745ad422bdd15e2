"""Fit epidemic models to case data, with exact gradients and honest uncertainty.

The public names are listed here and nowhere else. Each is imported on first use, so that
`seirjax --help` does not load JAX.
"""

import time as _time
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from seirjax import models as models
    from seirjax.batch.check_devices import check_devices as check_devices
    from seirjax.batch.simulate_batch import simulate_batch as simulate_batch
    from seirjax.data.cases import Cases as Cases
    from seirjax.data.reading.read import read_cases as read_cases
    from seirjax.data.reading.read import read_regions as read_regions
    from seirjax.decisions.optimize import optimize as optimize
    from seirjax.errors import InputError as InputError
    from seirjax.errors import NoResultError as NoResultError
    from seirjax.errors import SeirjaxError as SeirjaxError
    from seirjax.fitting.compare_models import compare_models as compare_models
    from seirjax.fitting.fit import fit as fit
    from seirjax.fitting.fit import problem as problem
    from seirjax.fitting.regions import fit_regions as fit_regions
    from seirjax.fitting.regions import load_joint_fit as load_joint_fit
    from seirjax.fitting.result import Fit as Fit
    from seirjax.fitting.rt import rt as rt
    from seirjax.fitting.storage.load import load_fit as load_fit
    from seirjax.forecasting.backtest import backtest as backtest
    from seirjax.forecasting.forecast import forecast as forecast
    from seirjax.forecasting.update import update as update
    from seirjax.model.analysis.reproduction import growth_rate as growth_rate
    from seirjax.model.analysis.reproduction import r0 as r0
    from seirjax.model.flow import Flow as Flow
    from seirjax.model.model import Model as Model
    from seirjax.model.parameter import Parameter as Parameter
    from seirjax.model.scenarios.scenario import Scenario as Scenario
    from seirjax.model.varying.drift import Drift as Drift
    from seirjax.model.varying.schedules import Decay as Decay
    from seirjax.model.varying.schedules import Ramp as Ramp
    from seirjax.model.varying.schedules import Seasonal as Seasonal
    from seirjax.model.varying.schedules import Step as Step
    from seirjax.model.varying.schedules import Table as Table
    from seirjax.projection.policy import ForecastPolicy as ForecastPolicy
    from seirjax.projection.project import project as project
    from seirjax.sensitivities.sensitivity import sensitivity as sensitivity
    from seirjax.simulation.compare import compare as compare
    from seirjax.simulation.describe import describe as describe
    from seirjax.simulation.simulate import simulate as simulate
    from seirjax.simulation.stochastic import simulate_stochastic as simulate_stochastic
    from seirjax.solvers.methods import AdaptiveSteps as AdaptiveSteps
    from seirjax.solvers.methods import FixedSteps as FixedSteps
    from seirjax.solvers.solve import Solution as Solution
    from seirjax.solvers.solve import effective_r as effective_r
    from seirjax.solvers.solve import solve as solve
    from seirjax.solvers.stochastic_runs import solve_stochastic as solve_stochastic

# No kernel is cached from source files that changed after this.
_IMPORTED_AT = _time.time()
__version__ = "0.1.0"

_HOMES = {
    "Model": "model.model",
    "Flow": "model.flow",
    "Parameter": "model.parameter",
    "Step": "model.varying.schedules",
    "Ramp": "model.varying.schedules",
    "Decay": "model.varying.schedules",
    "Seasonal": "model.varying.schedules",
    "Table": "model.varying.schedules",
    "Drift": "model.varying.drift",
    "solve": "solvers.solve",
    "solve_stochastic": "solvers.stochastic_runs",
    "Solution": "solvers.solve",
    "FixedSteps": "solvers.methods",
    "AdaptiveSteps": "solvers.methods",
    "read_cases": "data.reading.read",
    "read_regions": "data.reading.read",
    "Cases": "data.cases",
    "r0": "model.analysis.reproduction",
    "growth_rate": "model.analysis.reproduction",
    "effective_r": "solvers.solve",
    "Scenario": "model.scenarios.scenario",
    "simulate": "simulation.simulate",
    "simulate_stochastic": "simulation.stochastic",
    "compare": "simulation.compare",
    "describe": "simulation.describe",
    "fit": "fitting.fit",
    "problem": "fitting.fit",
    "rt": "fitting.rt",
    "Fit": "fitting.result",
    "load_fit": "fitting.storage.load",
    "forecast": "forecasting.forecast",
    "project": "projection.project",
    "optimize": "decisions.optimize",
    "ForecastPolicy": "projection.policy",
    "backtest": "forecasting.backtest",
    "update": "forecasting.update",
    "fit_regions": "fitting.regions",
    "load_joint_fit": "fitting.regions",
    "compare_models": "fitting.compare_models",
    "simulate_batch": "batch.simulate_batch",
    "sensitivity": "sensitivities.sensitivity",
    "check_devices": "batch.check_devices",
    "models": "models",
    "InputError": "errors",
    "NoResultError": "errors",
    "SeirjaxError": "errors",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'seirjax' has no attribute {name!r}")
    module = import_module(f"seirjax.{_HOMES[name]}")
    return module if _HOMES[name] == name else getattr(module, name)


def __dir__() -> list[str]:
    return __all__
