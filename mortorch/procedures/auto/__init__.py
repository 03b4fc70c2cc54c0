"""The recommended model, `model=auto`."""

from mortorch.procedures.auto.fitted import FittedAuto
from mortorch.procedures.auto.model import Auto

__all__ = ["Auto", "FittedAuto"]
