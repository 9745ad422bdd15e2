"""Variants that compete for the same people, and how the model takes its variants from the data."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from seirjax.data.cases import Cases
from seirjax.data.groups import UNKNOWN_GROUP, ages_of, sum_groups
from seirjax.data.roles import CASES
from seirjax.data.series import Series
from seirjax.data.timeline import usual_step
from seirjax.errors import InputError, check_choice
from seirjax.model.flow import Flow
from seirjax.model.model import Model
from seirjax.model.parameter import Parameter
from seirjax.model.scenarios.changes import starting_on
from seirjax.model.scenarios.scenario import Scenario, without_drift_knots
from seirjax.model.varying.drift import Drift, with_drift
from seirjax.models.suiting import Suited

NAME = "variants"
RESIDENT = "other"
_RATE = 0.4
_DRIFT = Drift(0.1, pull=0.4)
# A variant arrives this many days before it is first seen, unless that is near day 0.
_UNSEEN_DAYS = 28
# The sd of the days over which it arrives.
_ARRIVAL_SPREAD = 3
# Shares that add up to this much leave no room for another variant.
_WHOLE = 0.995
# With no counts: the resident's infectious, and so many people that no variant runs out of them.
_NOMINAL, _UNLIMITED = 100.0, 1e12
_LONGEST_LAG = 30.0


class _Variant(NamedTuple):
    """A variant's name, and whether it arrives after day 0."""

    name: str
    late: bool = False


def variants(
    names: Sequence[str] = ("variant",),
    transmission: Literal["drifting", "constant"] = "drifting",
) -> Model:
    """SEIR with a resident strain and variants that each transmit some factor better.

    Infection with any protects against all. A fit takes the variants' names from its data.

    Args:
        names: The variants. Each is an output: its share of the new infections.
        transmission: Whether a fit lets `beta`, which all strains share, drift.
    """
    check_choice("form of transmission", transmission, ("drifting", "constant"))
    names = [names] if isinstance(names, str) else list(names)
    if not names:
        raise InputError('Name at least one variant, as in variants(["alpha"]).')
    return _variants(RESIDENT, tuple(map(_Variant, names)), transmission == "drifting")


@lru_cache(maxsize=32)
def _variants(resident: str, others: tuple[_Variant, ...], drifting: bool) -> Model:
    factors = {resident: "1"} | {name: f"advantage_{name}" for name, _ in others}
    parameters = [
        Parameter("beta", _RATE, bounds=(0.01, 10), description=f"transmission rate of {resident}"),
        Parameter("sigma", _RATE, fit=False, description="1 / latent period"),
        Parameter("gamma", _RATE, fit=False, description="1 / infectious period"),
    ]
    flows, initial = [], dict[str, Any]({f"I_{resident}": _NOMINAL})
    for name, factor in factors.items():
        flows += [
            Flow(f"infection_{name}", "S", f"E_{name}", f"{factor} * beta * S * I_{name} / N"),
            Flow(f"onset_{name}", f"E_{name}", f"I_{name}", f"sigma * E_{name}"),
            Flow(f"recovery_{name}", f"I_{name}", "R", f"gamma * I_{name}"),
        ]
        # The exposed start in the ratio of steady growth, which spares a fit a number for each.
        root = f"sqrt((sigma - gamma)^2 + 4 * sigma * {factor} * beta * (1 - R / N))"
        initial[f"E_{name}"] = f"I_{name} * (gamma - sigma + {root}) / (2 * sigma)"
    for name, late in others:
        parameters += _parameters_of(name, resident, late)
        if late:
            pulse = f"exp(-((t - arrival_{name}) / {_ARRIVAL_SPREAD})^2 / 2)"
            size = f"seed_{name} / {_ARRIVAL_SPREAD * math.sqrt(2 * math.pi):.4f}"
            flows.append(Flow(f"import_{name}", "S", f"E_{name}", f"{size} * {pulse} * S / N"))
        initial[f"I_{name}"] = f"{0 if late else 1} * seed_{name}"
    force = " + ".join(f"{factor} * I_{name}" for name, factor in factors.items())
    infected = [f"{stage}_{name}" for name in factors for stage in "EI"]
    counts = {f"{CASES}_{name}": f"cumulative(infection_{name})" for name in factors}
    model = Model(
        NAME if drifting else f"{NAME}:transmission=constant",
        compartments=["S", *infected, "R"],
        flows=flows,
        parameters=parameters,
        infected=infected,
        initial=initial,
        outputs={
            CASES: " + ".join(counts.values()),
            **counts,
            **{name: f"advantage_{name} * I_{name} / max({force}, 1e-30)" for name, _ in others},
        },
        description="Competing variants, for counts and sequenced shares",
    )
    return model.vary("beta", _DRIFT) if drifting else model


