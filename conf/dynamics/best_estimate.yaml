_target_: mortorch.dynamics.BestEstimate
years: [2020, 2021, 2022]
correlation: population
