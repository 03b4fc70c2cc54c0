"""How a run comes by its predictor: it trains the configured model, or loads a checkpoint."""

from importlib import import_module
from typing import Any

from omegaconf import DictConfig, OmegaConf

from mortorch.api import load
from mortorch.cli.config.settings import build, plain, split_of
from mortorch.data import MortalityData
from mortorch.errors import MortorchError, warn
from mortorch.evaluation.splitting import Split
from mortorch.evaluation.trial import fit_on, weighted
from mortorch.procedures import Calibrated, TwoWindow
from mortorch.training.fit import prepared
from mortorch.training.fitted import Fitted
from mortorch.training.neural.merging import grow, merge
from mortorch.training.options import Options


def trains(config: DictConfig) -> bool:
    return bool(not config.checkpoint or config.fine_tune)


def reads_covariates(config: DictConfig) -> bool:
    """Whether the key `covariates` reaches the run's model. A configured one has to point to it."""
    if config.checkpoint:
        return _takes_covariates(_checkpoint_of(config), str(config.covariates))
    return bool(config.model) and "${covariates}" in OmegaConf.to_yaml(config.model)


def _takes_covariates(fitted: Fitted, table: str) -> bool:
    declaration = fitted.declaration()
    if declaration.settings is None:  # it declares nothing
        return fitted.with_covariates(table) is not None
    return declaration.data.covariates or any(_takes_covariates(part, table) for part in fitted.holdings().parts)


def model_of(config: DictConfig) -> Any:
    """The configured model, or the fitted one of a checkpoint."""
    if config.checkpoint:
        return _checkpoint_of(config)
    _import_modules(config)
    model = build(config.model)
    if config.two_window is not None:
        model = TwoWindow(model, config.two_window)
    return model if config.intervals.conformal is None else Calibrated(model, **plain(config.intervals.conformal))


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


def _import_modules(config: DictConfig) -> None:
    for module in plain(config.imports):
        try:
            import_module(module)
        except ImportError as error:
            raise MortorchError(f"imports: {error}") from error


def _checkpoint_of(config: DictConfig) -> Fitted:
    _import_modules(config)
    paths = plain(config.checkpoint)
    return merge([load(str(path)) for path in paths]) if isinstance(paths, list) else load(str(paths))
