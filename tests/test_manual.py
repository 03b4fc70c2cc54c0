"""The notebooks run, and so does what the docs show."""

import ast
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

from tests.helpers import ROOT, config_of

PAGES = [ROOT / "README.md", ROOT / "checkpoints/README.md", *sorted(ROOT.glob("docs/**/*.md"))]
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))
PANELS = ROOT / "docs/guides/panels.md"
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
MOST_NOTEBOOK_BYTES = 600_000
# A fenced block: its language, the name of the file that the reader is to save it as, and its text.
BLOCK = re.compile(r'^```(\w*)(?: title="([^"]+)")?\n(.*?)^```', re.DOTALL | re.MULTILINE)
# A command with one of these needs real data, other hardware or minutes. Its settings are still checked.
NOT_QUICK = ("HMD", "STMF", "gpu", "slurm", "launcher=", "search=", "mine.", "mixed_precision", "MY_")


def blocks(page, language):
    return [text for marked, _, text in BLOCK.findall(page.read_text(encoding="utf-8")) if marked == language]


def save_files(page, folder):
    """Saves the blocks that the reader is to save, and returns their texts."""
    files = {file: text for _, file, text in BLOCK.findall(page.read_text(encoding="utf-8")) if file}
    for file, text in files.items():
        (folder / file).write_text(text, encoding="utf-8")
    return list(files.values())


def commands_in(script):
    lines = script.replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if re.match(r"(\.venv/bin/)?mortorch\b", line)]


def commands(page):
    return commands_in("".join(blocks(page, "sh")))


def prose(file):
    """The text of a page without its fenced blocks, or the Markdown cells of a notebook."""
    if file.suffix == ".ipynb":
        return "\n".join(cell.source for cell in nbformat.read(file, 4).cells if cell.cell_type == "markdown")
    return BLOCK.sub("", file.read_text(encoding="utf-8"))


