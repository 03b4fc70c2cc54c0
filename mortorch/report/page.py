"""A self-contained HTML page of figures and tables."""

import base64
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from mortorch.data import Reading
from mortorch.report.style import png
from mortorch.report.tables import number
from mortorch.version import __version__

Sections = Mapping[str, Figure | pd.DataFrame]
_MOST_ROWS = 300


def render(
    title: str,
    subtitle: str,
    sections: Sections,
    notes: Sequence[str] = (),
    simulated: bool = False,
    reading: Reading | None = None,
) -> str:
    """The notes of a `reading` join the others at the top, and its tables come last."""
    if reading is not None:
        notes = [*notes, *(own for own in reading.notes if not any(note.endswith(own) for note in notes))]
        tables = {"How the data was read": reading.summary(), "Files that were not used": reading.unused_summary()}
        sections = {**sections, **{name: table for name, table in tables.items() if len(table)}}
    template = jinja2.Template(files("mortorch.report").joinpath("page.html").read_text(), autoescape=True)
    parts = [{"title": name, **_content(content)} for name, content in sections.items()]
    return template.render(
        title=title, subtitle=subtitle, sections=parts, notes=notes, simulated=simulated, version=__version__
    )


def _content(content: Figure | pd.DataFrame) -> dict[str, Any]:
    if isinstance(content, Figure):
        return {"image": base64.b64encode(png(content)).decode()}
    rows = content.head(_MOST_ROWS).map(number).to_numpy().tolist()
    return {"columns": list(content.columns), "rows": rows, "more": len(content) - len(rows)}
