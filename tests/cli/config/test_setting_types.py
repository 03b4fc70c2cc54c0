"""Any key of the packaged configs, given a wrong value, gets one line that names it before anything trains."""

import copy
import math
import random
from pathlib import Path

import pytest
from hydra.utils import get_method
from omegaconf import OmegaConf

from mortorch.cli.config.setting_types import check_settings
from mortorch.cli.config.settings import options_of, plain
from mortorch.cli.jobs.predictor import model_of
from mortorch.cli.jobs.search import OptunaSearch
from mortorch.cli.messages import one_line
from mortorch.cli.outputs.valuation import quantity_of
from mortorch.cli.studies.study import Study
from mortorch.errors import MortorchError
from mortorch.evaluation.suites import Suite
from tests.helpers import ROOT, config_of

# The launchers' keys are Hydra's, and a search's are those of the sweeper.
FILES = sorted(file for file in ROOT.glob("conf/*/*.yaml") if file.parent.name not in ("launcher", "search"))
WRONG_FOR_ALL = [math.nan, [[None], -0.5]]
WRONG_BY_TYPE = {
    bool: ["maybe", -0.5, 2],
    int: ["many", True, -7, 2.5],
    float: ["many", True, -7.5],
    str: [-7.5, True],
    list: [True, -7.5],
    type(None): [],
}
NOT_WRONG = [("model.hunt_villegas", "maybe")]  # which may be the name of a population
MANDATORY = {
    "base_table": ["adjust.path=table.csv", "adjust.year=2020"],
    "experience": ["adjust.path=fund.csv"],
    "divergence_index": ["valuation.quantity.first=A", "valuation.quantity.second=B"],
}
SMALL = "data.countries=[simulated_A] data.ages=[60,74]"


def settings_in(node, prefix=""):
    """Dotted keys with their values. A mapping whose keys the user chooses is one setting."""
    for name, value in node.items():
        is_free = name in ("published", "compare", "figures", "entries", "last_years", "module", "factor_model")
        if isinstance(value, dict) and value and not is_free:
            yield from settings_in(value, f"{prefix}{name}.")
        elif not name.startswith("_") and value != "${covariates}":  # an error names the key that is linked
            yield f"{prefix}{name}", value


def wrong_values(default):
    return WRONG_FOR_ALL + WRONG_BY_TYPE.get(type(default), [])


def prepare(config):
    """What a job does with its settings before it trains."""
    check_settings(config)
    options = options_of(config, Path())
    model_of(config)
    if config.valuation:
        quantity_of(config.valuation.quantity)
    if config.suite:
        Suite.of(plain(config.suite))
    if config.study:
        settings = plain(config.study)
        get_method(settings.pop("function"))(Study(config, None, options, {}), **settings)


def fault_of(key, value, attempt):
    """What is wrong with the answer to this value; None if that is one line with the key."""
    try:
        attempt()
    except Exception as error:
        line = one_line(error)
        return None if line and key in line and "\n" not in line else f"{key}={value}: {line or repr(error)}"
    return f"{key}={value} is accepted"


def faults_in(file, choose):
    """Of the keys that a choice brings, or with no file of the default config."""
    words = [f"{file.parent.name}={file.stem}", *MANDATORY.get(file.stem, [])] if file else []
    config = config_of(*words)
    group = file and {"experiment": "study"}.get(file.parent.name, file.parent.name)
    settings = settings_in(OmegaConf.to_container(config))
    cases = [(key, value) for key, default in settings for value in wrong_values(default)]
    cases = [case for case in cases if case not in NOT_WRONG]
    for key, value in choose([case for case in cases if not group or case[0].startswith(f"{group}.")]):
        wrong = copy.deepcopy(config)
        OmegaConf.update(wrong, key, value, merge=False)
        if fault := fault_of(key, value, lambda wrong=wrong: prepare(wrong)):
            yield f"{words[:1]} {fault}"


@pytest.mark.parametrize("group", [None, *sorted({file.parent.name for file in FILES})])
def test_wrong_values_drawn_from_each_group_are_named(group):
    draws = random.Random(0)
    file = group and draws.choice([file for file in FILES if file.parent.name == group])
    assert not list(faults_in(file, lambda cases: draws.sample(cases, min(len(cases), 8 if group else 40))))


@pytest.mark.slow
def test_every_wrong_value_of_every_key_is_named():
    assert not "\n".join(fault for file in [None, *FILES] for fault in faults_in(file, list))


def test_wrong_values_of_the_sweeper_are_named():
    packaged = OmegaConf.load(ROOT / "conf/hydra/sweeper/optuna_search.yaml")
    for name in ("defaults", "_target_", "_recursive_"):
        del packaged[name]
    OptunaSearch(**packaged)
    for key, default in settings_in(OmegaConf.to_container(packaged)):
        for value in wrong_values(default):
            wrong = copy.deepcopy(packaged)
            OmegaConf.update(wrong, key, value, merge=False)
            assert not fault_of(f"hydra.sweeper.{key}", value, lambda wrong=wrong: OptunaSearch(**wrong))


def test_every_key_outside_the_constructors_is_checked_by_the_command():
    config = config_of()
    built = ("model.", "dynamics.", "constraints.", "ensemble.", "intervals.", "trainer.", "seed", "jump_off")
    for key, _ in settings_in(OmegaConf.to_container(config)):
        if not key.startswith((*built, "loss")):
            wrong = copy.deepcopy(config)
            OmegaConf.update(wrong, key, math.nan, merge=False)
            with pytest.raises(MortorchError, match=f"^{key} must be"):
                check_settings(wrong)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("workbook=maybe", "workbook must be true or false, not 'maybe'"),
        ("valuation=annuity valuation.capital_level=99.5", "valuation.capital_level must be a number above 0"),
        ("valuation=annuity valuation.quantity.term=0", "valuation.quantity.term must be"),
        ("intervals=conformal +intervals.conformal.colour=1", "intervals.conformal must be one of"),
        ("fine_tune=true", "fine_tune can only be set with checkpoint="),
        ("data.test_years=[2010,2012] compare=['lc report=maybe']", "compare: lc report=maybe.* report must be"),
    ],
)
def test_a_wrong_value_leaves_the_run_that_it_would_replace(command, tmp_path, settings, message):
    (tmp_path / "metrics.json").write_text("{}")
    words = settings.split(maxsplit=1)
    with pytest.raises(SystemExit, match=f"^error: .*{message}"):
        command([*SMALL.split(), "output_dir=.", "overwrite=true", *words])
    assert [file.name for file in tmp_path.iterdir()] == ["metrics.json"]
