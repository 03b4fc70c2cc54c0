"""The type and range of each setting that the command reads itself, or that reaches the library only after a fit.

Models, dynamics, losses and the other groups go to constructors that check their arguments before anything trains.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

from omegaconf import DictConfig, OmegaConf

from mortorch._utils import limits
from mortorch._utils.arguments import AtLeast, Count, Natural, NonNegative, Share, Wanted, check_argument
from mortorch.cli.config.data_source import READING_TYPES, SELECTION_TYPES
from mortorch.cli.config.settings import plain
from mortorch.data.grid import FirstAges, Range, check_range
from mortorch.data.readers.settings import Names
from mortorch.errors import MortorchError, check_choice, listing
from mortorch.evaluation.ranking.table import RANKINGS
from mortorch.evaluation.scores.metrics import GROUPINGS
from mortorch.forecast.transforms.sums import Groups

NO_TRANSFORM = {**dict.fromkeys(("pool", "improvement", "long_term_rate", "taper", "scale")), "years": 20}
_ABSENT = object()

_Group = Mapping[Any, Any]
_Path = Annotated[str | int, Wanted("a path")]  # YAML reads the folder 2024 as a number
_Years = Annotated[Sequence[Natural], Wanted("a list of years")]
_ByCell = Annotated[float | str, Wanted("a number or the path of a table")]
_ImportPath = Annotated[str, Wanted("an import path, such as my_module.name")]
_Dynamics = Annotated[_Group, Wanted("chosen as in dynamics@cohort_dynamics=rw or dynamics@deviation_dynamics=rw")]

# By group, and each group after the one that holds it.
_TYPES: dict[str, dict[str, Any]] = {
    "": {
        **dict.fromkeys(("data", "constraints", "ensemble", "intervals", "trainer", "life_expectancy"), _Group),
        "transform": _Group,
        **dict.fromkeys(("model", "dynamics", "valuation", "adjust", "suite", "study", "published"), _Group | None),
        **dict.fromkeys(("fine_tune", "overwrite", "report", "workbook", "explain", "describe"), bool),
        "deviation_dynamics": _Dynamics | None,
        "cohort_dynamics": _Dynamics | None,
        "horizon": Count | None,
        "two_window": Count | None,
        "reconcile": Annotated[bool | Groups, Wanted("true, false, regions, causes, sexes or a mapping of sums")]
        | None,
        "validation": Annotated[Count, Wanted("the number of last training years, at least 1")] | None,
        "covariates": _Path | None,
        "checkpoint": Annotated[_Path | Sequence[_Path], Wanted("a path, shipped weights or a list of paths")] | None,
        "update": _Path | None,
        "grow": Count | None,
        "imports": Sequence[_ImportPath],
        "output_dir": _Path,
        "compare": Annotated[str | Sequence[str | _Group | None] | _Group, Wanted("a list or mapping of models")]
        | None,
        "gather": _Path | None,
        "metric": Annotated[str, Wanted("the name of a score, such as mdape")],
        "compare_by": Literal[GROUPINGS] | None,
        "baseline": Annotated[str | int, Wanted("the label of an entry")] | None,
        "stored": bool | None,
        "needs": str | None,
        "explicit": Sequence[str] | None,
    },
    "data": {
        **READING_TYPES,
        **SELECTION_TYPES,
        **dict.fromkeys(("train_years", "validation_years", "test_years", "test_ages"), Range | None),
        "path": _Path | None,
        "weekly": _Path | None,
        "age_groups": Annotated[FirstAges, AtLeast(1)] | None,
        "last_years": Count | None,
        "read_until": Count | None,
        "exclude_years": _Years | None,
        "clip_cohorts": Natural | None,
        "origins": _Years | None,
        "folds": Annotated[int, AtLeast(2)] | Literal[0] | None,
        "test_countries": Names | None,
    },
    "life_expectancy": {"ages": Annotated[Sequence[Natural], AtLeast(1)] | None, "paths": Count | None},
    "transform": {
        **dict.fromkeys(("improvement", "long_term_rate", "scale"), _ByCell | None),
        "pool": Groups | None,
        "years": Natural,
        "taper": Range | None,
    },
    "valuation": {
        **dict.fromkeys(("close", "close_if_needed", "observed", "capital", "one_year", "sensitivity"), bool),
        "method": Literal["paths", "bounds"],
        "close_ages": Range,
        "capital_level": Share,
        "one_year_paths": Count,
        "quantity": _Group,
    },
    "adjust": {
        **READING_TYPES,
        **SELECTION_TYPES,
        "to": Literal["base_table", "experience"],
        "path": _Path,
        "year": Annotated[Count, Wanted("the year of the base table")],
        "measure_from": Literal["year", "trend"] | None,
        "years": Range | None,
        "spread": Annotated[NonNegative, Wanted("a number of at least 0, or inf")],
    },
    "intervals": {"conformal": _Group | None},
    "intervals.conformal": {"horizon": Count, "origins": Count, "step": Count, "last_years": Count | None},
    "trainer": {"resume_dir": _Path | None},
    "suite": {"model": _ImportPath | None, "export": bool, "metric": Literal[RANKINGS]},
    "study": {"function": _ImportPath},
}
_LIMITS = {"horizon": limits.HORIZON, "life_expectancy.paths": limits.PATHS, "grow": limits.MEMBERS}
# The groups that no constructor sees, which would refuse a key that it does not know.
_READ_BY_THE_COMMAND = ("data", "life_expectancy", "valuation", "adjust", "transform")


def check_settings(config: DictConfig) -> None:
    """Raises an error that names the first key with a wrong value, or the keys that contradict each other."""
    for group, types in _TYPES.items():
        for name, annotation in types.items():
            key = f"{group}.{name}".removeprefix(".")
            value = OmegaConf.select(config, key, default=_ABSENT) if _holds(config, group) else _ABSENT
            if value is not _ABSENT:
                _check_value(key, value, annotation)
    for name in config.intervals.get("conformal") or ():
        check_choice("a key of intervals.conformal", name, tuple(_TYPES["intervals.conformal"]))
    # In a comparison, the entries may name the checkpoints.
    needing = [key for key in ("fine_tune", "grow") if config[key]]
    if needing and not (config.checkpoint or config.compare):
        raise MortorchError(f"{listing(needing)} can only be set with checkpoint=...")


def unknown_keys(config: DictConfig) -> list[str]:
    """Those that a `+` or a config file has added to a group in which nothing reads them."""
    groups = (group for group in _READ_BY_THE_COMMAND if _holds(config, group))
    return [f"{group}.{name!s}" for group in groups for name in config[group] if name not in _TYPES[group]]


def _holds(config: DictConfig, group: str) -> bool:
    return not group or bool(OmegaConf.select(config, group))


def _check_value(key: str, node: Any, annotation: Any) -> None:
    # What a group or a comparison holds may be resolvable only later, in each entry.
    is_nested = key == "compare" or annotation in (_Group, _Group | None)
    value: Any = OmegaConf.to_container(node) if is_nested and OmegaConf.is_config(node) else plain(node)
    if key == "adjust.spread" and value == math.inf:
        return
    check_argument(key, value, annotation)
    if value is not None and annotation in (Range, Range | None):
        check_range(key, value)
    if value is not None and key in _LIMITS:
        limits.check_limit(key, value, _LIMITS[key])
