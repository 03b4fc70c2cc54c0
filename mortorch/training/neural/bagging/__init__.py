"""Trains the members of an ensemble side by side."""
