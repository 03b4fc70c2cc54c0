"""A benchmark as plain values: who is trained on which cells, and scored on which."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import pandas as pd
import torch

from mortorch._utils.arguments import Count, Natural, NonNegative, checked
from mortorch._utils.catalog import names_in, settings_of
from mortorch.data import MortalityData, read
from mortorch.data.grid import Range
from mortorch.errors import MortorchError, counted, listed, listing, warn
from mortorch.evaluation.scores.outcome_scores import check_lead_bands
from mortorch.evaluation.splitting import Origins
from mortorch.evaluation.suites.origins import Schedule, schedule_for, usual_history, usual_years
from mortorch.training.storage.checkpoint import fingerprint

_STAND_IN_EXPOSURE = 1.0  # of a cell whose rate a protocol invents, so that it weighs next to nothing
_LEAD_BANDS = (1, 6, 11, 16, 26, 36)


class Round(NamedTuple):
    """One origin of a suite. `test` holds the years after it, for the populations of `train` that have any."""

    origin: int
    horizon: int
    train: MortalityData
    test: MortalityData

    @property
    def fingerprint(self) -> str:
        """Equal for equal data, to the two decimals of the HMD's files, whatever the processor or the path."""
        parts = [
            [part.grid, (part.deaths * 100).round().long(), (part.exposure * 100).round().long()] for part in self[2:]
        ]
        return fingerprint(parts)[:16]

    def changes_from(self, earlier_fingerprint: str) -> list[str]:
        """What differs from the round of an earlier release, in plain words. Those knew no causes of death."""
        if self.fingerprint == earlier_fingerprint:
            return []
        train, test = (replace(part, grid=replace(part.grid, causes=())) for part in (self.train, self.test))
        if self._replace(train=train, test=test).fingerprint == earlier_fingerprint:
            return ["the column cause, which is now read as causes of death that share an exposure"]
        return ["the data"]


