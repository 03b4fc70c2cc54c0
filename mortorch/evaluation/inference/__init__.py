"""Statistical tests, and the uncertainty of scores."""
