"""Models that find groups of populations."""
