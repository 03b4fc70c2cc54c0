"""No module imports itself by way of others, not even inside a function or for a type checker."""

import ast
import re
import tomllib
from graphlib import CycleError, TopologicalSorter

import grimp
import pytest

from tests.helpers import ROOT


def imports_of(package):
    """What each module imports. A package's imports for type checkers alone are its lazy exports, and do not count."""
    written, run = (
        grimp.build_graph(package, exclude_type_checking_imports=exclude, cache_dir=None) for exclude in (False, True)
    )
    return {
        module: (run if written.find_children(module) else written).find_modules_directly_imported_by(module)
        for module in written.modules
    }


def circle_in(package):
    try:
        TopologicalSorter(imports_of(package)).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def test_the_package_has_no_import_circle():
    assert circle_in("mortorch") == []


@pytest.mark.parametrize(
    ("way_back", "expected"),
    [
        ("", set()),
        ("def later():\n    import circular.first\n", {"circular.first", "circular.second"}),
        ("if TYPE_CHECKING:\n    import circular.first\n", {"circular.first", "circular.second"}),
    ],
    ids=["lazy export", "inside a function", "for a type checker"],
)
def test_hidden_circles_are_found(tmp_path, monkeypatch, way_back, expected):
    sources = {
        "__init__": "if TYPE_CHECKING:\n    import circular.first\n",
        "first": "import circular\nimport circular.second\n",
        "second": way_back,
    }
    (tmp_path / "circular").mkdir()
    for name, source in sources.items():
        (tmp_path / "circular" / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    assert set(circle_in("circular")) == expected


def upward_strings(package, source):
    """The strings in this code that are the import path of a higher package."""
    layers = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"][0]["layers"]
    heights = {name: -position for position, layer in enumerate(layers) for name in layer.split(" | ")}
    texts = [node.value for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Constant)]
    paths = [found for text in texts if (found := re.fullmatch(r"mortorch\.(\w+)[\w.]*", str(text)))]
    return [path[0] for path in paths if heights.get(path[1], heights[package]) > heights[package]]


def test_no_string_points_upward():
    assert upward_strings("training", 'import_module("mortorch.procedures.auto")') == ["mortorch.procedures.auto"]
    files = ROOT.glob("mortorch/*/**/*.py")
    found = [upward_strings(file.relative_to(ROOT).parts[1], file.read_text(encoding="utf-8")) for file in files]
    assert len(found) > 200
    assert not any(found)


def test_the_wheel_holds_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {".".join(file.parent.relative_to(ROOT).parts) for file in ROOT.glob("mortorch/**/__init__.py")}
    assert set(listed) == found | {"mortorch.conf", "mortorch.checkpoints"}
