"""The rows of a long table with their ages, years and populations, without those that are not wanted."""

from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mortorch.data.grid import split_population
from mortorch.data.readers.config_group import key_of, reads_main_data
from mortorch.data.readers.files.table import Table
from mortorch.data.readers.offices.habits import UN
from mortorch.data.readers.selection import Wanted
from mortorch.data.readers.settings import Settings
from mortorch.data.readers.tables.columns.cause_column import causes_by_name
from mortorch.data.readers.tables.columns.key_columns import likeliest_keys
from mortorch.data.readers.tables.quantities_and_units import Meaning
from mortorch.data.readers.words.headers import POPULATION_NAMES, squashed
from mortorch.data.readers.words.labels import OPEN, is_open_class, is_total, is_unknown, parse_age, parse_year
from mortorch.data.reading import Log
from mortorch.errors import MortorchError, listing

Mask = NDArray[np.bool_]
_NO_SEX, _NOT_A_SEX = "", "?"
_SLIGHT_SHARE = 0.005
_KEY_GAIN = 1.1  # a flag that happens to tell two duplicates apart is no key


@dataclass(frozen=True)
class Rows:
    """Ages and years are [row, (first, last)]. A row may be invalid as long as it is not wanted.

    An open age class without a number, as Eurostat's Y_OPEN, is (OPEN, OPEN). `causes` is that of `causes_by_name`.
    """

    table: Table
    ages: NDArray[np.int64]
    years: NDArray[np.int64]
    valid_ages: Mask
    valid_years: Mask
    countries: NDArray[Any]
    sexes: NDArray[Any]
    keys: list[Any]
    causes: dict[str, tuple[str, str]] = field(default_factory=dict)

    def take(self, keep: Mask) -> Self:
        if keep.all():
            return self
        parts: dict[str, Any] = {
            name: array[keep] for name, array in vars(self).items() if isinstance(array, np.ndarray)
        }
        return replace(self, table=replace(self.table, frame=self.table.frame[keep]), **parts)

    def populations(self) -> dict[tuple[str, str], NDArray[np.int64]]:
        return dict(pd.DataFrame({0: self.countries, 1: self.sexes}, dtype=object).groupby([0, 1], sort=True).indices)

    def check(self, meaning: Meaning) -> None:
        table, labels = self.table, meaning.labels
        for row in table.frame.index[table.frame.index.isin(list(table.faults))][:1]:
            table.fail(row, table.faults[row])
        replace(table, frame=table.frame[~self.valid_ages]).ages(labels["age"])
        replace(table, frame=table.frame[~self.valid_years]).years(labels["year"])
        for key in [*self.keys, *([labels["sex"]] if "sex" in labels else [])]:
            for row in table.frame.index[table.frame[key].isna()][:1]:
                table.fail(row, f"column {key} names the population, but is empty")
        for place in np.flatnonzero(self.sexes == _NOT_A_SEX)[:1]:
            table.fail(
                table.frame.index[place],
                f"{str(table.frame[labels['sex']].iloc[place])!r} is not female, male or total; "
                f"say what the codes mean, as in {key_of('sex_codes')}={{1:male,2:female}}",
            )


