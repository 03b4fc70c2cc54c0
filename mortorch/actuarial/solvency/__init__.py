"""The capital for a liability: over its whole run-off, over one year, and under the standard stresses."""
