"""Input and output files of the Short-Term Mortality Fluctuations series (STMF)."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from mortorch._utils.arguments import checked
from mortorch.data.grid import Grid, Range, check_range, population_name
from mortorch.data.readers.files.file_access import sources_at
from mortorch.data.readers.stmf.rows import ALL_AGES, UNKNOWN_AGE, UNKNOWN_WEEK, WeeklyFile
from mortorch.data.readers.stmf.rows import is_stmf as is_stmf
from mortorch.data.readers.words.labels import OPEN
from mortorch.data.reading import Log
from mortorch.data.weekly import WeeklyDeaths, weekly_code
from mortorch.errors import MortorchError, by_number, listed, listing, warn


@checked()
def read_weekly(
    path: str | Path,
    countries: Sequence[str] | str | None = None,
    sexes: Sequence[str] | str | None = ("female", "male"),
    years: Range | None = None,
    *,
    missing_ok: bool = False,
) -> WeeklyDeaths:
    """Reads a file, folder or zip archive, on the finest age groups that all its weeks and countries share.

    Deaths of unknown age or week are spread in proportion to the known ones. A total is never
    added to its parts; what it holds beyond them counts as of unknown age.

    Args:
        path: The STMF file, or a folder or zip archive of such files.
        countries: The countries to read; by default all. Fewer may share finer age groups.
        sexes: The sexes to read, of female, male and total.
        years: The first and the last year to read. Fewer may share finer age groups.
        missing_ok: Whether it is enough that one of the countries is there.
    """
    log = Log()
    countries = [countries] if isinstance(countries, str) else countries
    sexes = [sexes] if isinstance(sexes, str) else sexes
    files = _files_at(path)
    names = _names_by_code(path, {code for file in files for code in file.codes}, countries, missing_ok)
    tables = []
    for file in files:
        if file.codes & set(names):
            tables.append(file.records(names, sexes, None if years is None else check_range("years", years), log))
        else:
            log.unused_file(file.name, "not of a chosen country")
    records = pd.concat([table for table in tables if len(table)] or tables, ignore_index=True)
    records["country"] = records["country"].map(names)
    keys = ["country", "sex", "year", "week"]
    for row in records[records.duplicated([*keys, "age"])].head(1).itertuples():
        raise MortorchError(
            f"{row.source}, row {row.row}: {row.country} has these deaths of week {row.week} of {row.year} twice"
        )
    known = records[(records["age"] >= 0) & (records["week"] != UNKNOWN_WEEK)]
    within = f" in {years[0]}-{years[1]}" if years else ""
    if absent := [sex for sex in sexes or () if sex not in set(known["sex"].unique())]:
        raise MortorchError(f"{path} has no deaths by age and week{within} for the sex {listing(absent)}")
    if known.empty:
        raise MortorchError(f"{path} has no deaths by age and week{within}")
    _check_ages_adjoin(known, keys)
    edges = _shared_ages(known, log)
    held = tuple(range(int(records["year"].min()), int(records["year"].max()) + 1))
    parts = {population_name(*key): _cube(part, edges, held) for key, part in records.groupby(["country", "sex"])}
    deaths, recorded = (torch.from_numpy(np.stack(side)) for side in zip(*parts.values(), strict=True))
    return WeeklyDeaths(Grid(tuple(parts), edges, held, None), deaths, recorded, log.reading())


def _files_at(path: str | Path) -> list[WeeklyFile]:
    with sources_at(Path(path).expanduser()) as sources:
        if files := [WeeklyFile(source) for source in sources if is_stmf(source)]:
            return files
        for source in sources:
            source.refuse_web_page()
    raise MortorchError(f"{path} holds no STMF file: none has the columns PopCode or CountryCode, Year, Week and Sex")


def _names_by_code(
    path: str | Path, codes: set[str], countries: Sequence[str] | None, missing_ok: bool
) -> dict[str, str]:
    """The codes to read, each with the name under which it was asked for."""
    found = {country: weekly_code(country, codes) for country in countries or codes}
    names = {code: country for country, code in found.items() if code}
    if (unknown := [country for country, code in found.items() if not code]) and not (missing_ok and names):
        raise MortorchError(f"unknown country {unknown[0]!r}; {path} has {listing(sorted(codes), 60)}")
    if not names:
        raise MortorchError(f"{path} has no rows below its header")
    return names


def _shared_ages(known: pd.DataFrame, log: Log) -> tuple[int, ...]:
    """The first ages of the groups that every week has, with a warning if that is coarser than some are."""

    def shared(rows: pd.DataFrame) -> list[int]:
        weeks = rows["age"].value_counts()
        return sorted(weeks.index[weeks == weeks.max()].tolist())

    edges = shared(known)
    ages = known[["country", "year", "age"]]
    counts = {key: len(shared(rows)) for key, rows in ages.groupby(["country", "year"])}
    if (most := max(counts.values())) > len(edges) or known["age"].nunique() > len(edges):
        layouts: dict[tuple[str, int], list[int]] = {}
        for (country, year), count in counts.items():
            layouts.setdefault((country, count), []).append(year)
        coarsest = sorted(layouts.items(), key=lambda layout: layout[0][1])
        described = [f"{country} has {count} in {years[0]}-{years[-1]}" for (country, count), years in coarsest]
        log.note(
            f"weekly deaths in up to {most} age groups are summed to the {len(edges)} that all weeks share, from ages "
            f"{listing(edges, 30)}, since {listing(described)}; fewer countries or years may share more",
            warn=True,
        )
    return tuple(edges)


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
    unknown = np.maximum(counts[UNKNOWN_AGE], counts[ALL_AGES] - deaths.sum(0))
    by_age = np.where(deaths.sum(0) > 0, deaths, deaths.sum(2, keepdims=True))
    deaths = deaths + unknown * by_age / by_age.sum(0).clip(1e-300)
    dated = deaths[..., 1:]
    by_week = np.where(dated.sum(2, keepdims=True) > 0, dated, dated.sum(0))
    result = dated + deaths[..., :1] * by_week / by_week.sum(2, keepdims=True).clip(1e-300)
    lost = (counts[:-2].sum((0, 2)) + unknown.sum(1) - result.sum((0, 2))) > 1e-3
    if lost.any():
        lack, are = listed(np.array(years)[lost], "lacks", "lack"), by_number(int(lost.sum()), "is", "are")
        warn(f"{part['source'].iloc[0]}: {lack} known ages or weeks, so {are} missing")
    return result, recorded[:, 1:] & ~lost[:, None]