def chosen_rows(table: Table, meaning: Meaning, settings: Settings, wanted: Wanted, log: Log, known: list[str]) -> Rows:
    """The rows of the wanted years and populations. Ages are chosen later, since open ones depend on the rest."""
    labels = meaning.labels
    table = _without_unknowns(_without_totals(_of_used_indicators(table, meaning, log), meaning), meaning, log)
    frame = table.frame
    (ages, valid_ages), (years, valid_years) = table.spans(labels["age"], _age), table.spans(labels["year"], parse_year)
    ages, years = _apart(ages, valid_ages), _apart(years, valid_years)
    if table.office.open_last_age and valid_ages.any() and (oldest := ages[valid_ages, 0].max()) >= 100:
        ages[ages[:, 0] == oldest, 1] = OPEN
    sexes = np.full(len(frame), _NO_SEX, dtype=object)
    if "sex" in labels:
        sexes = _mapped(frame[labels["sex"]], lambda label: settings.sex_of(label) or _NOT_A_SEX)
    keys = labels.get("population") or _key_columns(table, meaning, ages[:, 0] * 10_000 + years[:, 0], sexes, log)
    if "cause" in labels and labels["cause"] not in keys:
        keys = [*keys, labels["cause"]]
    countries = _names(table, keys) if keys else np.full(len(frame), meaning.country or "population", dtype=object)
    names = pd.Series(countries, dtype=object)
    known += [split_population(name)[0] for name in names.unique()]
    keep = np.any([wanted.keeps_years(years, measure.quantity) for measure in meaning.measures], axis=0) | ~valid_years
    causes = causes_by_name(table, labels, countries)
    of_wanted_countries = {name for name, (country, _) in causes.items() if wanted.keeps_country(country)}
    keep &= _mapped(
        names, lambda name: name in of_wanted_countries or wanted.keeps_country(split_population(name)[0])
    ).astype(bool)
    keep &= _mapped(sexes, lambda sex: sex in (_NO_SEX, _NOT_A_SEX) or wanted.keeps_sex(sex)).astype(bool)
    rows = Rows(table, ages, years, valid_ages, valid_years, countries, sexes, keys, causes).take(keep)
    _report_projections(table, meaning, rows.years[rows.valid_years & wanted.keeps_years(rows.years, "deaths")], log)
    return rows


def _age(label: object) -> tuple[int, int] | None:
    return (OPEN, OPEN) if is_open_class(label) else parse_age(label)


def _mapped(column: Any, function: Any) -> NDArray[Any]:
    codes, labels = pd.factorize(column, use_na_sentinel=False)
    return np.array([function(label) for label in labels.tolist()], dtype=object).take(codes)


def _apart(spans: NDArray[np.int64], valid: Mask) -> NDArray[np.int64]:
    """Spans such as 1990-1995 and 1995-2000, each of which ends where the next begins, leave out their end."""
    closed = valid & (spans[:, 1] != OPEN)
    if not closed.any() or (spans[closed, 0] == spans[closed, 1]).any():
        return spans
    distinct = np.unique(spans[valid], axis=0)
    if len(distinct) < 2 or (distinct[:-1, 1] != distinct[1:, 0]).any():
        return spans
    return spans - np.outer(closed, [0, 1])


def _of_used_indicators(table: Table, meaning: Meaning, log: Log) -> Table:
    chosen = [measure.rows for measure in meaning.measures if measure.rows]
    if not chosen:
        return table
    column = table.frame[chosen[0][0]]
    used = column.isin([label for _, label in chosen])
    if not used.all():
        log.note(f"{table.source}: the rows of {listing(column[~used].unique())} in {column.name} are not used")
    return replace(table, frame=table.frame[used])


def _without_totals(table: Table, meaning: Meaning) -> Table:
    frame, columns = table.frame, [meaning.labels["age"], meaning.labels["year"]]
    totals = np.zeros(len(frame), dtype=bool)
    for column in columns:
        totals |= _mapped(frame[column], is_total).astype(bool)
    # A total row may carry its word in any column if it lacks an age or a year.
    for row in np.flatnonzero(frame[columns].isna().any(axis=1) & ~totals):
        cells = frame.iloc[row]
        # A sex may be called total too, so a row with an age or a year must begin with the word.
        totals[row] = any(map(is_total, cells if cells[columns].isna().all() else cells.dropna()[:1]))
    if "sex" in meaning.labels:  # CDC WONDER marks a sum over the sexes in its first column
        totals |= (frame[meaning.labels["sex"]].isna() & _mapped(frame.iloc[:, 0], is_total).astype(bool)).to_numpy()
    if totals.all():
        raise MortorchError(f"{table.source}: no rows of data follow the header")
    return replace(table, frame=frame[~totals])


def _without_unknowns(table: Table, meaning: Meaning, log: Log) -> Table:
    """Deaths of unknown age or sex belong to no cell. They lower the rates by their share."""
    frame = table.frame
    unknown = np.zeros(len(frame), dtype=bool)
    for role in {"age", "sex"} & set(meaning.labels):
        unknown |= _mapped(frame[meaning.labels[role]], is_unknown).astype(bool)
    if not unknown.any():
        return table
    column = min(meaning.measures, key=lambda measure: measure.quantity != "deaths").column
    counts = pd.to_numeric(frame[column].astype(str).str.partition(" ")[0], errors="coerce").to_numpy(float)
    if share := np.nansum(counts[unknown]) / max(np.nansum(counts), 1):
        held = f"they hold {100 * share:.2g}% of the numbers in {column}"
        text = f"{table.source}: rows of unknown age or sex are left out; {held}"
        log.note(text, warn=share > _SLIGHT_SHARE)
    return replace(table, frame=frame[~unknown])


