_target_: mortorch.dynamics.Intervention
years: null # null takes the largest increment
rebound: true
correlation: population
