"""The check behind `make api` finds each kind of break in a tiny package, and nothing else."""

import runpy
import subprocess
import sys

import pytest

import mortorch
from tests.helpers import ROOT

API = runpy.run_path(str(ROOT / ".ci/check_api.py"))
RELEASED_FILES = {
    "toy/__init__.py": """
from toy.tables import Table, fit
__all__ = ["Table", "fit"]
""",
    "toy/tables.py": """
from dataclasses import dataclass

FIRST_AGE, LAST_AGE = 0, 110
LEVEL = 0.95
RADIX = 100_000

def fit(data, level=LEVEL, last_age=LAST_AGE, *, drift=True, **options): ...
def smooth(rates): ...
def study(): ...

class Base:
    def close(self, age=90): ...

class Table(Base):
    def __init__(self, rates):
        self.rates = rates
    def pool(self, groups): ...
    def tidy(self): ...
    @property
    def ages(self): ...
    @classmethod
    def read(cls, file): ...

@dataclass
class Scratch:
    size: int = 3
    def clear(self): ...
""",
    "toy/probing.py": "def guess(predictor): ...",
    "toy/shortcuts.py": "from toy.tables import smooth, study",
    "conf/config.yaml": "seed: 0\nstudy:\n  function: toy.shortcuts.study\n",
    "conf/model/lc.yaml": "_target_: toy.Table\n",
    "README.md": "Call `toy.shortcuts.smooth`, or `pool` of a table.",
}
TABLES = "toy/tables.py"
# A file, the text to replace in it, the new text or None to delete the file, and the lines that the check must give.
CHANGES = {
    "lost parameter": (TABLES, "smooth(rates)", "smooth()", "toy.tables.smooth: parameter rates is gone"),
    "renamed parameter": (TABLES, "age=90", "at=90", "toy.tables.Base.close: parameter age is gone"),
    "moved parameter": (TABLES, "self, groups", "self, *, groups", "Table.pool: parameter groups is no longer at"),
    "swapped parameters": (
        TABLES,
        "level=LEVEL, last_age=LAST_AGE",
        "last_age=LAST_AGE, level=LEVEL",
        "last_age is no longer at position 3",
        "level is no longer at position 2",
    ),
    "unnamed parameter": (TABLES, "smooth(rates)", "smooth(rates, /)", "rates can no longer be given by name"),
    "lost default": (TABLES, "drift=True", "drift", "parameter drift is now required"),
    "new required parameter": (TABLES, "cls, file", "cls, file, unit", "parameter unit is new and required"),
    "other default": (TABLES, "drift=True", "drift=1", "drift had the default True, and now has 1"),
    "default by a constant": (TABLES, "0.95", "0.9", "level had the default LEVEL, and now has 0.9"),
    "default by an unpacked constant": (TABLES, "0, 110", "0, 100", "had the default LAST_AGE, and now has 100"),
    "default of a field": (TABLES, "int = 3", "int = 4", "Scratch.__init__: parameter size had the default 3"),
    "lost keywords": (TABLES, ", **options", "", "parameter options no longer takes"),
    "lost constant": (TABLES, "RADIX", "RADIX_", "toy.tables.RADIX: is gone; see toy.tables.RADIX_"),
    "lost unpacked constant": (TABLES, "FIRST_AGE", "_FIRST", "toy.tables.FIRST_AGE: is gone"),
    "lost method": (TABLES, "def pool(", "def pooled(", "toy.tables.Table.pool: is gone; see pooled"),
    "lost attribute": (TABLES, "self.rates", "self.values", "toy.tables.Table.rates: is gone"),
    "lost property": (TABLES, "    @property\n", "", "Table.ages: was a property"),
    "lost class method": (TABLES, "    @classmethod\n", "", "Table.read: now needs an instance"),
    "lost base": (TABLES, "Table(Base)", "Table", "Base.close: is gone", "no longer a subclass of toy.tables.Base"),
    "lost export": ("toy/__init__.py", ', "fit"]', "]", "toy.fit: is no longer in __all__"),
    "lost module": ("toy/probing.py", "", None, "toy.probing: is gone"),
    "faulty module": ("toy/probing.py", "def", "import toy.nowhere\ndef", "toy.probing: cannot be imported"),
    "lost path of the manual": ("toy/shortcuts.py", "smooth, ", "", "shortcuts.smooth: is gone; see toy.tables.smooth"),
    "lost path of a config": ("toy/shortcuts.py", ", study", "", "shortcuts.study: is gone; see toy.tables.study"),
    "lost config key": ("conf/config.yaml", "seed: 0\n", "", "conf/config.yaml: key seed is gone"),
    "lost config file": ("conf/model/lc.yaml", "", None, "conf/model/lc.yaml: is gone"),
    "new optional parameter": (TABLES, "smooth(rates)", "smooth(rates, width=3)"),
    "same default in other words": (TABLES, "level=LEVEL", "level=0.95"),
    "member of an undocumented class": (TABLES, "def clear", "def empty"),
}


