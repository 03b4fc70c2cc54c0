"""The recommended model, `model=auto`."""

from mortorch.procedures.auto.fitted import FittedPanelFilter
from mortorch.procedures.auto.model import Auto
from mortorch.procedures.auto.version_1.fitted import FittedAuto

__all__ = ["Auto", "FittedAuto", "FittedPanelFilter"]
