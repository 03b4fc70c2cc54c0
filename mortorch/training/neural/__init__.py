"""Fitting and projecting ensembles of networks."""
