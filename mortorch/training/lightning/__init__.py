"""Starts Lightning and its processes. No other folder may use its private names."""
