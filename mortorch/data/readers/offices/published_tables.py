"""Applies to a table what the publisher's own notes say of it."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortorch.data.grid import split_population
from mortorch.data.readers.config_group import key_of
from mortorch.data.readers.files.table import Table
from mortorch.data.readers.labelled_values import Cells
from mortorch.data.readers.offices.habits import EUROSTAT, STATISTICS_CANADA, UN, office_of
from mortorch.data.readers.offices.places import Place, place_of
from mortorch.data.readers.offices.statistics_canada import plain_table
from mortorch.data.readers.selection import Wanted
from mortorch.data.readers.settings import Settings
from mortorch.data.readers.tables.marked_years import with_plain_years
from mortorch.data.readers.words.headers import squashed
from mortorch.data.readers.words.labels import parse_year, tidy
from mortorch.data.reading import Log
from mortorch.errors import listing

_REVISION = re.compile(r"(?:wpp|world population prospects)[\W_]*(20\d\d)", re.IGNORECASE)
# The first projected year of the revisions in five-year periods. Later ones project from their own year on.
_PROJECTED_FROM = {2015: 2015, 2017: 2015, 2019: 2020}
_MAIN_VARIANTS = ("medium", "estimates")
_FIRST_UN_AGGREGATE = 900  # the codes of countries are lower


def as_published(table: Table, settings: Settings, wanted: Wanted, log: Log) -> Table:
    """The table with its office and plain years, and without the rows that the office gives as alternatives."""
    office, country = office_of([*table.frame.columns, *table.packed], table.title)
    table = with_plain_years(replace(table, office=office, country=country), settings, wanted, log)
    if office.name == EUROSTAT:
        return _by_completed_age(table, log)
    if office.name == UN:
        office = replace(office, timing=_un_timing(table, settings, log), projected_from=_first_projected_year(table))
        return _of_main_variant(replace(table, office=office), settings, log)
    return plain_table(table, settings, log) if office.name == STATISTICS_CANADA else table


def with_places(parts: list[Cells], table: Table) -> list[Cells]:
    """Each part with the place of its first row in the table."""
    frame = table.frame[table.frame.index.isin([row for part in parts for row in part.rows[:1]])]
    firsts = replace(table, frame=frame[~frame.index.duplicated()])
    geo, office = _column(firsts, "geo", "location", "country", "region"), table.office.name
    labels = {} if geo is None else geo.to_dict()
    aggregates = set(firsts.frame.index[_un_aggregates(firsts)]) if office == UN else set()

    def place(part: Cells) -> Place:
        label = str(labels.get(part.rows[0], split_population(part.population)[0])).partition(":")[0].strip()
        if office in (UN, STATISTICS_CANADA):
            return Place(label, part.rows[0] in aggregates if office == UN else label == "Canada")
        return place_of(label, office == EUROSTAT)

    return [replace(part, region=place(part)) if len(part.rows) else part for part in parts]


def _column(table: Table, *names: str) -> "pd.Series[Any] | None":
    """The first of these that the table has."""
    columns = {squashed(column): column for column in table.frame.columns}
    return next((table.frame[columns[name]] for name in names if name in columns), None)


def _labels(column: "pd.Series[Any] | None", test: Callable[[str], object]) -> list[Any]:
    return [] if column is None else [label for label in column.dropna().unique() if test(tidy(label))]


def _by_completed_age(table: Table, log: Log) -> Table:
    """Eurostat counts deaths by completed age, and also by the age reached in the year, which is by cohort."""
    definition, dataset = _column(table, "agedef"), _column(table, "dataflow", "structureid")
    reached = _labels(definition, lambda label: "reach" in label)
    if definition is not None and reached and not definition.isin(reached).all():
        log.note(f"{table.source}: the rows by age reached in the year are not used, since completed ages are given")
        return replace(table, frame=table.frame[~definition.isin(reached)])
    code = table.name + table.title if dataset is None else " ".join(map(str, dataset.head(1)))
    if reached or re.search(r"demo[\W_]mager", code, re.IGNORECASE):
        log.note(
            f"{table.source} counts deaths by the age reached in the year, as demo_mager does, but population counts "
            "are by completed age. Paired with them, the deaths are half a year too young, and the rates of adults "
            "about 5% too low; download demo_magec instead",
            warn=True,
        )
    return table


def _un_timing(table: Table, settings: Settings, log: Log) -> str:
    """The counts of 1 January have the same columns as those of 1 July, but another file name and a whole MidPeriod."""
    if re.search(r"1[\W_]*jan", table.name, re.IGNORECASE):
        return "start"
    middles, counts = _column(table, "midperiod"), _column(table, "popmale", "popfemale", "poptotal")
    is_named = re.search(r"1[\W_]*jul|wpp\d{4}_population(by|exposure)", table.name, re.IGNORECASE)
    if is_named or settings.quantity or middles is None or counts is None:
        return "mid"
    if _labels(middles.head(100), lambda label: not re.fullmatch(r"\d{4}([.,]0*)?", label)):
        return "mid"
    log.note(
        f"{table.source}: its {middles.name} is a whole year, so the counts are taken as those of 1 January; "
        f"{key_of('quantity')}=population_start or population_mid settles it",
        warn=True,
    )
    return "start"


def _first_projected_year(table: Table) -> int | None:
    """None if nothing tells the revision."""
    if match := _REVISION.search(f"{table.name} {table.title}"):
        return _PROJECTED_FROM.get(int(match[1]), int(match[1]))
    years = [span[0] for span in map(parse_year, _labels(_column(table, "time"), bool)) if span]
    # The revision of 2024 comes in files that end in 2023 and files that begin in 2024.
    return 2024 if years and (max(years) == 2023 or min(years) == 2024) else None


def _of_main_variant(table: Table, settings: Settings, log: Log) -> Table:
    """The variants of a projection are the same people."""
    variants = _column(table, "variant")
    if variants is None or "variant" in map(squashed, np.ravel(settings.columns.get("population", []))):
        return table
    others = _labels(variants, lambda label: label not in _MAIN_VARIANTS)
    if not others or variants.isin(others).all():
        return table
    log.note(
        f"{table.source}: only the medium variant is read, and not {listing(others)}; "
        f"{key_of('columns')}={{population:[Location,Variant]}} reads each as a population"
    )
    return replace(table, frame=table.frame[~variants.isin(others)])


def _un_aggregates(table: Table) -> "pd.Series[bool]":
    if (kinds := _column(table, "loctypename")) is not None and kinds.notna().any():
        return ~kinds.isin(_labels(kinds, lambda label: label.startswith("country")))
    codes = _column(table, "locid", "countrycode")
    assert codes is not None  # the UN's files are known by one of them
    return pd.to_numeric(codes, errors="coerce") >= _FIRST_UN_AGGREGATE
