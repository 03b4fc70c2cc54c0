"""Carries a forecast over to a base table or a portfolio."""
