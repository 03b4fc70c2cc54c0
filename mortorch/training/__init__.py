"""Losses, solvers, bagging, fitted models and checkpoints."""
