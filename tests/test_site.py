"""The site of the manual: its build is strict, and it works from disk."""

import html
import re
import subprocess
import sys

import pytest

from tests.helpers import ROOT
from tests.report.pages.conftest import browser as browser

CONFIG = """
site_name: small
docs_dir: build/manual
site_dir: site
nav: [index.md, reference/checkpoints.md]
extra: {polyfills: [iframe-worker.js]}
plugins: [search, offline, mkdocstrings: {handlers: {python: {paths: [.]}}}]
"""
SMALL_PROJECT = {
    "mkdocs.yml": CONFIG,
    "docs/index.md": "# Home\n\n[a](../checkpoints/README.md#weights) [b](../notebooks/first.ipynb)\n\n::: small.fit\n",
    "checkpoints/README.md": "# Weights\n\n[c](../docs/index.md#home)\n",
    "notebooks/first.ipynb": "{}",
    "small.py": 'def fit(years: int):\n    """Fits.\n\n    Args:\n        years: How many.\n    """\n',
}


def built(folder, files):
    pytest.importorskip("zensical", reason="needs the extra `docs`")
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")
    return subprocess.run([sys.executable, ROOT / "docs/builder/build.py"], cwd=folder, capture_output=True, text=True)


@pytest.fixture
def site():
    if not (ROOT / "site/index.html").exists():
        pytest.skip("needs the site that `make docs` builds")
    return ROOT / "site"


@pytest.mark.slow
def test_links_that_leave_docs_lead_to_copies(tmp_path):
    assert built(tmp_path, SMALL_PROJECT).returncode == 0
    home = (tmp_path / "site/index.html").read_text(encoding="utf-8")
    assert 'href="reference/checkpoints.html#weights"' in home
    assert 'href="notebooks/first.ipynb"' in home
    assert (tmp_path / "site/notebooks/first.ipynb").is_file()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("docs/index.md", "[a](gone.md)", "page does not exist"),
        ("docs/index.md", "[a](../checkpoints/README.md#gone)", "anchor does not exist"),
        ("docs/index.md", "[a](../gone.py)", "gone.py, which is no file"),
        ("docs/new.md", "# New", "new.md is missing from `nav`"),
        ("small.py", SMALL_PROJECT["small.py"].replace("years: int", ""), "'years' does not appear"),
    ],
    ids=["link", "anchor", "outside link", "navigation", "docstring"],
)
def test_a_fault_fails_the_build(tmp_path, file, text, message):
    result = built(tmp_path, SMALL_PROJECT | {file: text})
    assert result.returncode
    assert message in result.stderr


def test_the_reference_shows_every_entry_with_plain_types(site):
    texts = {}
    for source in (ROOT / "docs/reference").rglob("*.md"):
        if paths := re.findall(r"^::: (\S+)", source.read_text(encoding="utf-8"), re.MULTILINE):
            page = (site / source.relative_to(ROOT / "docs").with_suffix(".html")).read_text(encoding="utf-8")
            assert not [path for path in paths if f'id="{path}"' not in page], "run make docs"
            assert "doc-module" not in page, "a module hides the function of its name"
            texts[source.stem] = html.unescape(re.sub("<.*?>", "", page))
    assert not re.findall(r"Annotated\[.*|Wanted\(.*|: Count\b.*", "".join(texts.values()))
    assert "members: int" in texts["mortorch"]
    assert "model: Model | Fitted | str" in texts["mortorch"]


@pytest.mark.slow
def test_the_search_finds_a_page_without_a_network(site, browser):
    page = browser.new_context(offline=True).new_page()
    failed = []
    page.on("requestfailed", lambda request: failed.append(request.url))
    page.goto((site / "index.html").as_uri())
    page.locator(".md-search__button").click()
    page.get_by_role("combobox").fill("one_year_capital")
    page.locator("a[href*='#mortorch.actuarial.one_year_capital']").first.click()
    page.wait_for_url("**/reference/api/actuarial.html*")
    assert not failed
