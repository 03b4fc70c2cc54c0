"""A self-contained HTML page of charts and tables."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Any, NamedTuple
from urllib.parse import quote

import jinja2
import orjson
import pandas as pd

from mortorch._utils.program import command_line
from mortorch.data import Reading
from mortorch.evaluation.ranking.export import best_rows, number
from mortorch.report.labels import label_of, shown
from mortorch.report.pages.explorer import Explorer
from mortorch.report.pages.packing import chart_library
from mortorch.report.plot_data import COLOURS
from mortorch.version import __version__

Sections = Mapping[str, Any]
"""By title: a `Section`, or just a table or a matplotlib Figure."""

_MOST_CELLS = 60_000  # about 1 MB, and the values of all ages for the whole HMD
_MOST_KEYS = 3
_NOTES_IN_VIEW = 3
_SHORTEST_PROSE = 30
_FIGURES_IN_COLUMNS = 7


@dataclass(frozen=True)
class Section:
    """`content` is a table, a dict of labelled texts, a list of charts, a matplotlib Figure or an `Explorer`.

    A `plain` table gets labels in words, shares in percent and its best scores in bold. `links` leads
    from the entries of a table's first column to other files. A `folded` section opens on a click.
    The entries of the first column that are `emphasised` look like a best score. `footnotes` follow the content.
    """

    content: Any
    explanation: str = ""
    plain: bool = True
    links: Mapping[str, str] = field(default_factory=dict)
    folded: bool = False
    emphasised: Sequence[str] = ()
    footnotes: Sequence[str] = ()


class _Cell(NamedTuple):
    text: str
    kind: str
    link: str


def render(
    title: str,
    subtitle: str,
    sections: Sections,
    notes: Sequence[str] = (),
    simulated: bool = False,
    reading: Reading | None = None,
    command: str = "",
    provenance: Mapping[str, str] | None = None,
) -> str:
    """The notes of a `reading` join the others at the top, and its tables come last.

    `command` repeats the run, and `provenance` is what `provenance_rows` gives.
    """
    if reading is not None:
        notes = [
            *notes,
            *(read_note for read_note in reading.notes if not any(note.endswith(read_note) for note in notes)),
        ]
        tables = {"How the data was read": reading.summary(), "Files that were not used": reading.unused_summary()}
        sections = {**sections, **{name: Section(table, folded=True) for name, table in tables.items() if len(table)}}
    drawn: dict[str, Any] = {"colours": COLOURS, "charts": [], "explorer": None}
    parts = [
        {"title": name, **_part(content if isinstance(content, Section) else Section(content, plain=False), drawn)}
        for name, content in sections.items()
    ]
    return jinja2.Template(_text_of("page.html"), autoescape=True).render(
        title=title,
        subtitle=subtitle,
        sections=parts,
        notes=notes,
        notes_in_view=_NOTES_IN_VIEW,
        simulated=simulated,
        command=command,
        repeat=command_line("repeat"),
        provenance=provenance,
        table_script=_text_of("tables.js"),
        version=__version__,
        library=chart_library() if drawn["charts"] or drawn["explorer"] else "",
        scripts=[_text_of("page.js"), _text_of("findings.js"), _text_of("explorer.js")],
        content=orjson.dumps(drawn).decode().replace("<", r"\u003c"),  # no name can end the script element
    )


def _text_of(file: str) -> str:
    return files("mortorch.report.pages").joinpath(file).read_text(encoding="utf-8")


def _part(section: Section, drawn: dict[str, Any]) -> dict[str, Any]:
    """What the template needs of a section. What the browser draws is added to `drawn`."""
    content = section.content
    part: dict[str, Any] = {
        "explanation": section.explanation,
        "folded": section.folded,
        "footnotes": section.footnotes,
    }
    if isinstance(content, pd.DataFrame):
        return part | _table(section)
    if isinstance(content, dict):
        figures = [text for text in content.values() if " " not in str(text)]
        return part | {"pairs": list(content.items()), "in_columns": len(figures) >= _FIGURES_IN_COLUMNS}
    if isinstance(content, Explorer):
        drawn["explorer"] = content.content()
        return part | {"explorer": f"{content.level * 100:g}% intervals" if content.level else "Intervals"}
    if isinstance(content, list):
        first = len(drawn["charts"])
        drawn["charts"] += content
        return part | {"charts": range(first, first + len(content))}
    from mortorch.report.plots.style import png  # imports matplotlib

    return part | {"image": base64.b64encode(png(content)).decode()}


def _table(section: Section) -> dict[str, Any]:
    table = section.content.head(_MOST_CELLS // max(1, section.content.shape[1])).reset_index(drop=True)
    competing = section.content.attrs.get("competing_rows", 0) if section.plain else 0
    headings, columns = [], []
    for place, (name, column) in enumerate(table.items()):
        best, links = best_rows(str(name), column.head(competing)), section.links if place == 0 else {}
        texts = [shown(str(name), value) if section.plain else number(value) for value in column.tolist()]
        best |= {row for row, text in enumerate(texts) if place == 0 and text in section.emphasised}
        kind = "prose" if any(len(text) > _SHORTEST_PROSE and " " in text for text in texts) else ""
        headings.append((name, label_of(str(name)) if section.plain else name, kind))
        columns.append(
            [_Cell(text, "best" if row in best else kind, quote(links.get(text, ""))) for row, text in enumerate(texts)]
        )
    rows = list(zip(*columns, strict=True))
    naming = (count for count in range(1, _MOST_KEYS + 1) if len({row[:count] for row in rows}) == len(rows))
    return {
        "columns": headings,
        "rows": rows,
        "more": len(section.content) - len(table),
        "key_columns": next(naming, 1),  # which each printed part of a wide table repeats
        "whole": bool(competing or section.emphasised or section.folded),
    }
