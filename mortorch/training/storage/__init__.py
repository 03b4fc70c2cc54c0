"""Checkpoints and shipped weights."""
