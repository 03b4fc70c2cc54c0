"""Plausibility checks of a central forecast. `Fitted.forecast` runs them, and `Forecast.checks` holds the failures."""

from mortorch.checks.evidence import Basis
from mortorch.checks.failure import FailedCheck, by_check, summaries
from mortorch.checks.running import failed_checks, unchecked

__all__ = ["Basis", "FailedCheck", "by_check", "failed_checks", "summaries", "unchecked"]
