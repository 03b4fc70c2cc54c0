"""Life tables, life expectancies and death probabilities."""