def _key_columns(table: Table, meaning: Meaning, cell: NDArray[np.int64], sexes: NDArray[Any], log: Log) -> list[Any]:
    """Columns with a usual name, and as many further ones as it takes to tell the rows apart."""
    frame, indicators = table.frame, list({measure.rows[0] for measure in meaning.measures if measure.rows})
    taken = [column for role, column in meaning.labels.items() if role != "cause"]
    taken += [*(measure.column for measure in meaning.measures), *indicators]
    rest = [column for column in frame.columns if column not in [*taken, *meaning.spare]]
    # A key labels many rows each; a column of measurements or row numbers does not.
    least = max(len(np.unique(cell // 10_000)), 2)
    labels = [column for column in rest if len(frame) >= least * frame[column].nunique() or len(frame) == 1]
    named = [column for column in rest if squashed(column) in POPULATION_NAMES]
    keys = [column for column in named if column in labels or squashed(column) != "code"]  # a code may number the rows

    def distinct(columns: list[Any]) -> int:
        return int(frame.groupby([cell, sexes, *indicators, *columns], dropna=False).ngroups)

    groups = distinct(keys)
    further = [column for column in labels if column not in keys] if _KEY_GAIN * groups < len(frame) else []
    for column in likeliest_keys(frame[further], cell // 10_000, cell % 10_000, sexes):
        may_split = _KEY_GAIN * groups < len(frame) and frame[column].notna().all()
        if may_split and (finer := distinct([*keys, column])) > _KEY_GAIN * groups:
            keys, groups = [*keys, column], finer
    for column in [*rest, *meaning.spare]:
        log.column(
            table.source, str(column), "population" if column in keys else "unused", "", "column" * (column in keys)
        )
    return [column for column in rest if column in keys]


def _names(table: Table, keys: list[Any]) -> NDArray[Any]:
    frame = table.frame
    texts = [_mapped(frame[key], lambda label: " ".join(str(label).split())) for key in keys]
    if table.office.has_flags:  # Eurostat may write a code with its label, as in AT:Austria
        texts = [_mapped(pd.Series(text), lambda label: label.partition(":")[0]) for text in texts]
    names = texts[0]
    for more in texts[1:]:
        names = names + "_" + more
    spelled = [column for column in frame.columns if squashed(column) == table.office.name_column]
    if not spelled or len(keys) > 1:
        return names
    pairs = pd.DataFrame({"code": names, "name": frame[spelled[0]].to_numpy()})
    shared = pairs.groupby("name")["code"].transform("nunique") > 1
    return np.asarray(pairs["name"].mask(shared, pairs["name"] + " " + pairs["code"]), dtype=object)


def _report_projections(table: Table, meaning: Meaning, years: NDArray[np.int64], log: Log) -> None:
    if not len(years):
        return
    first, doubt = table.office.projected_from, ""
    if first is None and table.office.name == UN:
        # The revision of 2019 is the last one in five-year periods, and that of 2022 the first in single years.
        first, doubt = (2020, "") if years[0, 1] > years[0, 0] else (2022, " (from 2024 in the revision of 2024)")
    # The count on 1 January of the first projected year closes the last observed one.
    closing = all(measure.quantity == "population_start" for measure in meaning.measures)
    if first and years.max() >= first + closing:
        ranges = "data.train_years and data.test_years" if reads_main_data() else key_of("years")
        log.note(
            f"{table.source}: from {'about ' * (not table.office.projected_from)}{first} on{doubt}, the figures of "
            f"the {table.office.name} are projections and not observations; end {ranges} before that",
            warn=True,
        )
    elif years[:, 0].max() > date.today().year:
        log.note(f"{table.source} reaches to {years.max()}, so its later years can only be projections", warn=True)
