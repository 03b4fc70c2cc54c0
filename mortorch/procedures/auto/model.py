"""`model=auto`: it decides whether to train, or to take shipped weights."""

from dataclasses import replace
from typing import Literal

from mortorch._utils.arguments import (
    checked,
)
from mortorch.data import MortalityData
from mortorch.errors import MortorchError
from mortorch.models.declaration import ENSEMBLE_TRAINING, Condition, Declaration, only_if
from mortorch.procedures.auto.fitted import DECLARATION, FittedAuto, recent_of
from mortorch.procedures.auto.training import train_members
from mortorch.training.fitted import Procedure, report_empty_cells
from mortorch.training.options import Options
from mortorch.training.storage.shipped_weights import AUTO_BY_LAST_YEAR, read_pretrained

_ENOUGH_COUNTRIES, _ENOUGH_YEARS = 20, 20


@checked("model")
class Auto(Procedure):
    """The weighted mean of a gated trend and the anchored network, for any ages, groups and population sizes.

    Args:
        weights: "train" trains on the data, and "shipped" takes the latest shipped weights that have seen no year
            after it. "auto" trains if 20 countries have 20 years each, or if no shipped weights are early enough.
        coherent: Whether rates rise with age from 40, and adult male rates stay above female ones.
        pandemic: Whether the excess of 2020-2022 is taken as passing.
    """

    def __init__(
        self, weights: Literal["auto", "train", "shipped"] = "auto", coherent: bool = True, pandemic: bool = True
    ) -> None:
        self.weights, self.coherent, self.pandemic = weights, coherent, pandemic

    def declaration(self) -> Declaration:
        trains = Condition(
            lambda given: self._shipped_for(given["data"]) is None,
            "shipped weights are used; model.weights=train trains new ones",
        )
        return DECLARATION.using(only_if(trains, ENSEMBLE_TRAINING))

    def fit(self, data: MortalityData, options: Options) -> FittedAuto:
        if (name := self._shipped_for(data)) is None:
            members, summary = train_members(data, options, self.pandemic)
        else:
            shipped = read_pretrained(name)
            assert isinstance(shipped, FittedAuto)
            members = shipped.members
            summary = {
                "weights": f"{name}, trained on the HMD up to {members.last_year}",
                "members": members.gated.size,
                "pretrained": True,
            }
        kept = replace(options, weights=None, validation=None).detached()
        recent = recent_of(data)
        summary |= report_empty_cells(recent if name else data)
        return FittedAuto(data.grid, kept, summary, members, recent, self.coherent, self.pandemic)

    def _shipped_for(self, data: MortalityData) -> str | None:
        last = data.grid.last_year
        name = next((AUTO_BY_LAST_YEAR[year] for year in sorted(AUTO_BY_LAST_YEAR)[::-1] if year <= last), None)
        if self.weights == "shipped" and name is None:
            raise MortorchError(
                f"the data ends in {last}, but the earliest shipped weights have seen {min(AUTO_BY_LAST_YEAR)}; "
                "set model.weights=train"
            )
        years = (data.mask.any(1).sum(1) * data.grid.year_step).tolist()
        countries = {
            country for country, count in zip(data.grid.countries, years, strict=True) if count >= _ENOUGH_YEARS
        }
        trains = self.weights == "train" or (self.weights == "auto" and len(countries) >= _ENOUGH_COUNTRIES)
        return None if trains else name
