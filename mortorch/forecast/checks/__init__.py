"""Plausibility checks of a forecast. `Fitted.forecast` runs them, and `Forecast.checks` holds the failures."""

from mortorch.forecast.checks.evidence import Basis
from mortorch.forecast.checks.failure import FailedCheck, by_check, summaries
from mortorch.forecast.checks.running import failed_checks, unchecked

__all__ = ["Basis", "FailedCheck", "by_check", "failed_checks", "summaries", "unchecked"]
