"""The rows of one STMF file, checked and on ISO weeks."""

import datetime
import io
import re
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortorch.data.readers.files.file_access import Source
from mortorch.data.readers.files.table import Table
from mortorch.data.readers.words.labels import OPEN, parse_age, parse_sex, tidy
from mortorch.data.reading import Log
from mortorch.data.weekly import weeks_in
from mortorch.errors import MortorchError

UNKNOWN_AGE, ALL_AGES = -1, -2
UNKNOWN_WEEK = 0

_HEADER = re.compile(
    r"^[^\w\n]*(pop|country)code(?P<gap>\W+)(area\W+)?year\W+week\W+sex.*", re.IGNORECASE | re.MULTILINE
)
_LONG_YEAR = 53


def is_stmf(source: Source) -> bool:
    return _HEADER.search(source.head()) is not None


class WeeklyFile:
    """Knows its countries at once, and parses its rows when they are asked for."""

    def __init__(self, source: Source) -> None:
        self.name, text = source.name, source.text()
        header = _HEADER.search(text)
        assert header is not None
        self._delimiter = next((mark for mark in ",;\t|" if mark in header["gap"]), " ")
        self._headings = [name.strip("\"' ") for name in header[0].split(self._delimiter.strip(" ") or None)]
        self._body, self._first_row = text[header.end() + 1 :], text.count("\n", 0, header.start()) + 2
        self.codes = set(re.findall(r'^[ "]*(\w[^\n",;\t| ]*)', self._body, re.MULTILINE))

    def records(
        self, codes: Collection[str], sexes: Collection[str] | None, years: tuple[int, int] | None, log: Log
    ) -> pd.DataFrame:
        """One row per count, with the first and last age."""
        table = self._table()
        table = _rows(table, _mapped(table.frame["code"], str.strip).isin(codes))
        sex = _mapped(table.frame["sex"], parse_sex)
        if sexes:
            table = _rows(table, sex.isin(sexes) | sex.isna())
        year = pd.Series(table.years("year")[:, 0], table.frame.index)
        rows = pd.DataFrame({"country": _mapped(table.frame["code"], str.strip), "sex": sex, "year": year}, year.index)
        rows = rows.assign(week=_numbers(table.frame["week"], UNK=UNKNOWN_WEEK), source=self.name, row=rows.index)
        rows = _on_iso_weeks(rows, log)
        if years:
            rows = rows[rows["year"].between(*years)]
            table = replace(table, frame=table.frame.loc[rows.index])
        exists = rows["week"].between(0, _mapped(rows["year"], weeks_in)) & (rows["week"] % 1 == 0)
        for row in rows.index[~exists | rows["sex"].isna()][:1]:
            week, label = table.frame.loc[row, ["week", "sex"]]
            table.fail(row, f"week {str(week)!r} of {year[row]} or sex {label!r} does not exist")
        parts = self._counts(table, log)
        return pd.concat([rows.astype({"week": int}).assign(**part) for part in parts]).dropna(subset="deaths")

    @property
    def _names(self) -> list[str]:
        """In an output file the counts come first, and the rates repeat their headings."""
        names = ["code", *map(tidy, self._headings[1:])]
        return [name if name not in names[:position] else f"{name} #{position}" for position, name in enumerate(names)]

    def _table(self) -> Table:
        try:
            frame = pd.read_csv(
                io.StringIO(self._body),
                sep=self._delimiter.strip(" ") or r"\s+",
                names=self._names,
                dtype=dict.fromkeys(("code", "year", "week", "sex", "age", "ageinterval"), "category"),
                keep_default_na=False,
                na_values=[""],
                skipinitialspace=True,
                skip_blank_lines=False,
                index_col=False,
                low_memory=False,
            )
        except pd.errors.ParserError as error:
            raise MortorchError(f"{self.name} is not a table; counted from below its header: {error}") from error
        frame.index += self._first_row
        return Table(self.name, frame[frame["code"].notna()], delimiter=self._delimiter)

    def _counts(self, table: Table, log: Log) -> list[dict[str, Any]]:
        """The first age, last age and deaths of the rows, for each column of counts."""
        frame = table.frame
        if "deaths" in frame:
            if lacking := [name for name in ("Age", "AgeInterval") if name.lower() not in frame]:
                raise MortorchError(f"{self.name} has no column {lacking[0]}")
            ages = _numbers(frame["age"], UNK=UNKNOWN_AGE, TOT=ALL_AGES)
            for row in ages.index[ages.isna()][:1]:
                table.fail(row, f"{frame.at[row, 'age']!r} is not an age, UNK or TOT")
            spans = {"deaths": (ages.astype(int), (ages + _numbers(frame["ageinterval"]) - 1).fillna(OPEN))}
        else:
            found = {name: parse_age(name.removeprefix("d").replace("p", "+")) for name in self._names}
            spans = {name: span for name, span in found.items() if span}
        roles = {"code": "population", "ageinterval": "age"} | {name: name for name in ("year", "week", "sex", "age")}
        for name, heading in zip(self._names, self._headings, strict=True):
            log.column(self.name, heading, "weekly deaths" if name in spans else roles.get(name, "unused"))
        return [
            {"age": first, "last": last, "deaths": table.numbers([name])[:, 0] if len(frame) else np.nan}
            for name, (first, last) in spans.items()
        ]


def _rows(table: Table, kept: pd.Series) -> Table:
    return replace(table, frame=table.frame[kept])


def _mapped(labels: pd.Series, function: Callable[[Any], Any]) -> pd.Series:
    """Calls the function once for each distinct label."""
    codes, distinct = pd.factorize(labels, use_na_sentinel=False)
    return pd.Series([function(label) for label in distinct]).take(codes).set_axis(labels.index)


def _numbers(labels: pd.Series, **words: int) -> pd.Series:
    """NaN for a label that is neither a number nor one of the words."""

    def number(label: object) -> float:
        text = str(label).strip().upper()
        return float(words[text] if text in words else pd.to_numeric(text, errors="coerce"))

    return _mapped(labels, number).astype(float)


def _first_monday(year: int) -> datetime.date:
    """The Monday in week 1 of a calendar whose weeks begin on Sunday. That week holds 4 January."""
    fourth = datetime.date(year, 1, 4)
    return fourth + datetime.timedelta(1 - fourth.isoweekday() % 7)


def _sunday_weeks_in(year: int) -> int:
    return (_first_monday(year + 1) - _first_monday(year)).days // 7


def _on_iso_weeks(rows: pd.DataFrame, log: Log) -> pd.DataFrame:
    """Canada and the USA count weeks from Sunday, which shows in a week 53 that the ISO calendar lacks, as in 2014.

    Each of their weeks becomes the ISO week with which it shares six days.
    """
    long_years = rows.loc[rows["week"] == _LONG_YEAR, ["country", "year"]].drop_duplicates().itertuples(index=False)
    for country in dict.fromkeys(code for code, year in long_years if weeks_in(year) < _sunday_weeks_in(year)):
        log.note(f"{country} counts weeks from Sunday, so each is taken as the ISO week that shares six of its days")
        dated = rows[(rows["country"] == country) & rows["week"].between(1, _mapped(rows["year"], _sunday_weeks_in))]
        mondays = pd.to_datetime(_mapped(dated["year"], _first_monday)) + pd.to_timedelta(7 * (dated["week"] - 1), "D")
        rows.loc[dated.index, ["year", "week"]] = mondays.dt.isocalendar()[["year", "week"]].to_numpy(int)
    return rows
