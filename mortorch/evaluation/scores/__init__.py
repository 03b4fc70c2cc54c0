"""Scores of one forecast against what happened."""
