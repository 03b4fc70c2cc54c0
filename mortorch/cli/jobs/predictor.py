"""How a run comes by its predictor: it trains the configured model, or loads a checkpoint."""

import copy
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from mortorch.actuarial.history import held_histories, with_parts
from mortorch.cli.config.data_source import READING_TYPES
from mortorch.cli.config.saved_settings import checkpoint_of, given_settings, import_modules
from mortorch.cli.config.settings import build, data_of, options_of, plain, split_of
from mortorch.cli.jobs.selection import SavedForecast, part_to_show, selected
from mortorch.data import MortalityData
from mortorch.errors import MortorchError, MortorchWarning, warn
from mortorch.evaluation.splitting import DEFAULT_HORIZON, Split
from mortorch.evaluation.trial import fit_on, weighted
from mortorch.procedures import Calibrated, Reconciled, TwoWindow
from mortorch.training.fit import prepared
from mortorch.training.fitted import Fitted
from mortorch.training.neural.merging import RECIPE, grow
from mortorch.training.options import Options
from mortorch.training.reuse import NOT_REFITTED, reused_with
from mortorch.training.storage.shipped_weights import is_shipped

# What has no effect while a checkpoint forecasts from the data that it holds.
_OF_A_SOURCE = (
    *READING_TYPES,
    "weekly",
    "age_groups",
    "train_years",
    "last_years",
    "exclude_years",
    "clip_cohorts",
    "test_ages",
)


def trains(config: DictConfig) -> bool:
    return bool(not config.checkpoint or config.fine_tune)


def reads_covariates(config: DictConfig) -> bool:
    """Whether the key `covariates` reaches the run's model. A configured one has to point to it."""
    if config.checkpoint:
        return _takes_covariates(checkpoint_of(config), str(config.covariates))
    return bool(config.model) and "${covariates}" in OmegaConf.to_yaml(config.model)


def _takes_covariates(fitted: Fitted, table: str) -> bool:
    declaration = fitted.declaration()
    if declaration.settings is None:  # it declares nothing
        return fitted.with_covariates(table) is not None
    return declaration.data.covariates or any(_takes_covariates(part, table) for part in fitted.holdings().parts)


def model_of(config: DictConfig) -> Any:
    """The configured model, or the fitted one of a checkpoint."""
    if config.checkpoint:
        fitted = checkpoint_of(config)
        _refuse_simulated_data(config, fitted)
        return fitted if trains(config) else reused_with(fitted, _changes(config))[0]
    import_modules(config)
    model = build(config.model)
    if config.two_window is not None:
        model = TwoWindow(model, config.two_window)
    if config.reconcile:
        model = Reconciled(model, None if config.reconcile is True else plain(config.reconcile))
    return model if config.intervals.conformal is None else Calibrated(model, **plain(config.intervals.conformal))


def _changes(config: DictConfig) -> dict[str, Any]:
    """The settings that the user gives to a checkpoint."""
    names = [name for name in given_settings(config) if name not in ("model", "validation")]
    if config.grow:  # the new members train with these
        names = [name for name in names if not name.startswith("trainer.") or name.partition(".")[2] in RECIPE]
    values = options_of(config, Path()).by_name() if names else {}
    return {name: values[name] for name in names}


def idle_for_checkpoint(config: DictConfig) -> dict[str, str]:
    """The settings that would need another fit, or other data than the checkpoint's."""
    idle = {"model": "the checkpoint holds the model"} if "model" in given_settings(config) else {}
    if trains(config):
        return idle
    fitted = checkpoint_of(config)
    idle |= reused_with(fitted, _changes(config))[1]
    if uses_held_data(config, fitted):
        names, reason = list(_OF_A_SOURCE), "without data.path, a checkpoint forecasts from the data that it holds"
    elif config.grow or config.suite:
        return idle
    else:
        names, reason = ["clip_cohorts"], NOT_REFITTED
        if all(part.holdings().continues != "data" for part in with_parts(fitted)):
            names += ["train_years", "last_years", "exclude_years"]
        if plain(config.data.train_years) == [fitted.grid.years[0], fitted.grid.last_year]:
            names = [name for name in names if name != "train_years"]
    return idle | {f"data.{name}": reason for name in names if config.data.get(name)}


def _need_for_data(config: DictConfig) -> str:
    """What the run does that a checkpoint's own data cannot serve. A network holds only its last years."""
    needs = {
        "fine_tune=true": config.fine_tune,
        "grow": config.grow,
        "a suite": config.suite,
        "data.validation_years": config.data.validation_years,
        "data.test_years": config.data.test_years,
    }
    return next((name for name, is_asked in needs.items() if is_asked), "")


