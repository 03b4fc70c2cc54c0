"""Fitting and projecting factor models."""