def anchors(page):
    """The names that GitHub gives to the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures_in(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs_of(notebook))


@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)
@pytest.mark.slow
def test_notebook(file):
    executed = runpy.run_path(str(ROOT / "notebooks/refresh.py"))["executed"](file)
    assert pictures_in(executed) == pictures_in(nbformat.read(file, 4)) > 0


@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)
def test_notebook_carries_clean_outputs(file):
    notebook = nbformat.read(file, 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1)), "run notebooks/refresh.py"
    assert all(cell.outputs for cell in code)
    assert not any(cell.metadata for cell in code), "the metadata of a cell holds the times of its run"
    assert file.stat().st_size < MOST_NOTEBOOK_BYTES
    for output in outputs_of(notebook):
        assert output.output_type != "error"
        text = output.get("text") or output.data["text/plain"]
        assert not re.search(r"(?<![\w.])/\w+/\w", text), "an absolute path"
        assert not re.search(r"\d\d:\d\d|\r|\x1b|%\|", text), "a time of day or a progress bar"


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_tutorial_on_real_data(page, real_data, command, monkeypatch, tmp_path, capsys):
    """A block of text quotes what the step before it printed."""
    text = page.read_text(encoding="utf-8")
    release = "hmd" if "release of mid-2022" in " ".join(text.split()) else "hmd_2025"
    (tmp_path / "HMD_FOLDER").symlink_to(real_data / release)
    monkeypatch.syspath_prepend(tmp_path)
    names, saved, printed = {"__name__": "tutorial"}, [], ""
    try:
        for language, file, block in BLOCK.findall(text):
            if file:
                saved.append(Path(file).stem)
                (tmp_path / file).write_text(block, encoding="utf-8")
            elif language == "python":
                exec(block, names)
                printed = capsys.readouterr().out
            elif language == "sh":
                printed = "".join(command(words).out for words in commands_in(block))
            elif language == "text":
                assert block in printed
    finally:
        # Other tests have modules of the same names.
        for module in saved:
            sys.modules.pop(module, None)
    assert printed


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_tutorial_is_well_formed(page):
    """What can be checked without real data."""
    assert blocks(page, "python") or commands(page)
    for block in blocks(page, "python"):
        assert ast.parse(block).body
    for words in commands(page):
        if not any(word.startswith(("--config-name", "update=")) for word in words):  # these need the earlier steps
            assert config_of(*(word for word in words if "=" in word))


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page not in (*TUTORIALS, PANELS)],
    ids=lambda page: f"{page.parent.name}/{page.name}",
)
def test_python_snippets(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    save_files(page, tmp_path)
    names = {"__name__": "snippet"}
    exec("\n".join(blocks(page, "python")), names)
    assert "mortorch" in names
    if page == ROOT / "README.md":  # it quotes the leaderboard that its example prints
        rows = [line.split() for line in blocks(page, "text")[0].splitlines()[2:]]
        assert [row[0] for row in rows] == names["board"].index.tolist()
        assert [float(row[2]) for row in rows] == pytest.approx(names["board"]["skill"].tolist(), abs=0.005)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if commands(page) and page not in TUTORIALS],
    ids=lambda page: f"{page.parent.name}/{page.name}",
)
def test_commands(page, command):
    for words in commands(page):
        if not any(mark in word for mark in NOT_QUICK for word in words):
            assert command([*words, *["report=false"] * ("--help" not in words)]).out
        elif "-m" not in words and not any(word.startswith("search=") for word in words):
            assert config_of(*(word for word in words if "=" in word))


def test_links_lead_somewhere():
    broken = []
    for page in (*PAGES, *NOTEBOOKS):
        for link in re.findall(r"\]\((?!http)([^)\s]+)\)", prose(page)):
            file, _, anchor = link.partition("#")
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {link}")
    assert not broken


def test_no_page_says_the_thesis():
    """A newcomer cannot know which one is meant. Sources are cited by author and year."""
    unnamed = re.compile(r"\bthe\s+thesis\b", re.IGNORECASE)
    assert not [page.name for page in (*PAGES, *NOTEBOOKS) if unnamed.search(prose(page))]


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


def test_the_vae_needs_at_most_60_lines(tmp_path):
    assert len("".join(save_files(ROOT / "docs/guides/generative.md", tmp_path)).splitlines()) <= 60


@pytest.mark.slow
def test_the_vae_gives_the_same_annuity_in_a_new_process(tmp_path, monkeypatch, capsys):
    save_files(ROOT / "docs/guides/generative.md", tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    runpy.run_path("train.py")
    trained = capsys.readouterr().out
    reloaded = subprocess.run([sys.executable, "reload.py"], capture_output=True, text=True, check=True).stdout
    assert "lower" in reloaded
    assert reloaded in trained
    assert re.search(r"^VAE +\d", trained, re.MULTILINE)


def test_the_graph_attention_network_needs_at_most_60_lines():
    assert len("".join(blocks(PANELS, "python")).splitlines()) <= 60


@pytest.mark.slow
def test_the_graph_attention_network_trains_values_ranks_and_reloads(tmp_path, monkeypatch):
    module, training, reloading = blocks(PANELS, "python")
    (tmp_path / "graph_attention.py").write_text(module, encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    names = {"__name__": "snippet"}
    exec(training, names)
    values, board = names["values"], names["board"]
    assert ((values["lower"] < values["value"]) & (values["value"] < values["upper"])).all()
    assert board.loc["graph attention", "mae"] < 2 * board.loc["Lee-Carter", "mae"]
    script = f"{reloading}print(forecast.upper.sum().item())"
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert float(printed) == pytest.approx(names["fitted"].forecast(15).upper.sum().item(), rel=1e-6)


def test_the_table_of_models_is_current():
    fresh = runpy.run_path(str(ROOT / "docs/make_model_table.py"))["page"]()
    assert fresh == (ROOT / "docs/reference/models.md").read_text(encoding="utf-8"), (
        "run python docs/make_model_table.py"
    )
