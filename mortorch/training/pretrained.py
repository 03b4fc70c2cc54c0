"""The ensemble that mortorch ships."""

from importlib.resources import as_file, files

from mortorch.training.fitted import Fitted, read_fitted

PRETRAINED = "pretrained"


def read_pretrained() -> Fitted:
    with as_file(files("mortorch.checkpoints") / "anchored.safetensors") as shipped:
        return read_fitted(shipped)
