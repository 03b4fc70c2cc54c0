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
from mortorch.errors import MortorchError, counted, listing
from mortorch.evaluation.splitting import Origins
from mortorch.training.storage.checkpoint import fingerprint

_STAND_IN_EXPOSURE = 1.0  # of a cell whose rate a protocol invents, so that it weighs next to nothing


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


@checked("suite")
@dataclass(frozen=True)
class Suite:
    """A benchmark: who is trained on which cells, and scored on which.

    Args:
        name: What leaderboards and messages call it.
        ages: The first and last age.
        first_year: The year in which every training set begins.
        origins: The last year of each training set.
        horizon: The years that are scored after each origin.
        history: A population takes part at an origin if it has so many years up to it.
        countries: The countries; None for all that do not overlap.
        open_age: Whether the last age takes all higher ones.
        zeros: What stands in for a rate of 0, in training and test years alike: nothing, the "mean" over the countries,
            or a number.
        most: A cap on the rates.
        metric: The score that ranks.
        figures: The definitions of a published protocol's scores, by name.
        published: That protocol's results, by model and figure.
        entries: The arguments with which a model of that name was run there.
    """

    name: str
    ages: Range
    first_year: Natural
    origins: Origins
    horizon: Count
    history: Count
    countries: str | Sequence[str] | None = None
    open_age: bool = False
    zeros: Literal["mean"] | NonNegative | None = None
    most: NonNegative | None = None
    metric: str = "crps"
    figures: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    published: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    entries: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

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
        """The settings in which it differs from the suite that ships under its name."""
        if self.name not in names_in("suite"):
            return []
        shipped = self.named(self.name)
        return [
            f"suite.{setting.name}"
            for setting in fields(self)
            if getattr(self, setting.name) != getattr(shipped, setting.name)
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

    def read(self, path: str | Path) -> MortalityData:
        """The suite's populations and ages from an HMD download.

        Args:
            path: The folder or archive.
        """
        return read(path, self.countries, ages=None if self.open_age else self.ages)

    def rounds(self, data: MortalityData) -> list[Round]:
        """The training and test data of each origin.

        Args:
            data: The populations, with all their years.
        """
        data = self._on_its_grid(data)
        # The mean over countries is taken year by year, so no test year reaches a training year.
        data = self._with_stand_ins(data) if self.zeros or self.most else data
        return [self._round(data, origin) for origin in self.origins]

    def _on_its_grid(self, data: MortalityData) -> MortalityData:
        data.require_exposure(f"suite={self.name}")
        data.grid.require_single_years(f"suite={self.name}")
        data = data.select(countries=self.countries, years=(self.first_year, max(self.origins) + self.horizon))
        first, last = self.ages
        data = data.group_ages(range(first, last + 1)) if self.open_age else data.select(ages=self.ages)
        if (data.ages[0], data.ages[-1]) != (first, last):
            raise MortorchError(f"suite={self.name} needs the ages {first}-{last}, unlike {data}")
        return data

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

    def _round(self, data: MortalityData, origin: int) -> Round:
        if not data.years[0] + self.history - 1 <= origin < data.years[-1]:
            raise MortorchError(
                f"the origin {origin} needs {counted(self.history, 'year')} up to it and one after, unlike {data}"
            )
        recent = data.select(years=(origin - self.history + 1, origin)).mask.any(1).all(1)
        names = [name for name, has_history in zip(data.populations, recent.tolist(), strict=True) if has_history]
        if not names:
            raise MortorchError(
                f"none of {listing(data.populations)} has the {counted(self.history, 'year')} up to {origin}"
            )
        test = data.select(names, years=(origin + 1, origin + self.horizon))
        scored = test.observed_populations
        return Round(
            origin, self.horizon, data.select(names, years=(data.years[0], origin)).trimmed(), test.select(scored)
        )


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
