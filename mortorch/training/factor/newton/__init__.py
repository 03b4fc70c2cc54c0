"""Newton's method for factor models."""
