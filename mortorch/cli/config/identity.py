"""Tells whether two configs describe the same run, across releases."""

from typing import Any

from omegaconf import DictConfig

from mortorch._moved import with_released_paths
from mortorch.cli.config.settings import plain
from mortorch.training.storage.checkpoint import fingerprint

_WITHOUT_EFFECT_ON_RESULTS = ("output_dir", "overwrite", "trainer.progress", "trainer.save_every", "trainer.resume_dir")

# The keys that release 0.1.0 lacks, each with the value at which a run does what it did without the key.
# At that value a key does not count, so older folders stay finished. A new key of any group belongs here.
ADDED_KEYS: dict[str, Any] = {
    "validation": None,
    "covariates": None,
    "data.unit": None,
    "data.sex_codes": None,
    "data.sex": None,
    "intervals.conformal.last_years": None,
    "valuation.quantity.lives": None,
    "trainer.schedule_interval": None,
    "trainer.weight_decay": None,
    "trainer.gradient_clip_val": None,
    "trainer.gradient_clip_algorithm": "norm",
    "trainer.logger": None,
    "trainer.validation_share": None,
    "suite": None,
    "trainer.log_every_n_steps": 50,
    "trainer.callbacks": None,
    "model.kernel": "auto",
    "valuation.close_if_needed": True,
    "valuation.quantity.due": False,
    "valuation.quantity.deferral": 0,
    "valuation.quantity.frequency": 1,
    "valuation.quantity.indexation": 0.0,
    "adjust": None,
    "adjust.quantity": None,
    "workbook": False,
    "life_expectancy": {"ages": None, "paths": None},
}


def identity_of(config: DictConfig) -> str:
    """A digest of the settings that decide a run's results."""
    settings = {key: plain(config[key]) for key in config if key not in _WITHOUT_EFFECT_ON_RESULTS}
    return fingerprint(_counted(with_released_paths(settings)))[:16]


def _counted(settings: dict[Any, Any], prefix: str = "") -> dict[Any, Any]:
    counted = {}
    for name, value in settings.items():
        key = f"{prefix}{name}"
        if key not in _WITHOUT_EFFECT_ON_RESULTS and not (key in ADDED_KEYS and value == ADDED_KEYS[key]):
            counted[name] = _counted(value, f"{key}.") if isinstance(value, dict) else value
    return counted