def _parameters_of(name: str, resident: str, late: bool) -> list[Parameter]:
    advantage = Parameter(
        f"advantage_{name}",
        1.3,
        "factor",
        bounds=(0.05, 50),
        prior="lognormal(1.3, 1)",
        description=f"its R over that of {resident}",
    )
    # A fit finds fractions of a person, where a variant in truth came later.
    seed = Parameter(
        f"seed_{name}",
        1.0,
        "people",
        bounds=(1e-6, 1e8),
        prior="lognormal(1, 5)",
        description=f"people who bring {name}" if late else f"infectious with {name} on day 0",
    )
    arrival = Parameter(f"arrival_{name}", 0.0, "day", fit=False, description="when they come")
    return [advantage, seed, arrival] if late else [advantage, seed]


def with_shares(cases: Cases) -> Cases:
    """Turn a series that is split by variant into a share for each, beside the total of cases.

    The noise that the variants' counts have in common then cancels in their shares.
    """
    cases = _with_unread_shares(cases)
    for name in dict.fromkeys(each.name for each in cases.series.values() if each.group):
        groups = {
            each.column: each
            for each in cases.series.values()
            if each.name == name and str(each.group).casefold() != UNKNOWN_GROUP
        }
        kind = next(iter(groups.values())).kind if len(groups) > 1 else None
        if any(ages_of(each.group or "") for each in groups.values()):
            continue
        if kind == "proportion" and cases.denominators is not None:
            shares, tested = cases.table[list(groups)], cases.denominators[list(groups)]
        elif kind in ("incidence", "cumulative"):
            counts = cases.table[list(groups)].apply(partial(_rises, cases.before))
            total = counts.sum(axis="columns", skipna=False).replace(0, np.nan)
            shares, tested = counts.div(total, axis="index"), counts.apply(lambda _, n=total: n)
        else:
            continue
        names = {column: _identifier(each.group or "") for column, each in groups.items()}
        if len({*names.values(), *cases.table}) < len(names) + len(cases.table.columns):
            raise InputError(f"The variants of {name} are named too alike. Rename them.")
        cases = sum_groups(cases, name)
        cases = cases if name == CASES else replace(cases, table=cases.table.drop(columns=name))
        note = f"Each group of {name} is taken as a variant, and its share is fitted."
        cases = _joined(cases, shares.rename(columns=names), tested.rename(columns=names), note)
    return cases


def _with_unread_shares(cases: Cases) -> Cases:
    """Take each spare pair of columns `positive_X` and `tested_X` as the share of a variant X."""
    if cases.covariates is None:
        return cases
    spare = cases.covariates.reindex(cases.table.index)
    for name in (str(column).removeprefix("tested_") for column in spare):
        if {f"positive_{name}", f"tested_{name}"} <= set(spare) and name not in cases.table:
            tested = spare[f"tested_{name}"].replace(0, np.nan).rename(name)
            share = (spare[f"positive_{name}"] / tested).rename(name)
            if (share > 1).any() or (share < 0).any():
                raise InputError(f"positive_{name} must lie between 0 and tested_{name}.")
            note = f"positive_{name} of tested_{name} is fitted as the share of the variant {name}."
            cases = _joined(cases, share.to_frame(), tested.to_frame(), note)
    return cases


def _joined(cases: Cases, shares: pd.DataFrame, tested: pd.DataFrame, note: str) -> Cases:
    return replace(
        cases,
        table=cases.table.join(shares),
        denominators=pd.concat([cases.denominators, tested], axis=1, sort=True),
        series=cases.series | {name: Series(name, "proportion") for name in shares},
        notes=(*cases.notes, note),
    )


