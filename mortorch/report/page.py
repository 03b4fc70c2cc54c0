"""A self-contained HTML page of figures and tables."""

import base64
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from mortorch.report.style import png
from mortorch.report.tables import number
from mortorch.version import __version__

Sections = Mapping[str, Figure | pd.DataFrame]
_MOST_ROWS = 300


def render(title: str, subtitle: str, sections: Sections, notes: Sequence[str] = (), simulated: bool = False) -> str:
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
