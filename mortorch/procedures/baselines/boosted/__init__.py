"""Gradient-boosted trees as a baseline."""
