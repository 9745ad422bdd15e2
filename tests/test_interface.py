"""What is released keeps working. After adding to it, `python tests/test_interface.py` pins it."""

import argparse
import dataclasses
import inspect
import json
from importlib import import_module
from pathlib import Path

import pytest

import seirjax as sj
from seirjax.cli.main import build_parser

PINNED = Path(__file__).with_name("interface.json")
# Jobs return these, so their attributes are public though their names are not.
RESULTS = {
    "Backtest": "forecasting.backtest",
    "Batch": "batch.result",
    "ByRegion": "forecasting.regions",
    "Comparison": "simulation.compare",
    "Description": "simulation.describe",
    "DeviceCheck": "batch.check_devices",
    "Forecast": "forecasting.result",
    "RegionFits": "fitting.regions",
    "Sensitivity": "sensitivities.result",
    "Simulation": "simulation.simulate",
    "Runs": "simulation.stochastic",
}


def arguments(function):
    """Each argument's name, after its position if it has one."""
    parameters = inspect.signature(function).parameters.values()
    return [
        p.name if p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD) else f"{place}:{p.name}"
        for place, p in enumerate(p for p in parameters if p.name != "self")
    ]


def members(name, kind):
    fields = (
        [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    public = sorted(each for each in {*dir(kind), *fields} if not each.startswith("_"))
    methods = [each for each in public if inspect.isfunction(getattr(kind, each, None))]
    return {f"{name} has": public} | {f"{name}.{m}": arguments(getattr(kind, m)) for m in methods}


def interface():
    found = {"seirjax": sj.__all__, "models": sj.models.__all__}
    found |= {"catalogue": list(sj.models.CATALOGUE), "scenarios": list(sj.models.SCENARIOS)}
    for name in sj.models.__all__:
        found[f"models.{name}"] = arguments(getattr(sj.models, name))
    for name in sj.models.CATALOGUE:
        model = sj.models.named(name)
        found[f"model {name}"] = [*model.compartments, *model.all_parameters, *model.outputs]
    for name in sj.__all__:
        thing = getattr(sj, name)
        if inspect.isfunction(thing):
            found[name] = arguments(thing)
        elif dataclasses.is_dataclass(thing):
            found |= members(name, thing) | ({} if name == "Fit" else {name: arguments(thing)})
    for name, home in RESULTS.items():
        found |= members(name, getattr(import_module(f"seirjax.{home}"), name))
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        found[f"seirjax {name}"] = [
            f"{flag} {choice}".strip()
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
            for choice in action.choices or [""]
        ]
    return found


def lacking(wanted, held):
    missing = {
        key: [x for x in items if x not in held.get(key, [])] for key, items in wanted.items()
    }
    return {key: items for key, items in missing.items() if items or key not in held}


def pin(offered, path):
    """Add what is new to the pinned names. If one of those is gone, refuse."""
    pinned = json.loads(path.read_text())
    if gone := lacking(pinned, offered):
        raise SystemExit(f"These are released and must keep working: {gone}")
    for key, items in lacking(offered, pinned).items():
        pinned[key] = [*pinned.get(key, []), *items]
    lines = [f"  {json.dumps(key)}: {json.dumps(items)}" for key, items in pinned.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def test_nothing_released_is_gone():
    assert lacking(json.loads(PINNED.read_text()), interface()) == {}


def test_nothing_is_offered_by_accident():
    assert lacking(interface(), json.loads(PINNED.read_text())) == {}


def test_the_reference_names_every_function_and_command():
    page = (PINNED.parents[1] / "docs" / "reference.md").read_text("utf-8")
    commands = [key.split()[1] for key in interface() if key.startswith("seirjax ")]
    assert [name for name in [*sj.__all__, *commands] if f"`{name}" not in page] == []


def test_pinning_adds_names_and_cannot_drop_one(tmp_path):
    path = tmp_path / "interface.json"
    path.write_text(json.dumps({"fit": ["0:source", "seed"]}))
    pin({"fit": ["0:source", "drift", "seed"], "rt": []}, path)
    assert json.loads(path.read_text()) == {"fit": ["0:source", "seed", "drift"], "rt": []}
    before = path.read_bytes()
    for less in (
        {"fit": ["0:source", "drift", "new"], "rt": []},
        {"fit": json.loads(before)["fit"]},
    ):
        with pytest.raises(SystemExit, match=r"seed|rt"):
            pin(less, path)
        assert path.read_bytes() == before


if __name__ == "__main__":
    pin(interface(), PINNED)