def _refuse_simulated_data(config: DictConfig, fitted: Fitted) -> None:
    """Without `data.path` the data is simulated, which a model of real populations must not take for theirs."""
    if config.data.path is not None or fitted.grid.simulated:
        return
    if is_shipped(config.checkpoint):
        if config.fine_tune:
            warn(f"{config.checkpoint} is fine-tuned on the simulated example; for real populations, add data.path=...")
    elif need := _need_for_data(config) or ("" if fitted.holds_data and _held_data(fitted) else "its forecast"):
        raise MortorchError(
            f"checkpoint={config.checkpoint} was fitted to real data, and does not hold the years that {need} needs; "
            "add data.path=..."
        )


def uses_held_data(config: DictConfig, fitted: Fitted) -> bool:
    """Whether the run reads no data. A checkpoint of the simulated example turns to that for what it lacks."""
    if not config.checkpoint or config.data.path is not None or _need_for_data(config) or not fitted.holds_data:
        return False
    if (held := _held_data(fitted)) is None or not fitted.grid.simulated:
        return held is not None
    given = plain(config.data)
    try:
        held.select(countries=given["countries"], sexes=given["sexes"])
    except MortorchError:
        return False
    return not (given["train_years"] or (config.valuation and config.valuation.get("observed")))


def _held_data(fitted: Fitted) -> MortalityData | None:
    histories = held_histories(fitted)
    return max(histories, key=lambda history: (len(history.populations), len(history.years)), default=None)


def run_split(config: DictConfig, model: Any) -> Split:
    """The split of a single run. A checkpoint forecasts as far as its run did, unless the settings say how far."""
    if not config.checkpoint:
        return split_of(config, data_of(config))
    saved = SavedForecast.of(config, model)
    if uses_held_data(config, model) and (held := _held_data(model)) is not None:
        part = replace(part_to_show(config, held, saved), reading=None)
        return Split(part, part, None, config.horizon or saved.horizon or DEFAULT_HORIZON, part, "test", part)
    split = split_for(config, model, data_of(config))
    if _shows_fewer_ages(config, model):
        all_ages = copy.deepcopy(config)
        all_ages.data.ages = None
        with warnings.catch_warnings(action="ignore", category=MortorchWarning):
            split = replace(split, origin=split_for(all_ages, model, data_of(all_ages)).origin)
    return split if split.test or config.horizon else replace(split, horizon=saved.horizon or split.horizon)


def _shows_fewer_ages(config: DictConfig, fitted: Fitted) -> bool:
    """A network that was trained on more ages than `data.ages` still reads them all."""
    if (
        trains(config)
        or config.grow
        or not (config.data.ages and fitted.holds_data and fitted.holdings().has_fixed_ages)
    ):
        return False
    first, last = config.data.ages
    return bool(first > fitted.grid.ages[0] or last < fitted.grid.ages[-1])


def shown_predictor(config: DictConfig, fitted: Fitted, split: Split) -> Fitted:
    """The predictor of the populations and ages that the run shows."""
    if trains(config) or not fitted.holds_data:
        return fitted
    if uses_held_data(config, fitted):
        return selected(fitted, split.origin.grid)
    return (
        selected(fitted, replace(split.whole.grid, populations=split.origin.populations))
        if config.data.ages
        else fitted
    )


def split_for(config: DictConfig, model: Any, data: MortalityData) -> Split:
    """The run's split. Without `data.ages`, the checkpoint of a network takes the ages that it knows."""
    if not config.checkpoint or config.data.ages is not None or not model.holdings().has_fixed_ages:
        return split_of(config, data)
    known = model.grid
    first, last = known.ages[0], known.ages[-1]
    has_others = data.ages[0] < first or data.ages[-1] > last
    if not has_others or not any(first <= age <= last for age in data.ages):
        return split_of(config, data, keep_ages=data.ages == known.ages and known.last_age is not None)
    if known.last_age is None and data.grid.last_age is None and data.has_exposure and last in data.ages:
        data = data.group_ages([age for age in data.ages if age <= last])
    data = data.select(ages=(first, last))
    if config.data.path is not None or model.grid.simulated or trains(config):
        labels = data.grid.age_labels
        warn(f"ages {labels[0]} to {labels[-1]} are used, as the checkpoint knows no others; data.ages sets a range")
    return split_of(config, data, keep_ages=True)


def predictor_of(config: DictConfig, model: Any, split: Split, options: Options) -> Fitted:
    fitted = fit_on(split, model, options) if trains(config) else model
    if config.grow is None:
        return fitted
    counted, _ = prepared(split.train, weighted(split, split.train, options))
    return grow(fitted, counted, config.grow, options.trainer)


def with_covariates(config: DictConfig, fitted: Fitted) -> Fitted:
    """A checkpoint takes the run's covariates, for the forecast and for those that a valuation makes."""
    if not config.checkpoint or config.covariates is None:
        return fitted
    return fitted.with_covariates(str(config.covariates)) or fitted
