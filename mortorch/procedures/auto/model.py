"""`model=auto`: it decides whether to train, or to take shipped weights."""

from functools import partial
from typing import Any, ClassVar, Literal

from torch import nn

from mortorch._utils.arguments import checked
from mortorch.data import MortalityData
from mortorch.errors import MortorchError
from mortorch.models.declaration import ENSEMBLE_TRAINING, Condition, Declaration, only_if
from mortorch.models.neural.panel_filter.network import PanelFilter
from mortorch.procedures.auto.fitted import DECLARATION, TRAINING, FittedPanelFilter
from mortorch.procedures.auto.predictor import recent_of
from mortorch.procedures.auto.version_1 import fitted as version_1
from mortorch.procedures.auto.version_1.training import train_members
from mortorch.training.empty_cells import report_empty_cells
from mortorch.training.fitted import Fitted
from mortorch.training.options import Options
from mortorch.training.procedure import Procedure
from mortorch.training.storage.shipped_weights import AUTO_BY_LAST_YEAR, AUTO_V2_BY_LAST_YEAR, read_pretrained

_ENOUGH_COUNTRIES, _ENOUGH_YEARS = 20, 20
_PHASING_IN_YEARS = 8


@checked("model")
class Auto(Procedure):
    """The recommended model: one pretrained network that reads a whole panel, and gives joint paths.

    It takes any ages, groups and population sizes. `PanelFilter` describes the network.

    Args:
        weights: "train" trains on the data, and "shipped" takes the latest shipped weights that have seen no year
            after it. "auto" trains only if none are early enough; version 1 also does if 20 countries have 20 years.
        coherent: Whether rates rise with age from 40, and adult male rates stay above female ones.
        pandemic: Whether the excess of 2020-2022 is taken as passing.
        version: 1 is the former design, which forecasts each population alone by the weighted mean of a gated trend
            and the anchored network.
    """

    _former_values: ClassVar[dict[str, Any]] = {"version": 1}

    def __init__(
        self,
        weights: Literal["auto", "train", "shipped"] = "auto",
        coherent: bool = True,
        pandemic: bool = True,
        version: Literal[1, 2] = 2,
    ) -> None:
        self.weights, self.coherent, self.pandemic, self.version = weights, coherent, pandemic, version

    def declaration(self) -> Declaration:
        trains = Condition(
            lambda given: self._shipped_for(given["data"]) is None,
            "shipped weights are used; model.weights=train trains new ones",
        )
        if self.version == 1:
            return version_1.DECLARATION.using(only_if(trains, ENSEMBLE_TRAINING))
        return DECLARATION.using(only_if(trains, TRAINING))

    def fit(self, data: MortalityData, options: Options) -> Fitted:
        if name := self._shipped_for(data):
            return self._with_shipped(name, data, options)
        if self.version == 1:
            members, summary = train_members(data, options, self.pandemic)
            summary |= report_empty_cells(data)
            return version_1.FittedAuto(**self._fields(data, options, summary), members=members)
        from mortorch.procedures.auto.training import trained  # imports Lightning

        return trained(None, data, options, self.pandemic, partial(self._with_network, data, options))

    def trainable(self, data: MortalityData, options: Options) -> nn.Module:
        from mortorch.procedures.auto.training import AutoModule  # imports Lightning

        if name := self._shipped_for(data):
            return self._with_shipped(name, data, options).trainable(data, options)
        return AutoModule(None, data, options, self.pandemic, partial(self._with_network, data, options))

    def _with_network(
        self, data: MortalityData, options: Options, network: PanelFilter, summary: dict[str, Any]
    ) -> Fitted:
        return FittedPanelFilter(**self._fields(data, options, summary), network=network)

    def _with_shipped(self, name: str, data: MortalityData, options: Options) -> Fitted:
        shipped = read_pretrained(name) if self.version == 1 else _phased_in(name, data.grid.last_year)
        summary = {key: value for key, value in shipped.summary.items() if key in ("weights", "members")}
        summary["pretrained"] = True
        if self.version == 1:  # version 2 takes a count of 0 as it is
            summary |= report_empty_cells(recent_of(data))
        return shipped.with_arguments(**self._fields(data, options, summary))

    def _fields(self, data: MortalityData, options: Options, summary: dict[str, Any]) -> dict[str, Any]:
        predictor = version_1.FittedAuto if self.version == 1 else FittedPanelFilter
        return predictor.fields_for(data, options, summary, self.coherent, self.pandemic)

    def _shipped_for(self, data: MortalityData) -> str | None:
        last, names = data.grid.last_year, AUTO_BY_LAST_YEAR if self.version == 1 else AUTO_V2_BY_LAST_YEAR
        name = next((names[year] for year in sorted(names, reverse=True) if year <= last), None)
        if self.weights == "shipped" and name is None:
            raise MortorchError(
                f"the data ends in {last}, but the earliest shipped weights have seen {min(names)}; "
                "set model.weights=train"
            )
        trains = self.weights == "train" or (self.weights == "auto" and self.version == 1 and _is_enough(data))
        return None if trains else name


def _phased_in(name: str, last_year: int) -> Fitted:
    """The newest weights take over from those before in steps, so that no valuation jumps when a year is added."""
    shipped, (earlier_year, newest_year) = read_pretrained(name), sorted(AUTO_V2_BY_LAST_YEAR)[-2:]
    share = (last_year - newest_year + 1) / _PHASING_IN_YEARS
    if not 0 < share < 1:
        return shipped
    earlier = AUTO_V2_BY_LAST_YEAR[earlier_year]
    start, network = read_pretrained(earlier).module.state_dict(), shipped.module
    # The newest were trained on from the earlier ones, so all that lies between them is sound too.
    network.load_state_dict({key: start[key].lerp(end, share) for key, end in network.state_dict().items()})
    described = f"{shipped.summary['weights']}, and mixed with {1 - share:.0%} of {earlier}"
    return shipped.with_arguments(network=network.requires_grad_(False), summary={"weights": described})


def _is_enough(data: MortalityData) -> bool:
    """For version 1 to train on."""
    years = (data.mask.any(1).sum(1) * data.grid.year_step).tolist()
    countries = {country for country, count in zip(data.grid.countries, years, strict=True) if count >= _ENOUGH_YEARS}
    return len(countries) >= _ENOUGH_COUNTRIES
