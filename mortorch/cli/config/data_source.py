"""The data that the settings under `data` name."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import wraps
from typing import Any, Literal, TypeVar

from mortorch._utils import limits
from mortorch.data import MortalityData, Reading, WeeklyDeaths, extend, read, read_weekly, simulate
from mortorch.data.grid import Range, Sex, check_range
from mortorch.data.readers.settings import ColumnsByRole, Names, OpenAge, SexCodes, Unit
from mortorch.data.readers.words.vocabulary import Quantity
from mortorch.errors import MortorchError, MortorchWarning, warn
from mortorch.evaluation.splitting import within

# The settings that say how a file is read, under `data` and under `adjust`.
READING_TYPES: dict[str, Any] = {
    "columns": ColumnsByRole | None,
    "quantity": Quantity | None,
    "decimal": Literal[".", ","] | None,
    "encoding": str | None,
    "unit": Unit | None,
    "sex_codes": SexCodes | None,
    "sex": Sex | None,
    "open_age": OpenAge | None,
}
SELECTION_TYPES: dict[str, Any] = {"countries": Names | None, "sexes": Names | None, "ages": Range | None}


Content = TypeVar("Content")
_ContentAndWarnings = tuple[Any, list[warnings.WarningMessage]]
_READ: ContextVar[dict[str, _ContentAndWarnings] | None] = ContextVar("read", default=None)


@contextmanager
def reading_once() -> Iterator[None]:
    """Within it, the same settings give the same data. So a job runs on the very data that its identity names."""
    token = _READ.set({})
    try:
        yield
    finally:
        _READ.reset(token)


def once_per_job(read_data: Callable[..., Content]) -> Callable[..., Content]:
    """Every call gives the warnings of the reading, since each run records them."""

    @wraps(read_data)
    def remembering(*args: Any, **kwargs: Any) -> Any:
        if (known := _READ.get()) is None:
            return read_data(*args, **kwargs)
        if (key := repr([read_data, args, kwargs])) not in known:
            with warnings.catch_warnings(record=True, action="always", category=MortorchWarning) as held:
                known[key] = read_data(*args, **kwargs), held
        data, held = known[key]
        for warning in held:
            warnings.warn(warning.message, stacklevel=2)
        return data

    return remembering


@once_per_job
def configured_data(given: Mapping[str, Any], needs_all_years: bool = False, until: int | None = None) -> MortalityData:
    """The populations and ages that `given` names, in all years that can be read, or in those up to `until`."""
    countries, ages = given["countries"], given["ages"]
    # Weekly deaths and age groups are joined to the data with all its ages, since the last group takes the oldest.
    regrouped = given["weekly"] or given["age_groups"] is not None
    if given["path"] is None:
        data = _simulated(None if countries in ("all", ["all"]) else countries, given["sexes"])
    else:
        data = _read_usable_years(given, None if regrouped else ages, needs_all_years, until)
        if ages is not None and not regrouped:
            _warn_of_absent_ages(given, data, until)
            return data
    if given["weekly"]:
        data = extend(data, _weekly_deaths(str(given["weekly"]), data))
    if until is not None:
        data = data.select(years=(0, until))
    if given["age_groups"] is not None:
        data = data.group_ages(given["age_groups"])
    return within(data, "ages", ages)


def _simulated(countries: Any, sexes: Any) -> MortalityData:
    try:
        return simulate().select(countries=countries, sexes=sexes)
    except MortorchError as error:
        raise MortorchError(
            f"{error}. That is the simulated example, since no data.path is set; "
            "to choose among real populations, also for a checkpoint, add data.path=..."
        ) from error


def _weekly_deaths(path: str, data: MortalityData) -> WeeklyDeaths:
    """Those of the data's populations. Years that are not appended are left out if they would coarsen the ages."""
    countries, sexes = (
        [label for label in dict.fromkeys(labels) if label] for labels in (data.grid.countries, data.grid.sexes)
    )

    def attempt(years: Range | None) -> tuple[WeeklyDeaths, list[warnings.WarningMessage], set[tuple[str, int]]]:
        """With its warnings held back, and the complete years of each population that can be appended."""
        with warnings.catch_warnings(record=True, action="always") as held:
            weekly = read_weekly(path, countries, sexes, years, missing_ok=True)
        complete = [
            (weekly.grid.populations[row], weekly.grid.years[column]) for row, column in weekly.yearly()[1].nonzero()
        ]
        return weekly, held, {(name, year) for name, year in complete if year > min(data.last_years)}

    weekly, held, later = attempt(None)
    if later and held:
        # The last yearly total is compared with its weeks, and the first of those may lie in the year before.
        last = max(year for _, year in later)
        narrow, its_warnings, its_years = attempt((min(data.last_years) - 1, last))
        if its_years == later and len(narrow.grid.ages) > len(weekly.grid.ages):
            if weekly.grid.years[-1] > last:
                warn(f"incomplete years are not appended: those after {last}")
            weekly, held = narrow, its_warnings
    for warning in held:
        warnings.warn(warning.message, stacklevel=2)
    return weekly


def _read(given: Mapping[str, Any], ages: Range | None, years: Range | None = None) -> MortalityData:
    settings = {key: given[key] for key in READING_TYPES if given.get(key) is not None}
    return read(str(given["path"]), given["countries"], given["sexes"], ages, years, **settings)


def _read_usable_years(
    given: Mapping[str, Any], ages: Range | None, needs_all_years: bool, until: int | None
) -> MortalityData:
    """All years, which a report shows. If some cannot be read, those that the run trains and scores on."""
    try:
        # Which weekly deaths are appended, and so the age groups, depends on where the yearly ones end.
        return _read(given, ages, None if until is None or given["weekly"] else (0, until))
    except MortorchError as error:
        years = None if needs_all_years or given["weekly"] else _years_of_run(given)
        if years is None:
            raise
        note = Reading(notes=(f"only the training and test years are read, since others cannot be: {error}",))
    data = _read(given, ages, (years[0], min(years[1], until or years[1])))
    return replace(data, reading=Reading.joined([data.reading, note]))


def _years_of_run(given: Mapping[str, Any]) -> Range | None:
    train, test = (given.get(key) and check_range(f"data.{key}", given[key]) for key in ("train_years", "test_years"))
    if not train and not test:
        return None
    return train[0] if train else 0, max(years[1] for years in (train, test) if years)


def _warn_of_absent_ages(given: Mapping[str, Any], data: MortalityData, until: int | None) -> None:
    """`data` was read for the chosen ages. If it falls short of them, the whole source says which there are."""
    first, last = given["ages"]
    if data.ages[0] <= first and last <= (data.grid.last_age or limits.AGE):
        return
    try:
        with warnings.catch_warnings(action="ignore", category=MortorchWarning):
            whole = _read(given, None, None if until is None else (0, until))
    except MortorchError:
        whole = data
    within(whole, "ages", given["ages"])
