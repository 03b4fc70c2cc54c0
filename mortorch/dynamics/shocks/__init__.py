"""Dynamics that remove or model mortality shocks (thesis 5.4)."""
