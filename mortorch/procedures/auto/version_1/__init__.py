"""The first design of `auto`, which forecasts each population alone: a gated trend and the anchored network."""
