"""The weights that mortorch ships."""

from importlib.resources import as_file, files

from mortorch.training.fitted import Fitted
from mortorch.training.storage.predictors import read_fitted

PRETRAINED = "pretrained"
AUTO_BY_LAST_YEAR = {1999: "auto_1999", 2009: "auto_2009", 2019: "auto_2019"}
"""Those of version 1."""
AUTO_V2_BY_LAST_YEAR = {year: f"auto_v2_{year}" for year in (1969, 1979, 1989, 1999, 2009, 2019)}
_FILES = {PRETRAINED: "anchored"} | {
    name: name for name in (*AUTO_BY_LAST_YEAR.values(), *AUTO_V2_BY_LAST_YEAR.values())
}
SHIPPED_NAMES = tuple(_FILES)


def is_shipped(name: object) -> bool:
    return isinstance(name, str) and name in _FILES


def read_pretrained(name: str = PRETRAINED) -> Fitted:
    with as_file(files("mortorch.checkpoints") / f"{_FILES[name]}.safetensors") as shipped:
        return read_fitted(shipped)
