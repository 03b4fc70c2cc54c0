"""Text files of the Human Mortality Database and its sister databases."""

import io
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from mortorch.data.grid import population_name
from mortorch.data.readers.assemble import Cells
from mortorch.data.readers.sources import Source
from mortorch.data.readers.table import Table
from mortorch.errors import MortorchError, listing, warn

_HEADER = re.compile(
    r"^[ \t]*(PopName[ \t]+)?Year[ \t]+Age[ \t]+(Female[ \t]+Male|mx[ \t]+qx)\s", re.MULTILINE | re.IGNORECASE
)
_FILE_NAME = re.compile(
    r"(?:(?P<country>.+?)[._ -])??(?P<cohort>c)?"
    r"(?P<kind>deaths|exposures?|mx|[fmb]lt(?:per|coh)|population5?)(?![a-z])",
    re.IGNORECASE,
)
_RESOLUTION = re.compile(r"(\d+)x(\d+)")
_QUANTITIES = {"deaths": "deaths", "exposure": "exposure", "exposures": "exposure", "mx": "rate"}
_TITLES = {"life table": "life table", "death rate": "rate", "deaths": "deaths", "exposure": "exposure"}
_LIFE_TABLES = {"fltper": "female", "mltper": "male", "bltper": "total"}

# A whole with the parts that cover it, and populations that lie within another.
_PARTS = {"GBR_NP": ("GBRTENW", "GBR_SCO", "GBR_NIR"), "DEUTNP": ("DEUTE", "DEUTW")}
_WITHIN = {"FRACNP": ("FRATNP",), "GBRCENW": ("GBRTENW", "GBR_NP"), "NZL_MA": ("NZL_NP",), "NZL_NM": ("NZL_NP",)}


@dataclass(frozen=True)
class HmdFile:
    source: Source
    country: str
    quantity: str
    sex: str | None
    pooled: bool
    resolution: tuple[int, int]
    refusal: str | None


def without_overlaps(countries: Sequence[str]) -> list[str]:
    """Counts nobody twice. Parts replace their whole if all are there: their history is longer."""
    dropped = {part for part, wholes in _WITHIN.items() if set(wholes) & set(countries)}
    for whole, parts in _PARTS.items():
        if whole in countries:
            dropped |= {whole} if set(parts) <= set(countries) else set(parts)
    return [country for country in countries if country not in dropped]


def recognise(source: Source) -> HmdFile | None:
    """What an HMD file holds, by its title or else its name; None for any other file."""
    head = source.head()
    header = _HEADER.search(head)
    if header is None:
        return None
    title = head[: header.start()].strip()
    words = title.lower()
    named = _FILE_NAME.match(source.path.name)
    kind = named["kind"].lower() if named else ""
    by_name = "life table" if kind in _LIFE_TABLES else _QUANTITIES.get(kind)
    quantity = next((quantity for word, quantity in _TITLES.items() if word in words), by_name)
    sex = _LIFE_TABLES.get(kind)
    if stated := re.search(r"\b(female|male|total)s?\b", words):
        sex = stated[1]
    refusal = None
    if "cohort" in words or "coh" in kind or (named and named["cohort"]):
        refusal = "it is arranged by birth cohort, and models need period data"
    elif "population size" in words or kind.startswith("population"):
        refusal = "it holds population counts on 1 January, which are not exposures"
    elif quantity is None:
        refusal = "neither its title nor its name says whether it holds Deaths, Exposures or Mx"
    elif by_name not in (None, quantity):
        refusal = f"its title says {quantity} and its name says {by_name}"
    folder = next((part for part in reversed(source.path.parts[:-1]) if part.upper() != "STATS"), "population")
    place = title.split(",")[0].strip() if "," in title else ""
    by_folder = folder if re.fullmatch(r"[A-Z][A-Z0-9_]{1,6}", folder) and folder != "HMD" else ""
    country = (named and named["country"]) or by_folder or place or folder
    size = _RESOLUTION.search(title) or _RESOLUTION.search(source.path.name)
    resolution = (int(size[2]), int(size[1])) if size else (1, 1)
    return HmdFile(source, country, quantity or "", sex, bool(header[1]), resolution, refusal)


def choose(files: Sequence[HmdFile], countries: Sequence[str] | None) -> list[HmdFile]:
    """Of all that a download holds, the finest files, and counts rather than rates."""
    usable = [file for file in files if file.refusal is None]
    if not usable:
        raise MortorchError(f"{files[0].source.name} cannot be used: {files[0].refusal}")
    offered = {file.country for file in usable}
    if passed := {file.source.path.name for file in files if file.country not in offered and countries is None}:
        warn(f"passed over {listing(sorted(passed))}, which hold no period deaths, exposures or rates")
    usable = [file for file in usable if countries is None or file.pooled or file.country in countries] or usable
    chosen, by_country = [], defaultdict(list)
    for file in usable:
        by_country["" if file.pooled else file.country].append(file)
    for own in by_country.values():
        finest = min(file.resolution for file in own)
        own = [file for file in own if file.resolution == finest]
        held = {file.quantity for file in own}
        spare = {"rate", "life table"} if {"deaths", "exposure"} <= held else {"life table"} if "rate" in held else ()
        chosen += [file for file in own if file.quantity not in spare]
    return chosen


def read_cells(file: HmdFile, decimal: str | None) -> Iterator[Cells]:
    table = replace(_table(file), decimal=decimal)
    columns = {"mx": file.sex} if "mx" in table.frame else {sex: sex for sex in ("female", "male", "total")}
    columns = {name: sex for name, sex in columns.items() if name in table.frame}
    quantity = "rate" if file.quantity == "life table" else file.quantity
    groups = table.frame.groupby("popname", sort=False, observed=True) if file.pooled else [(file.country, table.frame)]
    for country, frame in groups:
        part = replace(table, frame=frame)
        ages, years, values = part.ages("age"), part.years("year"), part.numbers(list(columns))
        for sex, column in zip(columns.values(), values.T, strict=True):
            name = population_name(str(country), sex)
            yield Cells(table.source, name, quantity, ages, years, column, frame.index.to_numpy())


def _table(file: HmdFile) -> Table:
    text = file.source.text()
    header = _HEADER.search(text)
    assert header is not None
    first_row = text.count("\n", 0, header.start()) + 2
    line, _, body = text[header.start() :].partition("\n")
    names = ["person_years" if name == "Lx" else name.lower() for name in line.split()]
    try:
        frame = pd.read_csv(
            io.StringIO(body),
            sep=r"\s+",
            names=[*names, "surplus"],
            dtype={"popname": "category", "age": "category"},
            keep_default_na=False,
            na_values={name: ["", "."] for name in names[1:]} | {names[0]: [""], "surplus": [""]},
            skip_blank_lines=False,
            index_col=False,
            low_memory=False,
        )
    except pd.errors.ParserError:
        frame = None
    if frame is None or frame["surplus"].notna().any() or frame[names[-1]].isna().any():
        # A row of another length would shift numbers into the wrong column.
        for row, fields in enumerate(map(str.split, body.split("\n")), first_row):
            if len(fields) not in (0, len(names)):
                raise MortorchError(f"{file.source.name}, row {row}: {len(fields)} fields, but {len(names)} columns")
    if frame is None or frame[names[0]].isna().all():
        raise MortorchError(f"{file.source.name}: no readable rows follow the header")
    frame.index += first_row
    return Table(file.source.name, frame[frame[names[0]].notna()], delimiter=" ")
