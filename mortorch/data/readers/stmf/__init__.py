"""Reads the weekly deaths of the Short-Term Mortality Fluctuations series."""
