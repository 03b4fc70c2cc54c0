"""Reads the tables that are not of deaths, such as covariates, base tables and the forecasts of other tools."""
