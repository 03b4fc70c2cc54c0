"""Writes the table of losses, solvers and intervals into models.md: python docs/make_model_table.py"""

import re
from collections import defaultdict
from pathlib import Path

from mortorch._utils.catalog import named, names_in
from mortorch.models.declaration import ALL_LOSSES, Declaration

PAGE = Path(__file__).parent / "reference/models.md"
HEADER = "| `model=` | losses in `fit` | as a module | default solver | intervals from |"


def losses_of(declaration: Declaration) -> str:
    if not declaration.losses:
        return "those of its models" if declaration.parts else "none"
    if set(declaration.losses) >= set(ALL_LOSSES):
        return f"any (`{declaration.losses[0]}`)"
    return ", ".join(f"`{name}`" for name in declaration.losses)


def table() -> str:
    """Models that declare the same share a row."""
    rows = defaultdict(list)
    for name in sorted(names_in("model")):
        declared = named("model", name).declaration()
        as_module = "any loss" if declared.is_module else "no"
        rows[losses_of(declared), as_module, declared.solver, declared.intervals].append(f"`{name}`")
    ordered = sorted(rows, key=lambda cells: (cells[1], cells[2].lower()))
    lines = [f"| {' | '.join((', '.join(rows[cells]), *cells))} |" for cells in ordered]
    return "\n".join([HEADER, "|---|---|---|---|---|", *lines]) + "\n"


def page() -> str:
    """models.md with a fresh table in place of the one under the same header."""
    before, header, after = PAGE.read_text(encoding="utf-8").partition(HEADER + "\n")
    if not header:
        raise SystemExit(f"{PAGE} has no line {HEADER}")
    return before + table() + re.sub(r"\A(\|.*\n)*", "", after)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
