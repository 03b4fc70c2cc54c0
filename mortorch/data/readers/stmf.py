"""Input and output files of the Short-Term Mortality Fluctuations series (STMF)."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from mortorch.data.grid import Grid, Range, check_range, population_name
from mortorch.data.readers.delimited import rows_of
from mortorch.data.readers.labels import OPEN, parse_age, parse_sex, tidy
from mortorch.data.readers.sources import Source, sources_at
from mortorch.data.weekly import WeeklyDeaths, weeks_in
from mortorch.errors import MortorchError, listing, warn

_HEADER = re.compile(r"^\W*(pop|country)code\W+(area\W+)?year\W+week\W+sex", re.IGNORECASE | re.MULTILINE)
_UNKNOWN, _TOTAL = -1, -2


def is_stmf(source: Source) -> bool:
    return _HEADER.search(source.head()) is not None


def read_weekly(
    path: str | Path,
    countries: Sequence[str] | None = None,
    sexes: Sequence[str] = ("female", "male"),
    years: Range | None = None,
) -> WeeklyDeaths:
    """Reads a file, folder or zip archive, on the finest age groups that all its weeks and countries share.

    Deaths of unknown age or week are spread in proportion to the known ones. A total is never
    added to its parts; what it holds beyond them counts as of unknown age. Fewer `years` may
    share finer age groups.
    """
    with sources_at(Path(path).expanduser()) as sources:
        tables = [_records(source) for source in sources if is_stmf(source)]
    if not tables:
        raise MortorchError(
            f"{path} holds no STMF file: none has the columns PopCode or CountryCode, Year, Week and Sex"
        )
    records = pd.concat(tables, ignore_index=True)
    for column, wanted in (("country", countries), ("sex", sexes)):
        wanted = [wanted] if isinstance(wanted, str) else wanted
        for name in set(wanted or ()) - set(records[column]):
            raise MortorchError(f"unknown {column} {name!r}; {path} has {listing(records[column].unique(), 60)}")
        records = records[records[column].isin(wanted)] if wanted else records
    if years is not None:
        records = records[records["year"].between(*check_range("years", years))]
    keys = ["country", "sex", "year", "week"]
    for row in records[records.duplicated([*keys, "age"])].head(1).itertuples():
        raise MortorchError(
            f"{row.source}, row {row.row}: {row.country} has these deaths of week {row.week} of {row.year} twice"
        )
    known = records[(records["age"] >= 0) & (records["week"] > 0)]
    if known.empty:
        raise MortorchError(f"{path} has no deaths by age and week" + (f" in {years[0]}-{years[1]}" if years else ""))
    _check_ages_adjoin(known, keys)
    layouts = known.groupby("age").size()
    edges = tuple(layouts.index[layouts == layouts.max()].tolist())
    held = tuple(range(int(records["year"].min()), int(records["year"].max()) + 1))
    parts = {population_name(*key): _cube(part, edges, held) for key, part in records.groupby(["country", "sex"])}
    deaths, recorded = (torch.from_numpy(np.stack(side)) for side in zip(*parts.values(), strict=True))
    return WeeklyDeaths(Grid(tuple(parts), edges, held, None), deaths, recorded)


def _records(source: Source) -> pd.DataFrame:
    """One row per count, with the first and last age; week 0 is unknown."""
    table = rows_of(source)
    frame = table.frame.dropna(how="all")
    header = next(row for row, cells in frame.iterrows() if tidy(cells.iloc[0]) in ("popcode", "countrycode"))
    names = [tidy(cell) for cell in frame.loc[header]]
    table = replace(table, frame=frame.loc[header + 1 :])
    frame, year, week, sex = table.frame, *(names.index(name) for name in ("year", "week", "sex"))
    common = pd.DataFrame(
        {"country": frame[0], "year": table.years(year)[:, 0], "source": source.name, "row": frame.index}
    )
    common["sex"] = frame[sex].map({label: parse_sex(label) for label in frame[sex].unique()})
    common["week"] = pd.to_numeric(frame[week].replace("UNK", "0"), errors="coerce")
    limit = common["year"].map({own: weeks_in(own) for own in common["year"].unique()})
    for row in common.index[~common["week"].between(0, limit) | (common["week"] % 1 != 0) | common["sex"].isna()][:1]:
        table.fail(
            row,
            f"week {frame.at[row, week]!r} of {common.at[row, 'year']} or sex {frame.at[row, sex]!r} does not exist",
        )
    common["week"] = common["week"].astype(int)
    if "deaths" in names:
        ages = frame[names.index("age")].replace({"UNK": _UNKNOWN, "TOT": _TOTAL})
        ages, widths = (pd.to_numeric(own, errors="coerce") for own in (ages, frame[names.index("ageinterval")]))
        for row in ages.index[ages.isna()][:1]:
            table.fail(row, f"{frame.at[row, names.index('age')]!r} is not an age, UNK or TOT")
        parts = [
            common.assign(
                age=ages.astype(int),
                last=(ages + widths - 1).fillna(OPEN),
                deaths=table.numbers([names.index("deaths")])[:, 0],
            )
        ]
    else:  # an output file: the counts come first, and the rates repeat their column names
        spans = {column: parse_age(re.sub(r"^d", "", name).replace("p", "+")) for column, name in enumerate(names)}
        firsts = {span: column for column, span in reversed(spans.items()) if span}
        parts = [
            common.assign(age=low, last=high, deaths=table.numbers([column])[:, 0])
            for (low, high), column in firsts.items()
        ]
    return pd.concat(parts).dropna(subset="deaths")


def _check_ages_adjoin(known: pd.DataFrame, keys: list[str]) -> None:
    ordered = known.sort_values([*keys, "age"])
    groups = ordered.groupby(keys)
    wrong = (groups["last"].shift(fill_value=-1) + 1 != ordered["age"]) | (groups["last"].transform("max") != OPEN)
    for row in ordered[wrong].head(1).itertuples():
        raise MortorchError(
            f"{row.source}, row {row.row}: the age groups of week {row.week} of {row.year} leave a gap or overlap"
        )


def _cube(part: pd.DataFrame, edges: tuple[int, ...], years: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Deaths [age, year, week] and recorded weeks [year, week] of one population."""
    age, year, week = part["age"].to_numpy(), part["year"].to_numpy() - years[0], part["week"].to_numpy()
    counts, recorded = np.zeros((len(edges) + 2, len(years), 54)), np.zeros((len(years), 54), dtype=bool)
    np.add.at(
        counts,
        (np.where(age < 0, age, np.searchsorted(edges, age, "right") - 1), year, week),
        part["deaths"].to_numpy(),
    )
    recorded[year, week] = True
    deaths = counts[:-2]
    unknown = np.maximum(counts[_UNKNOWN], counts[_TOTAL] - deaths.sum(0))
    by_age = np.where(deaths.sum(0) > 0, deaths, deaths.sum(2, keepdims=True))
    deaths = deaths + unknown * by_age / by_age.sum(0).clip(1e-300)
    dated = deaths[..., 1:]
    by_week = np.where(dated.sum(2, keepdims=True) > 0, dated, dated.sum(0))
    result = dated + deaths[..., :1] * by_week / by_week.sum(2, keepdims=True).clip(1e-300)
    lost = (counts[:-2].sum((0, 2)) + unknown.sum(1) - result.sum((0, 2))) > 1e-3
    if lost.any():
        warn(f"{part['source'].iloc[0]}: {listing(np.array(years)[lost])} lack known ages or weeks, so are missing")
    return result, recorded[:, 1:] & ~lost[:, None]
