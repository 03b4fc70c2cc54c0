"""Tables with one row per age and year."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mortorch.data.grid import population_name
from mortorch.data.readers.assemble import Cells
from mortorch.data.readers.labels import OPEN, is_total, parse_sex, tidy
from mortorch.data.readers.table import Table
from mortorch.errors import MortorchError, check_choice, listing

_NAMES = {
    "age": "age ages agegroup agegrp ageband ageclass ageinterval x alter",
    "year": "year years calendaryear period time timeperiod t yr jahr",
    "sex": "sex gender geschlecht",
    "deaths": "deaths death d dx dxt deathcount deathcounts numberofdeaths ndeaths",
    "exposure": "exposure exposures e ex ext expo exposuretorisk centralexposure personyears",
    "initial_exposure": "initialexposure initialexposures",
    "rate": "rate rates mx mxt m deathrate deathrates mortalityrate mortalityrates",
    "open": "openinterval",
}
QUANTITIES = ("deaths", "exposure", "initial_exposure", "rate")
_KEYS = [
    "population",
    "populationname",
    "popname",
    "pop",
    "country",
    "countrycode",
    "cntry",
    "code",
    "region",
    "geo",
    "location",
]


def _plain(name: object) -> str:
    return re.sub(r"\(.*\)|[^a-z0-9]", "", tidy(name))


def role_of(name: object) -> str | None:
    """What a column, sheet or word of a file name stands for."""
    return next((role for role, names in _NAMES.items() if _plain(name) in names.split()), None)


def find_roles(table: Table, mapping: Mapping[str, Any]) -> dict[str, Any]:
    """The column of each role: as the user maps it, or by its usual names."""
    columns = list(table.frame.columns)
    roles = {}
    for role, wanted in mapping.items():
        check_choice("a key of data.columns", role, [*_NAMES, "population"])
        found = []
        for name in wanted if isinstance(wanted, list | tuple) else [wanted]:
            found += [column for column in columns if tidy(column) == tidy(name)][:1] or [None]
            if found[-1] is None:
                raise MortorchError(f"{table.source} has no column {name!r}; it has {listing(columns, 20)}")
        roles[role] = found if role == "population" else found[0]
    free = [column for column in columns if column not in [*roles.values(), *roles.get("population", [])]]
    by_sex = [column for column in free if parse_sex(column)]
    if len({parse_sex(column) for column in by_sex}) > 1:  # beside F, the columns M and T are sexes
        free = [column for column in free if column not in by_sex]
    if {"lx", "qx"} & set(map(_plain, columns)):  # in a life table, dx and ex are no observed counts
        free = [column for column in free if _plain(column) not in ("dx", "ex")]
    for role in _NAMES.keys() - roles.keys():
        found = [column for column in free if role_of(column) == role]
        if len(found) > 1:
            raise MortorchError(
                f"{table.source}: columns {listing(found)} could each be {role}; choose in data.columns"
            )
        if found:
            roles[role] = found[0]
    return roles


def read_cells(table: Table, roles: Mapping[str, Any]) -> Iterator[Cells]:
    table = _without_totals(table, [roles["age"], roles["year"]])
    frame = table.frame
    values = _value_columns(table, roles)
    numbers = table.numbers(list(values))
    ages, years = table.ages(roles["age"]), table.years(roles["year"])
    if "open" in roles:
        ages[frame[roles["open"]].map(tidy).isin(["true", "1", "yes"]).to_numpy(), 1] = OPEN
    rest = [column for column in frame.columns if column not in [*values, *roles.values()]]
    keys = roles.get("population") or _key_columns(table, rest, roles, ages[:, 0] * 10_000 + years[:, 0])
    labels = pd.DataFrame({key: _texts(table, key) for key in keys}, index=frame.index)
    sexes = _sexes(table, roles["sex"]) if "sex" in roles else table.sex or ""
    groups = labels.assign(**{"\0sex": sexes}).groupby([*keys, "\0sex"], sort=True).indices
    for key, rows in groups.items():
        *words, own_sex = key if isinstance(key, tuple) else (key,)
        country = "_".join(map(str, words)) or table.country or "population"
        for column, (quantity, sex) in enumerate(values.values()):
            name = population_name(country, sex or str(own_sex))
            numbering = frame.index.to_numpy()[rows]
            yield Cells(table.source, name, quantity, ages[rows], years[rows], numbers[rows, column], numbering)


def _without_totals(table: Table, columns: Sequence[Any]) -> Table:
    frame = table.frame
    totals = np.zeros(len(frame), dtype=bool)
    for column in columns:
        totals |= frame[column].isin([label for label in frame[column].unique() if is_total(label)]).to_numpy()
    # A total row may carry its word in any column if it lacks an age or a year.
    for row in np.flatnonzero(frame[list(columns)].isna().any(axis=1) & ~totals):
        cells = frame.iloc[row]
        # A sex may be called total too, so a row with an age or a year must begin with the word.
        totals[row] = any(map(is_total, cells if cells[list(columns)].isna().all() else cells.dropna()[:1]))
    if totals.all():
        raise MortorchError(f"{table.source}: no rows of data follow the header")
    return replace(table, frame=frame[~totals])


def _value_columns(table: Table, roles: Mapping[str, Any]) -> dict[Any, tuple[str, str | None]]:
    """Quantity and, where the column's name gives it, sex."""
    values: dict[Any, tuple[str, str | None]] = {roles[name]: (name, None) for name in QUANTITIES if name in roles}
    if not values and table.quantity == "population":
        raise MortorchError(
            f"{table.source} seems to hold population counts, which are not exposures; "
            "if they are mid-year counts that you want to use as such, put Exposures in its name"
        )
    if not values and table.quantity:
        rest = [column for column in table.frame.columns if column not in roles.values()]
        values = {
            name: (table.quantity, parse_sex(name)) for name in rest if parse_sex(name) or _plain(name) == "value"
        }
    if not values:
        raise MortorchError(
            f"{table.source}: none of the columns {listing(table.frame.columns, 12)} is known to hold deaths, "
            "exposure or rate; use data.columns or data.quantity, or name the file or sheet Deaths, Exposures or Mx"
        )
    return values


