"""The recommended model, `model=auto`."""

from mortorch.auto.fitted import FittedAuto
from mortorch.auto.model import Auto

__all__ = ["Auto", "FittedAuto"]
