"""`model=auto`: it decides whether to train, or to take shipped weights."""

from dataclasses import replace

from mortorch._utils.storable import Storable
from mortorch.data import MortalityData
from mortorch.errors import MortorchError, by_number, check_choice, check_type, warn
from mortorch.procedures.auto.fitted import FittedAuto, recent_of
from mortorch.procedures.auto.training import train_members
from mortorch.procedures.baselines.extrapolation import check_intervals, check_options
from mortorch.training.fitted import Procedure, report_empty_cells
from mortorch.training.options import Options
from mortorch.training.storage.shipped_weights import AUTO_BY_LAST_YEAR, read_pretrained

_WEIGHTS = ("auto", "train", "shipped")
_ENOUGH_COUNTRIES, _ENOUGH_YEARS = 20, 20
# They only say how to show and keep a training, if there is one. The command sets the folders for every run.
_HARMLESS_WITHOUT_TRAINING = ("progress", "save_every", "log_dir", "resume_dir")


class Auto(Procedure):
    """The weighted mean of a gated trend and the anchored network, for any ages, groups and population sizes.

    `weights` is "train", "shipped" for the latest shipped weights that have seen no year after the
    data, or "auto". That trains if 20 countries have 20 years each, or if no shipped weights are early
    enough. With `coherent`, rates rise with age from 40, and adult male rates stay above female ones.
    With `pandemic`, the excess of 2020-2022 is taken as passing.
    """

    def __init__(self, weights: str = "auto", coherent: bool = True, pandemic: bool = True) -> None:
        check_choice("model.weights", weights, _WEIGHTS)
        check_type("model.coherent", coherent, bool, "true or false")
        check_type("model.pandemic", pandemic, bool, "true or false")
        self.weights, self.coherent, self.pandemic = weights, coherent, pandemic

    def fit(self, data: MortalityData, options: Options) -> FittedAuto:
        check_intervals(options.intervals, data, "model")
        if (name := self._shipped_for(data)) is None:
            members, summary = train_members(data, options, self.pandemic)
        else:
            _warn_of_unused(options)
            shipped = read_pretrained(name)
            assert isinstance(shipped, FittedAuto)
            members = shipped.members
            summary = {
                "weights": f"{name}, trained on the HMD up to {members.last_year}",
                "members": members.gated.size,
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
        countries = {own for own, count in zip(data.grid.countries, years, strict=True) if count >= _ENOUGH_YEARS}
        trains = self.weights == "train" or (self.weights == "auto" and len(countries) >= _ENOUGH_COUNTRIES)
        return None if trains else name


def _warn_of_unused(options: Options) -> None:
    check_options(options, "model")
    # Shipped weights forecast where the data is, which is the CPU unless the user has moved it.
    trainer = replace(options.trainer, accelerator="auto") if options.trainer.accelerator == "cpu" else options.trainer
    if unused := _changed("trainer", trainer) + _changed("ensemble", options.ensemble):
        names, have = ", ".join(unused), by_number(len(unused), "has", "have")
        warn(f"shipped weights are used, so {names} {have} no effect; model.weights=train trains new ones")


def _changed(group: str, settings: Storable) -> list[str]:
    """The settings that differ from their defaults and are not switched off."""
    defaults = type(settings)().arguments()
    return [
        f"{group}.{name}"
        for name, value in settings.arguments().items()
        if value and value != defaults[name] and name not in _HARMLESS_WITHOUT_TRAINING
    ]