def _key_columns(table: Table, rest: list[Any], roles: Mapping[str, Any], cell: Any) -> list[Any]:
    """Columns with a usual name, and as many further ones as it takes to tell the rows apart."""
    frame = table.frame
    if "deaths" in roles and not {"exposure", "initial_exposure", "rate"} & roles.keys():
        for column in rest:
            if _plain(column) in ("population", "pop") and frame[column].nunique() > max(len(frame) / 4, 1):
                raise MortorchError(
                    f"{table.source}: column {column} seems to hold population counts, which are not "
                    f"exposures; to use them as such, set data.columns={{exposure:{column}}}"
                )
    # A key labels many rows each; a column of measurements or row numbers does not. Text goes first.
    least = max(len(np.unique(cell // 10_000)), 2)
    labels = [column for column in rest if len(frame) >= least * frame[column].nunique() or len(frame) == 1]
    labels.sort(key=lambda column: not re.search(r"[^\W\de]", str(frame[column].iloc[0]), re.IGNORECASE))
    keys = [column for column in labels if _plain(column) in _KEYS]
    fixed = [cell, *([frame[roles["sex"]].map(tidy)] if "sex" in roles else [])]

    def distinct(columns: list[Any]) -> int:
        return int(frame.groupby([*fixed, *columns], dropna=False).ngroups)

    for column in labels:  # a flag that happens to tell two duplicates apart is no key
        if column not in keys and frame[column].notna().all() and distinct([*keys, column]) > 1.1 * distinct(keys):
            keys.append(column)
    return [column for column in rest if column in keys]


def _texts(table: Table, column: Any) -> "pd.Series[str]":
    values = table.frame[column]
    for row in values.index[values.isna()][:1]:
        table.fail(row, f"column {column} names the population, but is empty")
    return values.map({value: " ".join(str(value).split()) for value in values.unique()})


def _sexes(table: Table, column: Any) -> "pd.Series[str]":
    labels = _texts(table, column)
    sexes = labels.map({label: parse_sex(label) for label in labels.unique()})
    for row, label in labels[sexes.isna()].head(1).items():
        table.fail(
            row,
            f"{label!r} is not female, male or total; to keep such codes, list column "
            f"{column} under population in data.columns",
        )
    return sexes
