"""`compare_models`: which of several models the same data favour."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from seirjax.data.cases import Cases
from seirjax.errors import InputError
from seirjax.fitting.defaults.passes import set_up, with_data_defaults, with_model_defaults
from seirjax.fitting.defaults.retries import best_mode
from seirjax.fitting.diagnostics.misfit import describes_data, missed_series
from seirjax.fitting.held_out import held_out_scores
from seirjax.fitting.specification import Specification
from seirjax.fitting.specify import cases_for, data_notes, specify
from seirjax.model.model import Model
from seirjax.model.varying.drift import drifts
from seirjax.observation.observation import choose_observations
from seirjax.problems.setup import Setup
from seirjax.runtime.progress import Progress, announce, stage
from seirjax.runtime.threads import computing_on

_HELD_OUT_SHARE = 0.2
_MOST_HELD_OUT = 14


def compare_models(
    sources: Sequence[Any] | Mapping[str, Any],
    cases: Any = None,
    *,
    holdout: int | None = None,
    device: str = "auto",
    progress: Progress = None,
    **settings: Any,
) -> pd.DataFrame:
    """Fit each model to the series that all of them explain, and rank them by AIC.

    A row is the fit that `fit` gives of those series, and `retries` names any that it kept.
    Each model is also fitted without the last `holdout` days (a fifth, and 14 at most) and scored
    on those: `holdout_score` is a report's mean log probability, where higher is better, and
    `holdout_error` the misses as a share of what was reported.

    Args:
        sources: What `fit` takes, in a list or by name.
        settings: The other keywords of `fit`. What names a parameter applies to the models that
            have it.
    """
    if isinstance(sources, str) or not isinstance(sources, Sequence | Mapping):
        raise InputError(f"Give the models to compare as a list, not {sources!r}.")
    given = list(sources.values() if isinstance(sources, Mapping) else sources)
    specs = [specify(source, settings, cases) for source in given]
    names = list(sources) if isinstance(sources, Mapping) else None
    if len(specs) < 2:
        raise InputError("A comparison needs two models or more.")
    if any(spec.settings.stochastic for spec in specs):
        raise InputError(
            "Models are compared without chance here. Leave out --stochastic, or fit each with it "
            "and compare their log-likelihoods."
        )
    if any(drifts(spec.scenario.model) for spec in specs):
        raise InputError(
            "A rate that drifts has no fixed number of parameters, so its model has no AIC. Judge "
            "it with `seirjax backtest`."
        )
    cases = with_data_defaults(specs[0], cases_for(specs[0])).cases
    announce(progress, data_notes(cases))
    names = names or [spec.scenario.name or spec.scenario.model.name for spec in specs]
    names = [f"{n} ({i + 1})" if names.count(n) > 1 else n for i, n in enumerate(names)]
    if holdout is None:
        holdout = max(min(int(_HELD_OUT_SHARE * cases.days[-1]), _MOST_HELD_OUT), cases.interval)
    if isinstance(holdout, bool) or not hasattr(holdout, "__index__") or holdout < 1:
        raise InputError(f"holdout must be a whole number of days, 1 or more, not {holdout!r}.")
    rows = {}
    with computing_on(device) as on_cpu:
        specs = list(map(with_model_defaults, _on_equal_terms(specs, cases)))
        _check_same_reports(names, [set_up(spec, on_cpu) for spec in specs])
        for name, spec in zip(names, specs, strict=True):
            searched, mode = best_mode(spec, on_cpu, partial(_stage, progress, name))
            setup = mode.setup
            score, error = held_out_scores(setup, spec.settings, holdout)
            loss, count = float(mode.outcome.loss), len(setup.free)
            rows[name] = {
                "series": " ".join(observation.name for observation in setup.observations),
                "parameters": count,
                "loss": loss,
                "aic": 2 * loss + 2 * count,
                "holdout_days": holdout,
                "holdout_score": score,
                "holdout_error": error,
                "converged": mode.converged,
                "describes_data": describes_data(mode, missed_series(mode)),
                "retries": " ".join(each.code for each in searched.retries if each.kept),
            }
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("model").sort_values("aic")
    table.insert(4, "delta_aic", table["aic"] - table["aic"].min())
    return table


def _stage(progress: Progress, model: str, label: str) -> Any:
    return stage(progress, f"{model}: {label}")


def _on_equal_terms(specs: list[Specification], cases: Cases) -> list[Specification]:
    """Give each model these cases, the series that all explain, and its own parameters."""
    models = [spec.scenario.model for spec in specs]
    observations = [
        choose_observations(p.scenario.model, cases, p.settings.observe, p.settings.likelihood)
        for p in specs
    ]
    if any(not observation.noise.is_likelihood for own in observations for observation in own):
        raise InputError("sqrt is a loss and no likelihood, so it has no AIC. Choose another.")
    shared = [
        c.series.name
        for c in observations[0]
        if all(c.series.name in {o.series.name for o in own} for own in observations)
    ]
    if not shared:
        raise InputError("These models explain no series in common. Name one with --observe.")

    def applies(name: str, model: Model) -> bool:
        owners = [m for m in models if name in m.elements or name in m.all_parameters]
        return not owners or model in owners

    equal = []
    for spec, model in zip(specs, models, strict=True):
        own = spec.settings
        tables: Any = {
            key: {name: value for name, value in getattr(own, key).items() if applies(name, model)}
            for key in ("fix", "bounds", "priors")
        }
        free = [name for name in own.free if applies(name, model)]
        observe = {series: own.observe.get(series, {}) for series in shared}
        equal.append(replace(spec, cases=cases).with_settings(observe=observe, free=free, **tables))
    return equal


def _check_same_reports(names: list[str], setups: list[Setup]) -> None:
    def compared(setup: Setup) -> list[float]:
        return setup.reports.observed[setup.reports.used].tolist()

    for name, setup in zip(names, setups, strict=True):
        if compared(setup) != compared(setups[0]):
            raise InputError(
                f"{names[0]} and {name} would be fitted to different reports, so their likelihoods "
                "cannot be compared. Give them the same way of counting and the same origin."
            )
