_target_: mortorch.models.Anchored
channels: 24
horizon: 20 # years of targets in training; forecasts may be longer
since: 1955
dropout: 0.4
spread: 1.0