def write(folder, files):
    for name, text in files.items():
        if text is not None:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text)
    return folder


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return API["Release"](write(tmp_path_factory.mktemp("release"), RELEASED_FILES), "toy")


@pytest.fixture
def breaks(release, tmp_path, monkeypatch):
    """The lines of the check for a checkout in which some files differ from the release's."""

    def check(changed_files, retired=()):
        monkeypatch.syspath_prepend(write(tmp_path, RELEASED_FILES | changed_files))
        return API["breaks"]([release], tmp_path, retired)

    yield check
    API["present_homes"].cache_clear()
    for module in [module for module in sys.modules if module.partition(".")[0] == "toy"]:
        del sys.modules[module]


def assert_lines(lines, *expected):
    assert len(lines) == len(expected), lines
    assert all(part in line for part, line in zip(expected, lines, strict=True)), lines


@pytest.mark.parametrize("change", CHANGES)
def test_each_kind_of_break_is_found_and_nothing_else(change, breaks):
    file, old, new, *expected = CHANGES[change]
    assert old in RELEASED_FILES[file]
    assert_lines(breaks({file: None if new is None else RELEASED_FILES[file].replace(old, new)}), *expected)


def test_a_module_may_move_if_its_old_path_imports_at_run_time(breaks):
    redirect = "import sys\nfrom toy import guessing\nsys.modules['toy.probing'] = guessing\n"
    moved = {"toy/probing.py": None, "toy/guessing.py": RELEASED_FILES["toy/probing.py"]}
    assert_lines(breaks(moved | {"toy/__init__.py": RELEASED_FILES["toy/__init__.py"] + redirect}))


def test_a_config_key_may_move_to_a_file_that_the_defaults_name(breaks):
    moved = {"conf/model/lc.yaml": "defaults: [base, _self_]\n", "conf/model/base.yaml": "_target_: toy.Table\n"}
    assert_lines(breaks(moved))
    assert_lines(breaks(moved | {"conf/model/lc.yaml": "defaults: [_self_]\n"}), "lc.yaml: key _target_ is gone")


def test_undocumented_helpers_may_be_retired(breaks):
    changed = {"toy/probing.py": None, TABLES: RELEASED_FILES[TABLES].replace("tidy", "_tidy").replace("RADIX", "_R")}
    assert_lines(breaks(changed, retired=["toy.probing", "toy.tables.Table.tidy"]), "toy.tables.RADIX: is gone")


@pytest.mark.parametrize(
    "path",
    ["toy.fit", "toy.tables", "toy.tables.fit", "toy.tables.smooth", "toy.tables.study", "toy.tables.Table.pool"],
)
def test_a_documented_name_cannot_be_retired(path, breaks):
    assert_lines(breaks({}, retired=[path]), f"{path}: cannot be retired, since a release documents")


def test_a_misspelt_name_cannot_be_retired(breaks):
    assert_lines(breaks({}, retired=["toy.probing.gues"]), "no release defines it")


def test_the_check_says_when_history_lacks_a_release(tmp_path):
    with pytest.raises(SystemExit, match="history lacks"):
        API["extract_release"](tmp_path, "0" * 40)


@pytest.mark.parametrize("commit", API["RELEASES"])
def test_the_version_differs_from_that_of_each_release(commit):
    search = ["git", "grep", "-h", "^__version__ = ", commit, "--", "mortorch"]
    found = subprocess.run(search, cwd=ROOT, capture_output=True, text=True, check=False)
    if found.returncode > 1:
        pytest.skip(f"this checkout's history lacks the released commit {commit}")
    assert found.stdout.split('"')[1] != mortorch.__version__