@checked("suite")
@dataclass(frozen=True)
class Suite:
    """A benchmark: who is trained on which cells, and scored on which.

    Args:
        name: What leaderboards and messages call it.
        ages: The first and last age; None for all that the data has.
        first_year: No training set begins before this year.
        origins: The last year of each training set; None for up to ten, a horizon apart, that end with the data.
        horizon: The years that are scored after each origin. None scores to the end of the data if there are
            `origins`, and otherwise as many years as leave three origins, but at most five.
        history: A population takes part at an origin if it has so many years up to it; None for half of the data's
            years, but from 5 to 10.
        countries: The countries; None for all that do not overlap.
        open_age: Whether the last age takes all higher ones.
        zeros: What stands in for a rate of 0, in training and test years alike: nothing, the "mean" over the countries,
            or a number.
        most: A cap on the rates.
        metric: The score that ranks.
        figures: The definitions of a published protocol's scores, by name.
        published: That protocol's results, by model and figure.
        entries: The arguments with which a model of that name was run there.
        last_year: No later year is forecast or scored.
        lead_bands: The first lead of each band of years ahead, by which scores are broken down.
        kind: What the populations are. "nations" need single ages; "regions" and "causes" may have age groups.
    """

    name: str
    ages: Range | None
    first_year: Natural
    origins: Origins | None
    horizon: Count | None
    history: Count | None
    countries: str | Sequence[str] | None = None
    open_age: bool = False
    zeros: Literal["mean"] | NonNegative | None = None
    most: NonNegative | None = None
    metric: str = "crps"
    figures: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    published: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    entries: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    last_year: Count | None = None
    lead_bands: Sequence[Count] = _LEAD_BANDS
    kind: Literal["nations", "regions", "causes"] = "nations"

    def __post_init__(self) -> None:
        check_lead_bands("suite.lead_bands", self.lead_bands)
        object.__setattr__(self, "lead_bands", list(self.lead_bands))  # as a config and a stored result hold them

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> Self:
        """From a config, whose other keys concern the command.

        Args:
            settings: The config.
        """
        return cls(**{setting.name: settings[setting.name] for setting in fields(cls) if setting.name in settings})

    @classmethod
    def named(cls, name: str) -> Self:
        """A suite that ships with the package.

        Args:
            name: Its name, such as "hmd".
        """
        return cls.of(settings_of("suite", name))

    def changes(self) -> list[str]:
        """The settings in which it differs from the suite that ships under its name, if that fixes its data."""
        if self.name not in names_in("suite") or self.kind != "nations":
            return []
        shipped = self.named(self.name)
        return [
            f"suite.{setting.name}"
            for setting in fields(self)
            if setting.name != "published" and getattr(self, setting.name) != getattr(shipped, setting.name)
        ]

    def as_published(self, name: str, model: Any, chosen: Sequence[str] = ()) -> Any:
        """The model with the arguments of this protocol.

        Args:
            name: The model's name in `entries`.
            model: The model.
            chosen: The arguments that the user has set, and that stay.
        """
        arguments = {key: value for key, value in self.entries.get(name, {}).items() if key not in chosen}
        return (
            model.with_arguments(**arguments) if arguments and arguments.keys() <= model.arguments().keys() else model
        )

    @property
    def follows_data(self) -> bool:
        """Whether the data decides which years are scored. Such a suite is for files that the user brings."""
        return self.kind != "nations" or self.origins is None or self.horizon is None

    def read(self, path: str | Path, **settings: Any) -> MortalityData:
        """The suite's populations and ages from an HMD download or a table.

        Args:
            path: The file, folder or archive.
            **settings: Further arguments of `mortorch.read`, such as `columns`.
        """
        selection: dict[str, Any] = {"countries": self.countries, "ages": None if self.open_age else self.ages}
        return read(path, **selection | settings)

    def rounds(self, data: MortalityData) -> list[Round]:
        """The training and test data of each origin.

        Args:
            data: The populations, with all their years.
        """
        data = self._on_its_grid(data)
        # The mean over countries is taken year by year, so no test year reaches a training year.
        data = self._with_stand_ins(data) if self.zeros or self.most else data
        schedule = self._schedule(data)
        rounds = [self._round(data, origin, schedule) for origin in schedule.origins]
        scored = {name for suite_round in rounds for name in suite_round.test.populations}
        if self.follows_data and (unscored := [name for name in data.populations if name not in scored]):
            warn(
                f"{listed(unscored, 'is', 'are')} not scored by suite={self.name}, which needs "
                f"{counted(schedule.history, 'year')} up to an origin ({listing(schedule.origins, 10)}) and one after"
            )
        return rounds

    def _check_kind(self, data: MortalityData) -> None:
        who, grid = f"suite={self.name}", data.grid
        data.require_exposure(who)
        if self.kind == "causes" and not grid.causes:
            raise MortorchError(
                f"{who} needs a table with a column cause, unlike {data}; "
                "if that column has another name, give it as in data.columns={cause:NAME}"
            )
        if self.kind != "causes" and grid.causes:
            mismatch = f"{who} is for deaths of all causes, but the data has a column cause; use suite=causes"
            if self.kind == "regions":
                raise MortorchError(mismatch)
            warn(mismatch)  # earlier releases ran their suites on such data
        if self.kind == "nations" or grid.year_step != 1:
            grid.require_single_years(who)
        if self.kind == "regions" and not grid.sums():
            raise MortorchError(f"{who} needs two or more regions, but the data has only {listing(data.populations)}")

    def _on_its_grid(self, data: MortalityData) -> MortalityData:
        data = data.select(countries=self.countries)
        self._check_kind(data)
        last_year = self.last_year or max(data.years[-1], self.first_year)
        if self.origins and self.horizon:
            last_year = min(last_year, max(self.origins) + self.horizon)
        data = data.select(years=(self.first_year, last_year))
        if self.ages is None:
            return data
        first, last = self.ages
        if self.open_age:
            data = data.group_ages([age for age in data.ages if first <= age <= last] or [first])
        else:
            data = data.select(ages=self.ages)
        if data.ages[0] != first or last not in (data.ages[-1], data.grid.last_age):
            raise MortorchError(f"suite={self.name} needs the ages {first}-{last}, unlike {data}")
        return data

    def _schedule(self, data: MortalityData) -> Schedule:
        last_year = data.trimmed().years[-1]
        if self.origins is None:
            return schedule_for(usual_years(data), self.horizon, self.history)
        if late := [origin for origin in self.origins if origin >= last_year]:
            earlier = ",".join(str(origin) for origin in self.origins if origin not in late)
            raise MortorchError(
                f"suite={self.name} needs a year after each origin, but the data ends in {last_year}, which leaves "
                f"none after {listing(late)}; use newer data" + f", or suite.origins=[{earlier}]" * bool(earlier)
            )
        horizon = self.horizon or last_year - min(self.origins)
        return Schedule(list(self.origins), horizon, self.history or usual_history(len(usual_years(data))))

    def _with_stand_ins(self, data: MortalityData) -> MortalityData:
        rates, exposure = data.rates, data.exposure
        lacking = (rates == 0) & data.mask.any(1, keepdim=True)
        if self.zeros == "mean":
            for sex in set(data.grid.sexes):
                rows = rates.new_tensor([label == sex for label in data.grid.sexes]).bool()
                mean = rates[rows].sum(0) / (rates[rows] > 0).sum(0).clamp(min=1)
                rates[rows] = torch.where(lacking[rows], mean, rates[rows])
            exposure = torch.where(lacking & ~data.mask, _STAND_IN_EXPOSURE, exposure)
        elif self.zeros:
            rates = torch.where(lacking & data.mask, float(self.zeros), rates)
        rates = rates.clamp(max=self.most) if self.most else rates
        deaths = torch.where(rates == data.rates, data.deaths, rates * exposure)
        return replace(data, deaths=deaths, exposure=exposure, recorded=exposure > 0)

    def _round(self, data: MortalityData, origin: int, schedule: Schedule) -> Round:
        horizon, history = schedule.horizon, schedule.history
        if self.last_year or self.follows_data:
            horizon = min(horizon, data.years[-1] - origin)
        if origin < data.years[0] + history - 1:
            raise MortorchError(f"the origin {origin} needs {counted(history, 'year')} up to it, unlike {data}")
        recent = data.select(years=(origin - history + 1, origin)).mask.any(1).all(1)
        names = [name for name, has_history in zip(data.populations, recent.tolist(), strict=True) if has_history]
        if not names:
            raise MortorchError(
                f"none of {listing(data.populations)} has the {counted(history, 'year')} up to {origin}"
            )
        test = data.select(names, years=(origin + 1, origin + horizon))
        if not (scored := test.observed_populations):
            raise MortorchError(f"no population has both {counted(history, 'year')} up to {origin} and one after it")
        return Round(origin, horizon, data.select(names, years=(data.years[0], origin)).trimmed(), test.select(scored))


@checked()
def training_sets(rounds: Sequence[Round]) -> dict[str, pd.DataFrame]:
    """`train_ORIGIN` for each origin, and `cells`, which lists what to forecast without any test value.

    Args:
        rounds: What `Suite.rounds` gives.
    """
    tables = {}
    for suite_round in rounds:
        train = suite_round.train
        tables[f"train_{suite_round.origin}"] = train.grid.to_frame(
            train.mask, deaths=train.deaths, exposure=train.exposure, rate=train.rates
        )
    cells = [
        suite_round.test.grid.to_frame(suite_round.test.mask).assign(origin=suite_round.origin)
        for suite_round in rounds
    ]
    return tables | {"cells": pd.concat(cells, ignore_index=True)}