def _rises(before: Mapping[str, float], totals: pd.Series) -> pd.Series:
    reported = totals.dropna()
    rises = np.diff(reported, prepend=before.get(str(totals.name), np.nan))
    return pd.Series(np.where(rises < 0, np.nan, rises), reported.index).reindex(totals.index)


def _identifier(label: str) -> str:
    """Turn a lineage such as BA.2 or 21K into a name that a formula can hold."""
    name = re.sub(r"\W+", "_", label).strip("_")
    return name if name[:1].isalpha() and name not in ("S", "R", "N") else f"v{name}"


def suited(
    scenario: Scenario, cases: Cases, generation: float | None, observe: Mapping[str, Any]
) -> Suited:
    """Rebuild the catalogue's `variants` with a variant for each share in the data.

    A model whose variants are named already stays as it is, and so does one that was edited.
    """
    scenario = without_drift_knots(scenario)
    model, drifting = scenario.model, scenario.model.name == NAME
    fitted = [each for each in cases.series.values() if not observe or each.name in observe]
    counted = any(each.is_count and each.name in {*observe, *model.outputs} for each in fitted)
    names = [
        each.name
        for each in fitted
        if each.kind == "proportion" and not (each.group or isinstance(observe.get(each.name), str))
    ]
    written = _variants(RESIDENT, (_Variant("variant"),), drifting)
    if replace(model, variations=written.variations) == written:
        scenario = _rebuilt(scenario, written, cases, names, drifting and counted)
    model, fix = scenario.model, {}
    for name in (name for name in names if name in model.outputs):
        # A week's share is its mean over that week, so it lags the last day's by half a week.
        if (step := usual_step(cases.days[cases.table[name].notna()])) > 1:
            fix[f"delay.{name}"] = min(step / 2, _LONGEST_LAG)
    if not counted:
        # Shares say nothing of the resident's own course, which is taken to be level.
        starts = [
            f"initial.{name}" for name in model.infected if name not in model.initial_formulas
        ]
        fix |= {name: scenario.parameters.get(name, _NOMINAL) for name in starts}
        fix["N"] = scenario.parameters.get("N", _UNLIMITED)
        rate = 2 / generation if generation else _RATE
        fix |= {name: scenario.parameters.get(name, rate) for name in ("beta", "sigma", "gamma")}
    return Suited(scenario, fix, ())


def _rebuilt(
    scenario: Scenario, written: Model, cases: Cases, names: list[str], drifting: bool
) -> Scenario:
    shares = cases.table[[name for name in names if (cases.table[name] > 0).any()]]
    if shares.empty:
        raise InputError(
            f"{NAME} needs each variant's share of the sequences, and the data show none from "
            f"{cases.span}. Name the columns, as in --column positive_alpha=HEADER --column "
            "tested_alpha=HEADER, or give the cases by variant."
        )
    resident, totals = RESIDENT, shares.sum(axis="columns", min_count=1).dropna()
    if RESIDENT not in shares and len(shares.columns) > 1 and totals.median() > _WHOLE:
        resident = str(shares.bfill().iloc[0].idxmax())
    arrivals = {
        name: float(cases.days[np.argmax(shares[name] > 0)] - _UNSEEN_DAYS)
        for name in shares.columns.drop(resident, errors="ignore")
    }
    late = {name: day for name, day in arrivals.items() if day > 3 * _ARRIVAL_SPREAD}
    model = _variants(resident, tuple(_Variant(name, name in late) for name in arrivals), drifting)
    for target, _, schedule in (
        x for x in scenario.model.variations if x not in written.variations
    ):
        is_drift = isinstance(schedule, Drift)
        model = (
            with_drift(model, target, **vars(schedule))
            if is_drift
            else model.vary(target, schedule)
        )
    days = {f"arrival_{name}": day for name, day in late.items()}
    scenario = replace(scenario, model=model, parameters={**days, **scenario.parameters})
    if days and cases.dated:
        scenario = starting_on(scenario, cases.table.index[0])
        scenario = replace(scenario, dated=tuple(dict.fromkeys([*scenario.dated, *days])))
    return scenario
