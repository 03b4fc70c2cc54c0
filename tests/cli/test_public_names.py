"""Where users find things, and the check that they go on finding them."""

import runpy
import shutil

import pytest
from hydra.utils import get_object

import mortorch
from tests.helpers import ROOT

API = runpy.run_path(str(ROOT / ".ci/check_api.py"))


def test_every_configured_model_is_in_one_namespace():
    lines = [line for file in ROOT.glob("conf/model/*.yaml") for line in file.read_text().splitlines()]
    targets = {line.split("_target_:")[1].split()[0] for line in lines if "_target_: mortorch." in line}
    assert len(targets) > 20
    for target in targets:
        name = target.rpartition(".")[2]
        assert name in dir(mortorch.models)
        assert getattr(mortorch.models, name) is get_object(target)


@pytest.mark.parametrize("package", [mortorch, mortorch.models])
def test_every_lazy_name_loads(package):
    assert [name for name in package.__all__ if not hasattr(package, name)] == []


def test_the_api_check_finds_each_kind_of_break_and_nothing_else(tmp_path):
    before, after = tmp_path / "before", tmp_path / "after"
    for folder in ("mortorch", "conf", "docs"):
        shutil.copytree(ROOT / folder, before / folder, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(before, after)
    for file, old, new in [
        ("mortorch/api.py", "def load(path: str | Path)", "def load()"),
        ("mortorch/errors.py", "most: int = 6", "limit: int = 6"),
        ("mortorch/data/mortality_data.py", "def pool(", "def pooled("),
        ("mortorch/__init__.py", '("grow", "merge")', '("merge",)'),
        ("mortorch/cli/folder.py", "def clear(", "def empty("),  # a member of a class that is not documented
        ("conf/config.yaml", "\nreport: true", ""),
    ]:
        text = (after / file).read_text()
        assert old in text
        (after / file).write_text(text.replace(old, new))
    found = API["breakages"](before, after)
    expected = [
        "load(path): Parameter was removed",
        "listing(most)",
        ".pool:",
        "mortorch.grow: No longer",
        "Key report",
    ]
    assert all(any(part in line for line in found) for part in expected), found
    assert all(any(part in line for part in expected) for line in found), found


def test_the_api_check_says_when_history_lacks_the_release(tmp_path):
    with pytest.raises(SystemExit, match="history lacks"):
        API["extract_release"](tmp_path, "0" * 40)
