"""Packages import only those below them, and no files import each other in a circle."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import seirjax

PACKAGE = Path(seirjax.__file__).parent
# Top first. Those at the bottom import only what is listed for them.
LAYERS = """
    cli explorer decisions forecasting sensitivities batch projection simulation fitting inference
    problems report plots io observation solvers models model
""".split()  # noqa: SIM905
BOTTOM = {"data": [], "runtime": ["kernels"], "kernels": []}
SHARED = ("errors", "findings", "keywords")
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports_in(source):
    """The modules of seirjax that this imports: at the top, lazily, for types, or by name."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Write imports in full."
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in MODULES else node.module for name in names}
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            name = node.args[0]
            if isinstance(name, ast.Constant):
                found.add(name.value)
            elif isinstance(name, ast.JoinedStr):
                found |= {each for each in MODULES if each.startswith(name.values[0].value)}
    # The top holds only the version and a table of the public names.
    return found & MODULES.keys() - {"seirjax"}


@pytest.fixture(scope="module")
def graph():
    return {name: imports_in(path.read_text("utf-8")) - {name} for name, path in MODULES.items()}


def test_every_way_to_import_is_seen():
    source = (
        "from seirjax import models\n"
        "if TYPE_CHECKING:\n    import seirjax.errors\n"
        "def f(name):\n    from seirjax.model.flow import Flow\n"
        "    import_module('seirjax.cli.main'), import_module(f'seirjax.model.str{name}')\n"
    )
    expected = ["models", "errors", "model.flow", "cli.main", "model.strata"]
    assert imports_in(source) == {f"seirjax.{name}" for name in expected}


def test_packages_import_only_those_below(graph):
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == {*LAYERS, *BOTTOM}
    upward = []
    for name, imported in graph.items():
        package = name.partition(".")[2].partition(".")[0]
        if package in (*LAYERS, *BOTTOM):
            below = [package, *BOTTOM.get(package, ())]
            if package in LAYERS:
                below = [*LAYERS[LAYERS.index(package) :], "data", "runtime"]
            wrong = [each for each in imported if each.split(".")[1] not in (*below, *SHARED)]
            upward += [f"{name} imports {each}" for each in wrong]
    assert sorted(upward) == []


def test_no_files_import_each_other_in_a_circle(graph):
    graphlib.TopologicalSorter(graph).prepare()


def test_importing_everything_changes_no_setting_of_jax():
    code = (
        "import jax; before = dict(jax.config.values); import seirjax\n"
        "[getattr(seirjax, name) for name in seirjax.__all__]\n"
        "print([name for name, value in before.items() if jax.config.values[name] != value])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
