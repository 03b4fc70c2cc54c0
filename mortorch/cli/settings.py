"""From a Hydra config to the library's objects."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from mortorch import limits
from mortorch.data import MortalityData, cell_weights, extend, read, read_weekly, simulate
from mortorch.data.grid import check_range
from mortorch.errors import MortorchError, as_list, check_count, listing, warn
from mortorch.models import Constraints
from mortorch.training.options import Ensemble, Intervals, Options, Trainer

DEFAULT_HORIZON = 30
DEFAULT_BACKTEST_HORIZON = 10


def plain(node: Any) -> Any:
    return OmegaConf.to_container(node, resolve=True, throw_on_missing=True) if OmegaConf.is_config(node) else node


def build(node: DictConfig | None) -> Any:
    """The object that a node's `_target_` names; None for an empty node."""
    return instantiate(node, _convert_="all") if node else None


def _settings(kind: Any, config: DictConfig, group: str, **more: Any) -> Any:
    try:
        return kind(**{key: own for key, own in plain(config[group]).items() if key != "conformal"} | more)
    except TypeError as error:
        raise MortorchError(f"{group}: {error}") from error


def options_of(config: DictConfig, folder: Path) -> Options:
    folders = {
        "log_dir": str(folder / "tensorboard"),
        "resume_dir": str(config.trainer.resume_dir or folder / "resume"),
    }
    return Options(
        loss=build(config.loss),
        dynamics=build(config.dynamics),
        deviation_dynamics=build(config.deviation_dynamics),
        cohort_dynamics=build(config.cohort_dynamics),
        constraints=_settings(Constraints, config, "constraints"),
        jump_off=config.jump_off,
        intervals=_settings(Intervals, config, "intervals"),
        ensemble=_settings(Ensemble, config, "ensemble"),
        trainer=_settings(Trainer, config, "trainer", **folders),
        seed=config.seed,
    )


def data_of(config: DictConfig) -> MortalityData:
    """All years of the configured populations and ages."""
    given = plain(config.data)
    countries, sexes = given["countries"], given["sexes"]
    if given["path"] is None:
        data = simulate().select(countries=None if countries in ("all", ["all"]) else countries, sexes=sexes)
    else:
        data = read(
            str(given["path"]),
            countries,
            sexes,
            **{key: given[key] for key in ("columns", "quantity", "decimal", "encoding")},
        )
    if given["weekly"]:
        data = extend(data, read_weekly(given["weekly"], sexes=[sex for sex in dict.fromkeys(data.grid.sexes) if sex]))
    if given["age_groups"] is not None:
        as_list("data.age_groups", given["age_groups"])
        data = data.group_ages(given["age_groups"])
    return _within(data, "ages", given["ages"])


def _within(data: MortalityData, axis: str, bounds: Any) -> MortalityData:
    part = data.select(**{axis: bounds})
    grid = data.grid
    first, last = (
        (grid.ages[0], grid.last_age or limits.AGE)
        if axis == "ages"
        else (grid.years[0], grid.years[-1] + grid.year_step - 1)
    )
    if bounds and (bounds[0] < first or bounds[1] > last):
        warn(f"{axis} {bounds[0]}-{bounds[1]} were asked for, but the data has only {first}-{last}")
    return part


@dataclass(frozen=True)
class Split:
    """`origin` holds the training years of the populations to forecast, `test` the cells to score.

    `past` is `train` before `data.last_years` cuts it. `purpose` is "test" or "validation". `whole`
    has all years, on the same ages.
    """

    train: MortalityData
    origin: MortalityData
    test: MortalityData | None
    horizon: int
    past: MortalityData
    purpose: str
    whole: MortalityData


def _with_populated_ages(data: MortalityData, train: MortalityData, past: MortalityData) -> list[MortalityData]:
    """Sums the oldest ages, at which some population is hardly ever alive in training, into the open group."""
    populated = (2 * train.mask.sum(2) >= train.mask.any(1).sum(1, keepdim=True)).all(0).tolist()
    if populated[-1] or not any(populated):
        return [data, train, past]
    ages = data.ages[: len(populated) - populated[::-1].index(True)]
    warn(f"few people reach the oldest ages, so they are summed to {ages[-1]}+; data.ages sets another range")
    return [own.group_ages(ages) for own in (data, train, past)]


def split_of(config: DictConfig, data: MortalityData) -> Split:
    given = plain(config.data)
    train_years = given["train_years"] and check_range("data.train_years", given["train_years"])
    test_years = given["test_years"] and check_range("data.test_years", given["test_years"])
    if test_years and train_years and test_years[0] <= train_years[1]:
        raise MortorchError(
            f"the test years {test_years[0]}-{test_years[1]} must come after the training years "
            f"{train_years[0]}-{train_years[1]}, without overlap"
        )
    purpose = "validation" if given["validation_years"] else "test"
    if purpose == "validation":
        held = check_range("data.validation_years", given["validation_years"])
        end = train_years[1] if train_years else test_years[0] - 1 if test_years else data.years[-1]
        if held[1] > end:
            raise MortorchError(
                f"the validation years {held[0]}-{held[1]} must lie within the training years, up to {end}"
            )
        # A run that validates never looks at the test years.
        train_years, test_years = train_years and (train_years[0], held[0] - 1), held
    if test_years and not train_years:
        if test_years[0] <= data.years[0]:
            raise MortorchError(f"no training years lie before {test_years[0]}; the data begins in {data.years[0]}")
        train_years = data.years[0], min(test_years[0] - 1, data.years[-1])
    train = past = _within(data, "years", train_years).trimmed()
    if given["last_years"] is not None:
        check_count("data.last_years", given["last_years"])
        train = train.select(years=(train.years[-1] - given["last_years"] + 1, train.years[-1]))
    present = [name for name, cells in zip(train.populations, train.mask, strict=True) if cells.any()]
    if given["countries"] in (None, "all", ["all"]) and len(present) < len(train.populations):
        warn(
            f"left out for lack of training years: {listing(name for name in train.populations if name not in present)}"
        )
        train = train.select(present)
    if given["ages"] is None and data.has_exposure and data.grid.last_age is None:
        data, train, past = _with_populated_ages(data, train, past)
    # Every model jumps off from the last year that counts.
    counted = train.masked(cell_weights(train, given["exclude_years"] or ()) == 0).trimmed()
    origin = train.select(countries=given["test_countries"], years=(train.years[0], counted.years[-1]))
    horizon, test = config.horizon, None
    if horizon is not None:
        limits.check_size("the horizon", horizon, limits.HORIZON)
    if test_years:
        horizon = max(horizon or 1, (test_years[1] - origin.trimmed().years[-1]) // data.grid.year_step)
        limits.check_size("the horizon that data.test_years implies", horizon, limits.HORIZON)
        test = _within(data.select(origin.populations, ages=given["test_ages"]), "years", test_years).trimmed()
    return Split(train, origin, test, horizon or DEFAULT_HORIZON, past, purpose, data)
