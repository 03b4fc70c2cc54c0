"""Old import paths lead to today's objects. `make api` checks that none is missing."""

import pickle
import subprocess
import sys
from importlib import import_module

import pytest

import mortorch
from mortorch import _moved
from tests.helpers import ROOT


def has_file(path):
    place = ROOT.joinpath("mortorch", *path.split("."))
    return place.with_suffix(".py").is_file() or (place / "__init__.py").is_file()


def test_the_table_points_straight_at_what_exists():
    assert [new for new in _moved.MODULES.values() if not has_file(new)] == []
    for old, new in _moved.NAMES.items():
        (old_module, _, old_name), (new_module, _, new_name) = old.rpartition("."), new.rpartition(".")
        found = getattr(import_module(f"mortorch.{old_module}"), old_name)
        assert found is getattr(import_module(f"mortorch.{new_module}"), new_name)


def test_an_old_module_hides_nothing_of_today():
    script = (
        "import mortorch.actuarial.life_table, mortorch.selection.clustering, mortorch\n"
        "from mortorch.selection.search import *\n"
        "assert callable(mortorch.actuarial.life_table)\n"
        "assert mortorch.procedures.clustering.__name__ == 'mortorch.procedures.clustering'\n"
        "assert mortorch.training.storage.FORMAT_VERSION and mortorch.randomness.stream\n"
        "assert Search is mortorch.procedures.search.Search\n"
    )
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert ended.returncode == 0, ended.stderr


def test_a_patch_of_an_old_path_reaches_the_code(monkeypatch):
    limits = import_module("mortorch._utils.limits")
    with monkeypatch.context() as patch:
        patch.setattr("mortorch.limits.HORIZON", 7)
        assert limits.HORIZON == 7
    assert limits.HORIZON == 200


def test_modules_with_old_names_can_be_pickled():
    assert pickle.loads(pickle.dumps(mortorch.models)) is mortorch.models


def test_a_name_that_never_existed_is_refused():
    with pytest.raises(ImportError):
        import_module("mortorch.selection.nothing")
    assert not hasattr(import_module("mortorch.selection.search"), "nothing")


def test_hashes_see_the_released_paths():
    today = {"model": [{"_target_": "mortorch.procedures.Average"}], "other": "mortorch.models.CNN"}
    released = {"model": [{"_target_": "mortorch.selection.Average"}], "other": "mortorch.models.CNN"}
    assert _moved.with_released_paths(today) == _moved.with_released_paths(released) == released
