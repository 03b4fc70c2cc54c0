"""Finds out what the rows and columns of any table mean."""
