"""The anchored network, which forecasts changes from each age's recent level."""
