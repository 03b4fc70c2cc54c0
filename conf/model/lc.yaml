_target_: mortorch.models.LeeCarter
method: likelihood
order: 1
match_deaths: false
smoothing: 0.0
