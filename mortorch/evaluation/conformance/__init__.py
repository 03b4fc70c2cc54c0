"""`check_model`, which holds any model to the contract of all models."""

from mortorch.evaluation.conformance.checking import CHECKS, check_model

__all__ = ["CHECKS", "check_model"]
