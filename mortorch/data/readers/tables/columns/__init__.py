"""Finds out which role each column of a table plays."""
