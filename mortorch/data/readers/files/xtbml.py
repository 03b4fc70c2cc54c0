"""XTbML, the XML in which the Society of Actuaries publishes its tables. Other markup is refused by name."""

import re
from collections.abc import Iterator
from xml.etree import ElementTree

import pandas as pd

from mortorch.data.readers.files.file_access import Source
from mortorch.data.readers.files.table import Table
from mortorch.data.readers.words.labels import parse_year
from mortorch.errors import MortorchError, listing

_FORMATS = {
    "HTML": r"(?i)\s*<(table|div|p)[\s>]",
    "XML": r"\s*<(\?xml|!--|!DOCTYPE|[A-Za-z][\w:.-]*(\s[^<>]*)?>)",
    "JSON": r'\s*(\[\s*)*(\{\s*"|\[\s*[\["])',
}
_OF_DEATHS = re.compile(r"mortality|life|cso", re.IGNORECASE)
_SEX = re.compile(r"\b((?:fe)?male)s?\b", re.IGNORECASE)


def markup_of(text: str) -> str | None:
    """HTML, XML or JSON, if the text begins as one of them."""
    return next((name for name, start in _FORMATS.items() if re.match(start, text)), None)


def is_xtbml(source: Source) -> bool:
    return markup_of(head := source.head()) == "XML" and "<XTbML" in head


def xtbml_rows(source: Source, text: str) -> Table:
    """A header and a row for each probability, with its age, any year, and the sex in the table's name."""
    if not is_xtbml(source):
        raise MortorchError(
            f"{source.name} is {markup_of(text)}, which is not read; save the table as .csv or .xlsx "
            "(the only XML that is read is the XTbML of the Society of Actuaries)"
        )
    table, name = _only_table(source, text)
    cells = list(_cells(table.find("{*}Values")))
    axes = [(axis.text or "").strip().lower() for axis in table.iterfind(".//{*}AxisName")]
    if not cells:
        raise MortorchError(f"{source.name} is XTbML without values")
    axes = axes or ["year" if parse_year(label) else "age" for label in cells[0][:-1]]
    has_year = any(map(parse_year, cells[0][:-1]))
    if sorted(axes) != (["age", "year"] if has_year else ["age"]):
        raise MortorchError(
            f"{source.name} is XTbML by {' and '.join(axes)}, as a select table is; "
            "only tables by age, or by age and calendar year, are read"
        )
    if any(len(cell) != len(axes) + 1 for cell in cells):
        raise MortorchError(f"{source.name}: not every value of this XTbML has its {listing(axes)}")
    frame = pd.DataFrame([(*axes, "qx"), *cells], dtype=object)
    if len(sexes := {sex.lower() for sex in _SEX.findall(name)}) == 1 and "%" not in name:  # no blend, as 80% male
        frame[len(axes) + 1] = ["sex", *[sexes.pop()] * len(cells)]
        name = _SEX.sub("", name)
    if has_year:  # the span of its years is no part of the population's name
        years = {cell[axes.index("year")] for cell in cells}
        name = re.sub(rf"\b{re.escape(min(years))}\W+{re.escape(max(years))}\b", "", name)
    return Table(source.name, frame, name=name.strip(" ,-\u2013"))


def _only_table(source: Source, text: str) -> tuple[ElementTree.Element, str]:
    """The table of death probabilities, and its name."""
    if "<!DOCTYPE" in text:  # its entities could expand without bound
        raise MortorchError(f"{source.name} is XML with a DOCTYPE, which XTbML does not have")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise MortorchError(f"{source.name} is damaged XML: {error}") from error
    content = root.findtext(".//{*}ContentType")
    if content and not _OF_DEATHS.search(content):
        raise MortorchError(f"{source.name} is XTbML of the kind {content!r}, and holds no death probabilities")
    tables = root.findall("{*}Table")
    if len(tables) != 1:
        raise MortorchError(
            f"{source.name} is XTbML with {len(tables)} tables, as a select and ultimate table is; "
            "save the one that you need as .csv, with the columns age and qx"
        )
    if (factor := (tables[0].findtext(".//{*}ScalingFactor") or "").strip()).strip("0."):
        raise MortorchError(f"{source.name} is XTbML with the ScalingFactor {factor}; only 0 is read")
    return tables[0], root.findtext(".//{*}TableName") or ""


def _cells(values: ElementTree.Element | None) -> Iterator[tuple[str, ...]]:
    """The labels of each value, and the value."""
    pending: list[tuple[ElementTree.Element, tuple[str, ...]]] = [] if values is None else [(values, ())]
    while pending:
        element, labels = pending.pop()
        labels += (element.attrib["t"].strip(),) if "t" in element.attrib else ()
        if value := (element.text or "").strip():
            yield (*labels, value)
        pending += [(child, labels) for child in reversed(element)]
