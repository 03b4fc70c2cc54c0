"""Builds the manual as a site in site/, and fails at any warning: make docs

Zensical checks links and anchors. This script adds what it lacks: pages from outside docs/, a check of the
navigation, failure at a faulty docstring, and a search that needs neither a server nor a network.
"""

import json
import logging
import os
import re
import shutil
import sys
from logging.handlers import BufferingHandler
from pathlib import Path

import yaml
import zensical

# Where the pages outside docs/ stand in the site. The home page has the README's steps of installation.
OUTSIDE_PAGES = {"checkpoints/README.md": "reference/checkpoints.md"}
STAND_INS = {"README.md": "index.md"}
FILE_OF_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
# A browser starts no worker from a file on disk, but it does from a text.
WORKER_FROM_TEXT = """\
if (location.protocol === "file:") {
  const search = URL.createObjectURL(new Blob([%s], { type: "text/javascript" }));
  window.Worker = class extends Worker {
    constructor() {
      super(search);
    }
  };
}
"""


def gather_pages(root: Path, folder: Path) -> None:
    """Copies docs/ and the files that it links to into `folder`, with links that lead to the copies."""
    docs = root / "docs"
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(docs, folder, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    pages = {page: page.relative_to(docs) for page in docs.rglob("*.md")}
    pages |= {root / source: Path(place) for source, place in OUTSIDE_PAGES.items()}

    def place_of(target: Path) -> Path:
        if target.is_relative_to(docs):
            return target.relative_to(docs)
        name = Path(os.path.relpath(target, root))
        if page := (OUTSIDE_PAGES | STAND_INS).get(name.as_posix()):
            return Path(page)
        if not (target.is_file() and target.is_relative_to(root)):
            sys.exit(f"A page links to {name}, which is no file of the repository.")
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(target, folder / name)
        return name

    def relinked(source: Path, place: Path) -> str:
        def link(found: re.Match[str]) -> str:
            return Path(os.path.relpath(place_of((source.parent / found[0]).resolve()), place.parent)).as_posix()

        return FILE_OF_LINK.sub(link, source.read_text(encoding="utf-8"))

    for source, place in pages.items():
        (folder / place).parent.mkdir(exist_ok=True)
        (folder / place).write_text(relinked(source, place), encoding="utf-8")


def pages_in(navigation: str | list | dict) -> set[str]:
    if isinstance(navigation, str):
        return {navigation}
    return set().union(*map(pages_in, navigation.values() if isinstance(navigation, dict) else navigation))


def check_navigation(navigation: list, folder: Path) -> None:
    listed, present = pages_in(navigation), {page.relative_to(folder).as_posix() for page in folder.rglob("*.md")}
    faults = [f"{page} is missing from `nav` in mkdocs.yml." for page in sorted(present - listed)]
    faults += [f"{page} is in `nav` in mkdocs.yml, but does not exist." for page in sorted(listed - present)]
    if faults:
        sys.exit("\n".join(faults))


def build(root: Path) -> None:
    config = yaml.load((root / "mkdocs.yml").read_bytes(), yaml.BaseLoader)
    folder, site = root / config["docs_dir"], root / config["site_dir"]
    gather_pages(root, folder)
    check_navigation(config["nav"], folder)
    warnings = BufferingHandler(capacity=sys.maxsize)
    logging.basicConfig(level=logging.WARNING, format="%(message)s", handlers=[logging.StreamHandler(), warnings])
    try:
        zensical.build(str(root / "mkdocs.yml"), {"clean": True, "strict": True})
    except RuntimeError as error:
        sys.exit(str(error))
    if warnings.buffer:
        sys.exit("The docstrings gave the warnings above.")
    (worker,) = site.glob("assets/javascripts/workers/search*.js")
    (script,) = config["extra"]["polyfills"]
    (site / script).write_text(WORKER_FROM_TEXT % json.dumps(worker.read_text(encoding="utf-8")), encoding="utf-8")
    print(f"Open {site / 'index.html'}")


if __name__ == "__main__":
    build(Path.cwd())
