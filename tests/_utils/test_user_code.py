"""The digests follow all of the user's code that runs, and nothing else."""

import importlib
import os
import sys
from functools import partial
from types import ModuleType

import pytest
import torch

import mortorch
from mortorch._utils.user_code import edited_since, short_file_name, user_code_of

PROJECT = {
    "lab/net.py": (
        "import json, torch, mortorch\nfrom .parts.base import Base\nfrom lab_constants import WIDTH\n"
        "class Net(Base):\n    def size(self):\n        import lab_lazy\n        return WIDTH * lab_lazy.FACTOR\n"
    ),
    "lab/parts/__init__.py": "",
    "lab/parts/base.py": "from .. import sibling\nclass Base: ...\n",
    "lab/sibling.py": "import importlib\ndef later():\n    return importlib.import_module('lab_named')\n",
    "lab/plots.py": "COLOUR = 1\n",
    "lab_constants.py": "WIDTH = 2\n",
    "lab_lazy.py": "FACTOR = 3\n",
    "lab_named.py": "",
    "lab_unrelated.py": "",
}
USED = {"lab.net", "lab.parts", "lab.parts.base", "lab.sibling", "lab_constants", "lab_lazy", "lab_named"}


def test_every_file_that_is_imported_counts_and_no_other(user_files):
    user_files.write(PROJECT)
    before = user_code_of("lab.net.Net")
    assert set(before) == USED
    assert "lab" not in sys.modules
    kind = user_files.imported("lab.net").Net
    assert kind().size() == 6
    assert user_code_of(kind) == user_code_of({"deep": [partial(print, kind())]}) == before
    assert (short_file_name("lab.parts.base"), short_file_name("lab.parts")) == (
        "lab/parts/base.py",
        "lab/parts/__init__.py",
    )
    for file in PROJECT:
        user_files.restart()
        before = user_code_of("lab.net")
        user_files.write({file: PROJECT[file] + "MORE = 1\n"})
        module = file.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
        assert edited_since(before) == ([module] if module in USED else [])


def test_installed_code_does_not_count():
    assert (
        user_code_of(mortorch.models.CNN(), torch.nn.HuberLoss(), torch.optim.SGD, "json", "numpy.linalg", "absent")
        == {}
    )


EDITS = {
    "function": "def value():\n    return {}\n",
    "constant": "BASE = 1\nSCALE = {} * BASE\ndef value():\n    return SCALE\n",
    "table": "SIZES = {{'width': {}}}\ndef value():\n    return SIZES['width']\n",
    "default": "def value(scale={}):\n    return scale\n",
    "attribute": "class Sizes:\n    width = {}\ndef value():\n    return Sizes.width\n",
}
COMPUTED = "SCALE = int('{}')\ndef value():\n    return SCALE\n"


@pytest.mark.parametrize("is_seen_before", [False, True])
@pytest.mark.parametrize(
    ("source", "has_cache"),
    [*((source, False) for source in EDITS.values()), (COMPUTED, True)],
    ids=[*EDITS, "computed"],
)
def test_an_edit_counts_from_when_it_is_loaded(user_files, monkeypatch, source, has_cache, is_seen_before):
    monkeypatch.setattr(sys, "dont_write_bytecode", not has_cache)
    user_files.write({"lab.py": source.format(20)})
    edited = user_code_of("lab")
    user_files.write({"lab.py": source.format(1)})
    module = user_files.imported("lab")
    original = user_code_of("lab") if is_seen_before else None
    user_files.write({"lab.py": source.format(20)})
    assert module.value() == 1
    assert user_code_of(module.value) != edited
    assert original in (None, user_code_of(module.value))
    assert importlib.reload(module).value() == 20
    assert user_code_of(module.value) == edited


@pytest.mark.parametrize("is_imported_first", [False, True])
def test_an_edit_that_pythons_cache_misses_is_not_taken_for_the_code_that_runs(
    user_files, monkeypatch, is_imported_first
):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    file = user_files.folder / "lab.py"
    file.write_text(COMPUTED.format(1))
    written = file.stat().st_mtime_ns
    user_files.imported("lab")
    user_files.restart()
    file.write_text(COMPUTED.format(2))
    os.utime(file, ns=(written, written))
    if is_imported_first:
        assert user_files.imported("lab").value() == 1
    first = user_code_of("lab")
    user_files.restart()
    assert user_files.imported("lab").value() == 2
    assert (user_code_of("lab") == first) != is_imported_first


def test_what_has_outlived_a_reload_is_not_taken_for_the_new_code(user_files):
    user_files.write(PROJECT)
    net = user_files.imported("lab.net")
    user_files.write({"lab_constants.py": "WIDTH = 50\n"})
    importlib.reload(sys.modules["lab_constants"])
    assert net.Net().size() == 6
    half_reloaded = user_code_of(net.Net)
    assert importlib.reload(net).Net().size() == 150
    assert edited_since(half_reloaded) == ["lab.net"]
    former = net.Net
    user_files.write({"lab/net.py": PROJECT["lab/net.py"].replace("WIDTH *", "1 + WIDTH *")})
    assert importlib.reload(net).Net().size() == former().size() + 1
    assert edited_since(user_code_of(former)) == ["lab.net.Net"]


def test_a_modules_counters_and_caches_are_no_edits(user_files):
    source = "CALLS = 0\nSEEN = [0]\ndef run():\n    global CALLS\n    CALLS += 1\n    SEEN.append(CALLS)\n"
    source += "import enum\nclass Kind(enum.Enum):\n    WIDE = 1\nFIRST = 1\nSECOND = FIRST\ndel FIRST\n"
    source += "def twice(size=1): ...\ndef twice(size=2): ...\n"
    user_files.write({"lab.py": source})
    before = user_code_of("lab")
    user_files.imported("lab").run()
    assert user_code_of("lab") == before


CELL = """
import torch, lab_constants
SCALE, UNUSED, LOG = torch.tensor(2.0), 5, []
def helper(values):
    LOG.append(values)
    return values * SCALE * lab_constants.WIDTH
class Net(torch.nn.Module):
    width = 8
    def forward(self, values, shift=0):
        import lab_lazy
        return helper(values) + shift
Net()(1)
"""


@pytest.mark.parametrize(
    ("old", "new", "edited"),
    [
        ("import torch", "\n\nprint\nimport torch", []),
        (", 5,", ", 6,", []),
        ("Net()(1)", "Net()(7)", []),
        ("2.0", "3.0", ["__main__.helper"]),
        ("values * SCALE", "values / SCALE", ["__main__.helper"]),
        ("width = 8", "width = 9", ["__main__.Net"]),
        ("shift=0", "shift=1", ["__main__.Net"]),
    ],
)
def test_a_class_of_a_script_or_notebook_counts_without_the_lines_around_it(user_files, monkeypatch, old, new, edited):
    def run(cell):
        monkeypatch.setitem(sys.modules, "__main__", notebook := ModuleType("__main__"))
        exec(cell, vars(notebook))
        return notebook.Net

    user_files.write(PROJECT)
    before = user_code_of(run(CELL))
    assert set(before) == {"__main__.Net", "__main__.helper", "lab_constants", "lab_lazy"}
    run(CELL.replace(old, new))
    assert edited_since(before) == edited
