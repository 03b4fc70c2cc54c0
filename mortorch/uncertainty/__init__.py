"""Forecast errors: their size in the past, their correlation, and the calibration of intervals by them."""
