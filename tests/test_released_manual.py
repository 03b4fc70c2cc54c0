"""The examples in the manual of the last release run unchanged."""

import subprocess
from pathlib import PurePosixPath

import pytest

from tests import test_manual as manual
from tests.helpers import ROOT

RELEASE = "b29a299"

pytestmark = pytest.mark.slow


def git(*arguments):
    return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, encoding="utf-8", check=True).stdout


def is_tutorial(name):
    return PurePosixPath(name).name.startswith("tutorial_")


def examples(name, text):
    """The fenced blocks to run. A tutorial's steps build on its commands and files, but not on what they print."""
    blocks = manual.BLOCK.finditer(text)
    if is_tutorial(name):
        return [block[0] for block in blocks if block[1] in ("python", "sh") or block[2]]
    return [block[0] for block in blocks if block[1] == "python"]


def released_examples():
    try:
        names = git("ls-tree", "-r", "--name-only", RELEASE).splitlines()
    except (FileNotFoundError, subprocess.CalledProcessError):
        reason = f"needs the released commit {RELEASE} in git's history: use a full clone, or `git fetch --unshallow`"
        pytest.skip(reason, allow_module_level=True)
    pages = {name: examples(name, git("show", f"{RELEASE}:{name}")) for name in names if name.endswith(".md")}
    return {name: blocks for name, blocks in pages.items() if blocks}


RELEASED = released_examples()


@pytest.fixture
def page(request, tmp_path_factory):
    """A file with the released examples of a page, unless tests/test_manual.py runs the very same ones."""
    name = request.param
    if any(examples(name, today.read_text(encoding="utf-8")) == RELEASED[name] for today in manual.PAGES):
        pytest.skip("today's page has the same examples, and tests/test_manual.py runs them")
    file = tmp_path_factory.mktemp("released_page") / PurePosixPath(name).name
    # The prose of a tutorial says which release of the data it needs.
    prose = manual.BLOCK.sub("", git("show", f"{RELEASE}:{name}"))
    file.write_text("\n".join([prose, *RELEASED[name]]), encoding="utf-8")
    return file


@pytest.mark.parametrize("page", [name for name in RELEASED if not is_tutorial(name)], indirect=True)
def test_released_python_snippets(page, tmp_path, monkeypatch):
    manual.test_python_snippets(page, tmp_path, monkeypatch)


@pytest.mark.parametrize("page", [name for name in RELEASED if is_tutorial(name)], indirect=True)
def test_released_tutorial_on_real_data(page, real_data, command, monkeypatch, tmp_path, capsys):
    manual.test_tutorial_on_real_data(page, real_data, command, monkeypatch, tmp_path, capsys)
