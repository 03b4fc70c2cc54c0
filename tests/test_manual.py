"""The notebooks run, and so does what the docs show."""

import re
import runpy
import shlex

import nbclient
import nbformat
import pytest

from tests.helpers import ROOT, config_of

PAGES = [ROOT / "README.md", ROOT / "checkpoints/README.md", *sorted(ROOT.glob("docs/*.md"))]
# A command with one of these needs real data, other hardware or minutes. Its settings are still checked.
NOT_QUICK = ("HMD", "STMF", "gpu", "slurm", "launcher=", "search=", "mine.", "mixed_precision", "MY_")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if re.match(r"(\.venv/bin/)?mortorch\b", line)]


@pytest.mark.parametrize("file", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda file: file.stem)
def test_notebook(file, tmp_path):
    notebook = nbformat.read(file, 4)
    nbclient.NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: f"{page.parent.name}/{page.name}"
)
def test_python_snippets(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "snippet"}
    exec("\n".join(blocks(page, "python")), names)
    assert "mortorch" in names


@pytest.mark.parametrize(
    "page", [page for page in PAGES if commands(page)], ids=lambda page: f"{page.parent.name}/{page.name}"
)
def test_commands(page, command):
    for words in commands(page):
        if not any(mark in word for mark in NOT_QUICK for word in words):
            assert command([*words, *["report=false"] * ("--help" not in words)]).out
        elif "-m" not in words and not any(word.startswith("search=") for word in words):
            assert config_of(*(word for word in words if "=" in word))


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page}: {target}"


def test_the_api_reference_is_current():
    assert runpy.run_path(str(ROOT / "docs/make_api.py"))["reference"]() == (ROOT / "docs/api.md").read_text(
        encoding="utf-8"
    )


def test_every_model_and_dynamics_is_in_the_manual():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    for group in ("model", "dynamics", "experiment"):
        for file in ROOT.glob(f"conf/{group}/*.yaml"):
            assert re.search(rf"[`=]{file.stem}\b", manual), file


def test_the_transformer_needs_at_most_60_lines():
    cells = nbformat.read(ROOT / "notebooks/3_your_own_module.ipynb", 4).cells
    assert (
        sum(bool(line.strip()) for cell in cells if cell.cell_type == "code" for line in cell.source.splitlines()) <= 60
    )
