"""The caches under which all other tests run change no config."""

import pytest
from hydra import compose, initialize_config_dir, initialize_config_module
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from tests.cached_hydra import cached_hydra


@pytest.fixture(scope="module")
def quick_hydra():
    """Replaces the fixture of conftest.py, so that Hydra is as users have it."""


def composed(name, words):
    config = compose(name, words.split(), return_hydra_config=True)
    found = OmegaConf.to_yaml(config), OmegaConf.is_struct(config)
    config.trainer.max_epochs = 77  # which must not reach the next composition
    return found


def assert_same_with_caches(name, words=""):
    expected = composed(name, words)
    with cached_hydra():
        assert [composed(name, words), composed(name, words)] == [expected] * 2


@pytest.mark.parametrize(
    "words",
    [
        "",
        "seed=3 ~jump_off +extra=1",
        "model=cmt_cbd dynamics@deviation_dynamics=rw",
        "model=cmt_cbd dynamics@cohort_dynamics=rw",
        "experiment=quickstart search=cnn",
    ],
)
def test_packaged_configs(words, command):
    command("--cfg job")  # registers the sweeper
    with initialize_config_module("mortorch.conf", version_base="1.3"):
        assert_same_with_caches("config", words)


def test_a_users_config_may_change_under_one_name(tmp_path):
    for seed in (1, 2):
        ConfigStore.instance().store("_changing", {"defaults": ["config", "_self_"], "seed": seed})
        with initialize_config_module("mortorch.conf", version_base="1.3"):
            assert_same_with_caches("_changing")
        (tmp_path / "mine.yaml").write_text(f"defaults: [config, _self_]\nseed: {seed}")
        with initialize_config_dir(str(tmp_path), version_base="1.3"):
            assert_same_with_caches("mine", "hydra.searchpath=[pkg://mortorch.conf]")


def test_a_choice_may_refer_to_another(tmp_path):
    (tmp_path / "mine.yaml").write_text("defaults:\n  - config\n  - dynamics@copy: ${dynamics}\n  - _self_")
    with initialize_config_dir(str(tmp_path), version_base="1.3"):
        assert_same_with_caches("mine", "hydra.searchpath=[pkg://mortorch.conf] dynamics=ar1")
