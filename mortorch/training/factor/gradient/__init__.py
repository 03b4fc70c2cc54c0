"""Trains factor models and hybrids with torch's optimisers."""
